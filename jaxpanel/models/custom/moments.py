"""Fit a user's own moment conditions by GMM."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpanel.core.infer import COV_TYPES
from jaxpanel.core.inputs import Bounds, usable_region
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import WEIGHTINGS, Gmm
from jaxpanel.core.objectives.means import Means
from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample
from jaxpanel.core.summaries.unit_rows import is_small
from jaxpanel.core.tracing import MomentVector
from jaxpanel.errors import DataWarning, JaxpanelWarning, ModelError, Use
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.parameters import labelled_parameters
from jaxpanel.fitting.running import check_memory
from jaxpanel.fitting.searching import Settings
from jaxpanel.fitting.weighting import posed
from jaxpanel.models.custom import functions
from jaxpanel.models.custom.constrained import in_suitable_order
from jaxpanel.models.custom.gmm_steps import ROLE, Plan, read_weight
from jaxpanel.models.custom.units import trace_units
from jaxpanel.options import Options, check_choice
from jaxpanel.runtime.trees import PyTree

OBSERVATIONS_PER_MOMENT = 10
# The weight and its derivatives hold about so many square matrices of the moments.
SQUARES = 16.0


def _shown(nuisance: str | Collection[str] | None, start: Labelled) -> list[str]:
    """The parameters that `nuisance` does not name."""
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
    return np.array(start.names)[~named].tolist()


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


@in_suitable_order
@estimator("starts", "seed", "solver", "max_steps", cov_types=COV_TYPES)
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
    **options: Unpack[Options],
) -> Model:
    """Estimate by the generalised method of moments.

    Parameters
    ----------
    moments
        ``moments(params, unit)`` returns a vector whose mean is zero at the truth, or a dict of
        numbers and arrays, which names them. They may jump in the parameters, as the moment of a
        quantile does. A complex moment counts as two.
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
    start, bounds
        As in `fit_covariance`.
    cluster
        Groups of units that may depend on each other. The optimal weight follows them.

    Examples
    --------
    >>> import jax.numpy as jnp, numpy as np, jaxpanel as jp
    >>> counts = np.random.default_rng(0).poisson(3.0, 5000)
    >>> def moments(p, y):
    ...     return jnp.array([y - p["rate"], (y - p["rate"]) ** 2 - p["rate"]])
    >>> jp.fit_moments(moments, counts, {"rate": 1.0}).params.round(1).tolist()
    [3.0]
    """
    check_choice("method", method, WEIGHTINGS)
    check_choice("center", center, (False, True))
    first = functions.read_start(start)
    region = functions.read_bounds(bounds, first)
    table = labelled_parameters(first, _shown(nuisance, first))

    vector = MomentVector(moments)
    traced, sample, usage = trace_units(ROLE, vector, first, data, missing, options)
    count = prod(traced.function.shape)
    functions.check_order(count, region)
    check_memory(
        count * (SQUARES * count + 4.0 * CHUNK_ROWS * len(first.names)),
        f"GMM on {count} moments",
        "Use fewer moments.",
    )
    gmm = Gmm(Means(traced, center, is_small(sample, count, len(first.names))), method)
    if method == "cross-fitted" and count == (region.lower < region.upper).sum():
        gmm = replace(gmm, weighting="iterated")  # No moment is surplus, so nothing is left out.
    summaries = Staged.of(sample, first.values, region, count)
    unweighted = posed(gmm.first_step, gmm.with_weight(summaries, np.eye(count)))
    summaries = summaries._replace(
        region=usable_region(unweighted, first), first_weight=read_weight(weight, count, method)
    )
    plan = Plan(gmm, traced.function, vector.labels, summaries, first, Settings.of(options))
    outcome = plan.estimate()
    return Model(
        f"GMM ({method})",
        outcome.problem,
        table,
        details={"Moments": str(count)} | outcome.details,
        usage=usage,
        moments=partial(pd.Series, 1.0, vector.labels) if vector.labels else None,
        starts=outcome.found,
        failure=outcome.failure,
        alerts=[*outcome.alerts, *_count_warnings(method, count, sample)],
    )
