"""Fit a user's own likelihood."""

from collections.abc import Callable
from typing import Any

from jaxpanel.core.inputs import Bounds
from jaxpanel.core.objectives.likelihood import Likelihood
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.descent import Solver
from jaxpanel.core.tracing import check_scalar
from jaxpanel.data.tables import Cluster, Weights
from jaxpanel.fitting.estimation import Description, conclude
from jaxpanel.fitting.likelihoods import with_likelihood
from jaxpanel.fitting.running import public_estimator
from jaxpanel.fitting.searching import USUAL_STARTS, Settings, search_around
from jaxpanel.models.custom import functions
from jaxpanel.models.custom.constrained import in_suitable_order, usable_region
from jaxpanel.models.custom.jumps import jump_failure
from jaxpanel.models.custom.units import trace_units
from jaxpanel.options import check_choice
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.runtime.devices import DeviceChoice
from jaxpanel.runtime.trees import PyTree


@public_estimator
@in_suitable_order
def fit_likelihood(
    loglik: Callable[[PyTree, PyTree], PyTree],
    data: Any,
    start: PyTree,
    *,
    missing: str = "drop",
    bounds: Bounds = None,
    cov_type: str = "robust",
    cluster: Cluster = None,
    unit_weights: Weights = None,
    starts: int | None = None,
    seed: int = 0,
    solver: Solver = "lbfgs",
    max_steps: int = 1000,
    device: DeviceChoice = None,
) -> Fit:
    """Estimate by maximum likelihood. The fit's `criterion` is minus the mean log-likelihood.

    Parameters
    ----------
    loglik
        ``loglik(params, unit)`` returns one unit's log-likelihood, a scalar.
    data, missing
        As in `fit_moments`.
    cov_type
        "robust" (the sandwich) or "unadjusted" (the inverse Hessian).
    start, bounds, cluster, unit_weights, starts, seed, solver, max_steps
        As in `fit_covariance`. Here "lm" is a damped Newton method.
    device
        "cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX's default device.

    Examples
    --------
    >>> import jax.numpy as jnp, numpy as np, jaxpanel as jp
    >>> counts = np.random.default_rng(0).poisson(3.0, 5000)
    >>> def loglik(p, y):
    ...     return y * jnp.log(p["rate"]) - p["rate"]
    >>> jp.fit_likelihood(loglik, counts, {"rate": 1.0}).params.round(1).tolist()
    [3.0]
    """
    check_choice("cov_type", cov_type, ("robust", "unadjusted"))
    settings = Settings(cov_type, starts, seed, max_steps, solver)
    first = functions.read_start(start)
    region = functions.read_bounds(bounds, first)
    traced, sample, usage = trace_units(
        "log-likelihood", loglik, first, data, cluster, unit_weights, missing
    )
    check_scalar(traced.function)
    estimator = Likelihood(traced)
    problem = Problem(estimator, estimator, sample, sample, region)
    functions.check_gradient("log-likelihood", problem, first)
    problem = problem._replace(region=usable_region(problem, first))
    found = search_around(problem, first.values, settings, USUAL_STARTS)
    failure = jump_failure("log-likelihood", traced.function, problem, found, first.names)
    description = Description("Maximum likelihood", first.names, usage, layout=first.layout)
    fit = conclude(problem, found, description, settings, failure)
    return fit_of(with_likelihood(fit, -fit.criterion))
