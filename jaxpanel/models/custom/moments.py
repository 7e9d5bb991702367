"""Fit a user's own moment conditions by GMM."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpanel.core.inputs import Bounds
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.mean_gmm import STEPS_OF, MeanGmm
from jaxpanel.core.objectives.unit_gmm import Staged
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.descent import Solver
from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample
from jaxpanel.core.tracing import as_vector
from jaxpanel.data.tables import Cluster, Weights
from jaxpanel.errors import DataWarning, JaxpanelWarning, ModelError, Use
from jaxpanel.fitting.estimation import Description, conclude
from jaxpanel.fitting.running import check_memory, public_estimator
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.custom import functions
from jaxpanel.models.custom.constrained import in_suitable_order, usable_region
from jaxpanel.models.custom.gmm_steps import Plan, estimate, read_weight
from jaxpanel.models.custom.units import trace_units
from jaxpanel.options import check_choice
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.runtime.devices import DeviceChoice
from jaxpanel.runtime.trees import PyTree

OBSERVATIONS_PER_MOMENT = 10
# The weight and its derivatives hold about so many square matrices of the moments.
SQUARES = 16.0


def _primary(nuisance: str | Collection[str] | None, start: Labelled) -> tuple[int, ...]:
    """The positions of the parameters that `nuisance` does not name."""
    if nuisance is None:
        nuisance = []
    elif isinstance(nuisance, str):
        nuisance = [nuisance]
    elif not isinstance(nuisance, Collection):
        raise ModelError(f'nuisance must name parameters, as ["scale"] does, not {nuisance!r}.')
    named = np.zeros(len(start.names), bool)
    for key in nuisance:
        named |= start.entries_of(key, "nuisance")
    if named.all():
        raise ModelError("nuisance names every parameter. Leave out those that you want to see.")
    return tuple(np.flatnonzero(~named).tolist())


def _count_warnings(method: str, count: int, sample: Sample) -> list[JaxpanelWarning]:
    """Warn of a bias from many moments that the method does not remove."""
    enough = OBSERVATIONS_PER_MOMENT * count
    if method == "cross-fitted" and sample.n_units < enough:
        text = (
            f"{count} moments are many for {sample.n_units} units. That biases the estimates if "
            "the moments' derivatives depend on the data, as with instruments. If they do, drop "
            "or collapse moments."
        )
    elif method not in ("one-step", "cross-fitted") and sample.groups < enough:
        text = (
            f"The weight of {count} moments comes from only {sample.groups} observations, which "
            "biases the estimates and weakens the overidentification test. Drop or collapse "
            'moments, or use method="cross-fitted".'
        )
    else:
        return []
    return [DataWarning(text, use=Use.ESTIMATES_IF_STABLE)]


@public_estimator
@in_suitable_order
def fit_moments(
    moments: Callable[[PyTree, PyTree], PyTree],
    data: Any,
    start: PyTree,
    *,
    missing: str = "drop",
    method: str = "cross-fitted",
    weight: ArrayLike | None = None,
    center: bool = False,
    nuisance: str | Collection[str] | None = None,
    bounds: Bounds = None,
    cov_type: str = "robust",
    cluster: Cluster = None,
    unit_weights: Weights = None,
    starts: int | None = None,
    seed: int = 0,
    solver: Solver = "lm",
    max_steps: int = 1000,
    device: DeviceChoice = None,
) -> Fit:
    """Estimate by the generalised method of moments.

    Parameters
    ----------
    moments
        ``moments(params, unit)`` returns a vector whose mean is zero at the truth. It may jump in
        the parameters, as the moment of a quantile does. A complex moment counts as two.
    data
        A Panel (``unit[name]`` holds all periods), a table with one row for each unit, a dict of
        arrays, or an array (`unit` is a row).
    missing
        "drop" leaves out the units that lack a value which `moments` reads, with a warning. "keep"
        hands them over with NaN, which the function must fill and then mask.
    method
        "cross-fitted" weights each unit, or each cluster, by the efficient weight of the others,
        which avoids the bias of a weight from the same data. The textbook's methods are "one-step",
        "two-step", "iterated" and "cue" (continuously updated).
    weight
        The weight matrix of "one-step", and the first of "two-step"; by default the identity. The
        other methods take none, and do not depend on the scale of the moments.
    center
        Whether the weight comes from the moments' variance about their mean, or about zero.
    nuisance
        The names of parameters, such as a first stage's, to report in `Fit.nuisance` and not in
        `params`. They are estimated with the others, so `moments` must include their conditions.
    cov_type
        "robust" includes the sampling error of the weight. "expected" is the textbook sandwich,
        and "unadjusted" the inverse of G'WG.
    start, bounds, cluster, unit_weights, starts, seed, solver, max_steps
        As in `fit_covariance`. The optimal weight follows the clusters.
    device
        "cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX's default device.

    Examples
    --------
    >>> import jax.numpy as jnp, numpy as np, jaxpanel as jp
    >>> counts = np.random.default_rng(0).poisson(3.0, 5000)
    >>> def moments(p, y):
    ...     return jnp.array([y - p["rate"], (y - p["rate"]) ** 2 - p["rate"]])
    >>> jp.fit_moments(moments, counts, {"rate": 1.0}).params.round(1).tolist()
    [3.0]
    """
    check_choice("method", method, list(STEPS_OF))
    check_choice("center", center, (False, True))
    settings = Settings(cov_type, starts, seed, max_steps, solver)
    first = functions.read_start(start)
    region = functions.read_bounds(bounds, first)
    primary = _primary(nuisance, first)

    traced, sample, usage = trace_units(
        "moment function", as_vector(moments), first, data, cluster, unit_weights, missing
    )
    count = int(np.prod(traced.function.shape))
    functions.check_order(count, region)
    check_memory(
        count * (SQUARES * count + 4.0 * CHUNK_ROWS * len(first.names)),
        f"GMM on {count} moments",
        "Use fewer moments.",
    )

    summaries = Staged(sample, None, first.values, region, np.zeros(count))
    # Without surplus moments there is nothing to cross-fit, and the programs are smaller.
    surplus = count > int((region.lower < region.upper).sum())
    gmm = MeanGmm(traced, center, surplus and method == "cross-fitted")
    if first.constrained:
        unweighted = summaries._replace(weight=np.eye(count), first_weight=np.eye(count))
        region = usable_region(Problem(gmm, gmm, sample, unweighted, region), first)
        summaries = summaries._replace(region=region)
    plan = Plan(STEPS_OF[method], read_weight(weight, count, method), settings, first)
    outcome = estimate(gmm, traced.function, summaries, plan)
    description = Description(
        f"GMM ({method})",
        first.names,
        usage,
        {"Moments": str(count)} | outcome.details,
        first.layout,
        primary=primary,
        alerts=outcome.alerts,
    )
    fit = conclude(outcome.problem, outcome.found, description, settings, outcome.failure)
    return fit_of(fit.warned(_count_warnings(method, count, sample)))
