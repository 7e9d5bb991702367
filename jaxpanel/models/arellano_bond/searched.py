"""The estimators that need a search: with nonlinear moments, or a continuously updated weight."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from jaxpanel.core.objectives.linear_gmm import generalised_whitener
from jaxpanel.core.objectives.mean_gmm import DesignedGmm
from jaxpanel.core.objectives.unit_gmm import METHODS, Staged, variance_at
from jaxpanel.core.problem import Problem
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.errors import ModelError
from jaxpanel.fitting.searching import Settings
from jaxpanel.fitting.weighting import Outcome, first_step, later_steps
from jaxpanel.models.arellano_bond.moments import Extended, all_moments
from jaxpanel.models.linear.instruments import Moment
from jaxpanel.models.linear.solving import is_singular

METHOD_OF = dict(zip((1, 2, "iterated", "cue"), METHODS, strict=True))
GROUP = "nonlinear"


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
    offset = np.zeros(len(linear.summaries.variance) + len(sums))
    return Staged(linear.sample, design, start, linear.region, offset)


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
) -> tuple[Outcome, list[Moment]]:
    """Go on from the linear estimate. Also gives the nonlinear moments that are not redundant."""
    gmm, steps_taken = DesignedGmm(all_moments, False), linear.summaries
    start, count = np.asarray(steps_taken.anchor), len(steps_taken.variance)
    if steps != 1 and (is_singular(linear) or linear.sample.groups <= count + len(sums)):
        raise ModelError(
            f"The variance of the {count + len(sums)} moments is singular in these "
            f"{linear.sample.groups} independent observations, and this estimator needs its "
            f"inverse. {remedy}"
        )
    variances = np.zeros(0)
    if sums:
        variance = np.asarray(variance_at(gmm, start, _staged(linear, start, sums)))
        kept = (np.diag(variance) > 0 if steps == 1 else independent_columns(variance))[count:]
        sums = dict(item for item, keep in zip(sums.items(), kept, strict=True) if keep)
        variances = np.diag(variance)[count:][kept]
    root = _first_weight(linear, variances, xtdpdgmm_units)
    staged = _staged(linear, start, sums)._replace(weight=root, first_weight=root)
    problem = Problem(gmm, gmm, linear.sample, staged, linear.region)
    outcome = later_steps(
        first_step(problem, METHOD_OF[steps], settings), METHOD_OF[steps], settings
    )
    return outcome, [Moment(GROUP, GROUP, [], label) for label in sums]
