"""The estimators that need a search: with nonlinear moments, or a continuously updated weight."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.linalg import block_diag

from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.objectives.linear_gmm import generalised_whitener
from jaxpanel.core.objectives.means import Means
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import Leaf
from jaxpanel.core.summaries.instruments import Entries, Equations, errors
from jaxpanel.core.summaries.unit_rows import is_small
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.errors import ModelError
from jaxpanel.fitting import weighting
from jaxpanel.fitting.searching import USUAL_STARTS, Settings, search_around
from jaxpanel.models.arellano_bond.moments import first_differences
from jaxpanel.models.linear.instruments import Moment
from jaxpanel.models.linear.solving import is_singular
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.programs import program

METHOD_OF: dict[int | str, str] = {
    1: "one-step",
    2: "two-step",
    "iterated": "iterated",
    "cue": "cue",
}
GROUP = "nonlinear"


class Extended(NamedTuple):
    """The instruments, and a matrix that adds up the periods' nonlinear moments, if any."""

    entries: Entries
    mixing: Float[Leaf, "periods _nonlinear"] | None


def all_moments(theta: Array, units: Equations, design: Extended) -> Array:
    """Z'(y - Xθ), and then the nonlinear moments."""
    linear = design.entries.collect(design.entries.times(units, errors(theta, units.values)))
    if design.mixing is None:
        return linear
    changes = errors(theta, first_differences(units, len(design.mixing))) * units.extra.paired
    products = errors(theta, units.extra.multiplier)[:, None] * changes
    return jnp.hstack([linear, products @ design.mixing])


@program(portable=True)
def linearised(gmm: Gmm, theta: Array, summaries: Staged) -> tuple[Array, Array]:
    """The `cross` products of the moments' tangent at θ, and the optimal weight's inverse."""
    mean, jacobian = gmm.conditions.near(theta, summaries)[:2]
    anchor = theta if gmm.weighting in ("one-step", "cue") else summaries.anchor
    cross = namespace(theta).column_stack([mean - jacobian @ theta, -jacobian])
    return cross, gmm.variance(anchor, summaries)


def columns(paired: np.ndarray, periods: Sequence[str], collapse: bool) -> dict[str, np.ndarray]:
    """For each nonlinear moment, the periods whose products it adds up."""
    if not paired.any():
        raise ModelError(
            "No unit has the complete periods in a row that the nonlinear moments need: three, or "
            'two for "homoskedastic". Leave out nonlinear=, or use fewer lags.'
        )
    if collapse:
        return {GROUP: paired * 1.0}
    return {
        f"{GROUP}[{periods[t]}]": np.eye(len(periods))[t] for t in np.flatnonzero(paired).tolist()
    }


def _staged(linear: Problem, start: np.ndarray, sums: dict[str, np.ndarray]) -> Staged:
    mixing = np.column_stack(list(sums.values())) if sums else None
    design = Extended(linear.summaries.design.entries, mixing)
    count = len(linear.summaries.variance) + len(sums)
    return Staged.of(linear.sample, start, linear.region, count, design)


def _first_weight(linear: Problem, variances: np.ndarray, xtdpdgmm_units: int | None) -> np.ndarray:
    """The linear estimator's, beside the inverse `variances` of the nonlinear moments.

    xtdpdgmm gives those the weight one, so that its estimate depends on the data's units.
    It divides Z'HZ by its own count of units.
    """
    if xtdpdgmm_units:
        share = linear.sample.n_units / xtdpdgmm_units
        root = generalised_whitener(share * linear.summaries.products.first_variance)[0]
        return block_diag(root, np.eye(len(variances)))
    return block_diag(linear.summaries.first_weight, np.diag(variances**-0.5))


def estimate(
    linear: Problem,
    sums: dict[str, np.ndarray],
    steps: int | str,
    xtdpdgmm_units: int | None,
    settings: Settings,
    remedy: str,
) -> tuple[weighting.Outcome, list[Moment]]:
    """Go on from the linear estimate. Also gives the nonlinear moments that are not redundant."""
    start = np.asarray(linear.summaries.anchor)
    count = len(linear.summaries.variance)
    small = is_small(linear.sample, count + len(sums), len(start))
    gmm = Gmm(Means(all_moments, portable=small), METHOD_OF[steps])
    if steps != 1 and (is_singular(linear) or linear.sample.groups <= count + len(sums)):
        raise ModelError(
            f"The variance of the {count + len(sums)} moments is singular in these "
            f"{linear.sample.groups} independent observations, and this estimator needs its "
            f"inverse. {remedy}"
        )
    variances = np.zeros(0)
    if sums:
        variance = gmm.variance(start, _staged(linear, start, sums))
        kept = (np.diag(variance) > 0 if steps == 1 else independent_columns(variance))[count:]
        sums = dict(item for item, keep in zip(sums.items(), kept, strict=True) if keep)
        variances = np.diag(variance)[count:][kept]
    root = _first_weight(linear, variances, xtdpdgmm_units)
    staged = gmm.with_weight(_staged(linear, start, sums), root)
    if steps == "cue" and not sums:
        # The linear estimate is the first step.
        problem = weighting.posed(gmm, staged)
        found = search_around(problem, start, settings, USUAL_STARTS)
        return weighting.Outcome(problem, found, start[None]), []
    outcome = weighting.estimate(gmm, staged, settings)
    return outcome, [Moment(GROUP, GROUP, [], label) for label in sums]
