"""Fit a user's own likelihood."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from jaxpanel.core.inputs import Bounds, usable_region
from jaxpanel.core.objectives.likelihood import Likelihood
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.expansion import point_at
from jaxpanel.core.solvers.multistart import Search
from jaxpanel.core.tracing import check_scalar
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.likelihoods import with_likelihood
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.parameters import labelled_parameters
from jaxpanel.fitting.searching import USUAL_STARTS, Settings, search_around
from jaxpanel.models.custom import functions
from jaxpanel.models.custom.constrained import in_suitable_order
from jaxpanel.models.custom.jumps import jump_failure
from jaxpanel.models.custom.units import trace_units
from jaxpanel.options import Options
from jaxpanel.runtime.trees import PyTree

ROLE = "log-likelihood"


def _search(problem: Problem, start: np.ndarray, settings: Settings) -> Search:
    """Runs that agree where the Hessian is singular settle nothing, so the search goes on.

    Newton's method is drawn to such points, as where two components of a mixture have merged.
    """
    found = search_around(problem, start, settings, USUAL_STARTS)
    if settings.starts is not None or len(found.runs.value) > USUAL_STARTS:
        return found
    theta, region = found.best.theta, problem.region
    inside = (region.lower < theta) & (theta < region.upper)
    hessian = point_at(problem.criterion, theta, problem.summaries).curvature[inside][:, inside]
    if not len(found.optima) or independent_columns(hessian).all():
        return found
    return search_around(problem, start, settings, USUAL_STARTS, good_fit=-np.inf)


@in_suitable_order
@estimator("starts", "seed", "solver", "max_steps", cov_types=("robust", "unadjusted"))
def fit_likelihood(
    loglik: Callable[[PyTree, PyTree], PyTree],
    data: Any,
    start: PyTree,
    *,
    missing: str = "drop",
    bounds: Bounds = None,
    **options: Unpack[Options],
) -> Model:
    """Estimate by maximum likelihood. The fit's `criterion` is minus the mean log-likelihood.

    Parameters
    ----------
    loglik
        ``loglik(params, unit)`` returns one unit's log-likelihood, a scalar.
    data, missing
        As in `fit_moments`.
    cov_type
        "robust" (the sandwich) or "unadjusted" (the inverse Hessian).
    start, bounds
        As in `fit_covariance`.
    solver
        "lm" is here a damped Newton method. "lbfgs", "adam" or an optax optimiser go first, and
        need no Hessian in each step, which pays with some hundred parameters.

    Examples
    --------
    >>> import jax.numpy as jnp, numpy as np, jaxpanel as jp
    >>> counts = np.random.default_rng(0).poisson(3.0, 5000)
    >>> def loglik(p, y):
    ...     return y * jnp.log(p["rate"]) - p["rate"]
    >>> jp.fit_likelihood(loglik, counts, {"rate": 1.0}).params.round(1).tolist()
    [3.0]
    """
    first = functions.read_start(start)
    region = functions.read_bounds(bounds, first)
    traced, sample, usage = trace_units(ROLE, loglik, first, data, missing, options)
    check_scalar(traced.function)
    criterion = Likelihood(traced)
    problem = Problem(criterion, criterion, sample, sample, region)
    functions.check_gradient(ROLE, problem, first)
    problem = problem._replace(region=usable_region(problem, first))
    found = _search(problem, first.values, Settings.of(options))
    return Model(
        "Maximum likelihood",
        problem,
        labelled_parameters(first),
        usage=usage,
        starts=found,
        failure=jump_failure(ROLE, traced.function, problem, found, first.names),
        finish=lambda fit: with_likelihood(fit, -fit.criterion),
    )
