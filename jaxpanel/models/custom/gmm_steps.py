"""GMM on a user's moments: the first weight, and the way across jumps."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxpanel.core.inference.jumps import may_jump
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.mean_gmm import MeanGmm, check_weight_is_used
from jaxpanel.core.objectives.secants import SecantGmm
from jaxpanel.core.objectives.unit_gmm import Staged, variance_at
from jaxpanel.core.problem import Problem
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.errors import ModelError
from jaxpanel.fitting.searching import Settings
from jaxpanel.fitting.weighting import Outcome, first_step, later_steps
from jaxpanel.models.custom import functions, jumps
from jaxpanel.models.custom.jumping_moments import LOST, place_window
from jaxpanel.runtime.frozen import Traced

# Beyond this ratio of the moments' sizes, rounding hides the small ones in an unweighted sum.
SCALE_RATIO = 1e5
ROLE = "moment function"


@dataclass(frozen=True)
class Plan:
    """The user's choices. `weight` is a root of theirs."""

    method: str
    weight: np.ndarray | None
    settings: Settings
    start: Labelled

    def first_weight_matters(self, summaries: Staged) -> bool:
        """Whether the estimate depends on the first step's weight."""
        free = (summaries.region.lower < summaries.region.upper).sum()
        return self.method in ("one-step", "two-step") and len(summaries.offset) > free


def read_weight(weight: ArrayLike | None, count: int, method: str) -> np.ndarray | None:
    """A root of the user's weight, if there is one."""
    if weight is None:
        return None
    check_weight_is_used(method)
    matrix = np.asarray(weight, float)
    if matrix.shape == (count, count) and (np.diag(matrix) > 0).all():
        scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if (np.abs(matrix - matrix.T) <= 1e-8 * scale).all() and not first_dependent(matrix):
            return np.linalg.cholesky(matrix).T
    raise ModelError(f"weight must be a positive definite {count} by {count} matrix.")


def _sizes(gmm: MeanGmm, theta: np.ndarray, summaries: Staged) -> np.ndarray:
    """Each moment's spread. One that has none, or no finite one, counts as the largest."""
    sizes = np.sqrt(np.diag(variance_at(gmm, theta, summaries)))
    usable = np.isfinite(sizes) & (sizes > 0)
    return np.where(usable, sizes, sizes[usable].max(initial=0.0) or 1.0)


def _first_weights(gmm: MeanGmm, summaries: Staged, plan: Plan) -> list[np.ndarray]:
    """Roots of the first step's weight, to try in turn.

    Where the weight cannot change the result, it evens the moments' sizes at the start. But at a
    poor start a moment may be nearly zero, and would then be all that the first step sees.
    """
    identity = np.eye(len(summaries.offset))
    if plan.weight is not None:
        return [plan.weight]
    if plan.first_weight_matters(summaries):
        return [identity]
    return [identity / _sizes(gmm, summaries.anchor, summaries), identity]


def _check_scales(gmm: MeanGmm, summaries: Staged, estimate: np.ndarray) -> None:
    """Refuse the identity weight for moments of very unequal size, unless the start is to blame."""
    early, sizes = (_sizes(gmm, theta, summaries) for theta in (summaries.anchor, estimate))
    if min(early.max() / early.min(), sizes.max() / sizes.min()) > SCALE_RATIO:
        raise ModelError(
            f"Moment {sizes.argmax()} is {sizes.max() / sizes.min():.0e} times as large as "
            f"moment {sizes.argmin()}, so the identity weight would ignore the latter. Rescale "
            'them, give weight=, or use method="cross-fitted", which does not depend on scales.'
        )


def _first_step(gmm: MeanGmm, summaries: Staged, root: np.ndarray, plan: Plan) -> Outcome:
    """Search from the summaries' anchor."""
    summaries = summaries._replace(weight=root, first_weight=root)
    problem = Problem(gmm, gmm, summaries.sample, summaries, summaries.region)
    functions.check_gradient(ROLE, problem, plan.start)
    return first_step(problem, plan.method, plan.settings)


def _across_jumps(
    gmm: MeanGmm, plain: Outcome, summaries: Staged, plan: Plan, at: list[int]
) -> Outcome:
    """Estimate again, with differences for the derivatives that miss the jumps `at`."""
    cause = f"{jumps.describe_jump(ROLE, plan.start.names, at)}."
    identity, matters = np.eye(len(summaries.offset)), plan.first_weight_matters(summaries)
    root = (identity if plan.weight is None else plan.weight) if matters else None
    starts = np.vstack([plain.points, plain.found.best.theta])
    two_steps = matters and plan.method == "two-step"
    window, failure, alerts = place_window(gmm, summaries, starts, root, two_steps)
    if failure:
        return replace(plain, failure=f"{cause} {failure}")
    if root is None:
        root = identity / _sizes(gmm, window.centre, summaries)
    elif plan.weight is None:
        _check_scales(gmm, summaries, window.centre)

    secant = SecantGmm(gmm.moments, gmm.center, gmm.cross_fitted)
    summaries = summaries._replace(
        anchor=window.centre, tuning=(window.points, window.differencing)
    )
    # The moments are now linear, so one start is enough.
    plan = replace(plan, settings=replace(plan.settings, starts=1))
    outcome = later_steps(_first_step(secant, summaries, root, plan), plan.method, plan.settings)
    if not window.distance(outcome.found.best.theta) < 1:
        return replace(plain, failure=f"{cause} {LOST}")
    return replace(outcome, details={"Jacobian": "Differences across jumps"}, alerts=alerts)


def _off_centre(gmm: MeanGmm, first: Outcome) -> Problem:
    """The problem with its moments moved by a standard error.

    Otherwise the criterion would not show that a median's moment jumps from -1/2 to 1/2.
    """
    summaries = first.problem.summaries
    offset = _sizes(gmm, first.found.best.theta, summaries) / np.sqrt(summaries.sample.n_units)
    return first.problem._replace(summaries=summaries._replace(offset=offset))


def _with_weight(
    gmm: MeanGmm, function: Traced, summaries: Staged, root: np.ndarray, plan: Plan
) -> Outcome:
    """All steps, from one first weight. Jumps are sought near the first estimate and the last."""
    suspect = may_jump(function)
    outcome = _first_step(gmm, summaries, root, plan)
    if suspect and (at := jumps.jumping(_off_centre(gmm, outcome), outcome.found)):
        return _across_jumps(gmm, outcome, summaries, plan, at)
    if plan.weight is None and plan.first_weight_matters(summaries):
        _check_scales(gmm, summaries, outcome.found.best.theta)
    outcome = later_steps(outcome, plan.method, plan.settings)
    if suspect:
        errors = jumps.standard_errors(outcome.problem, outcome.found, "robust")
        if at := jumps.jumping(outcome.problem, outcome.found, errors):
            return _across_jumps(gmm, outcome, summaries, plan, at)
    return outcome


def estimate(gmm: MeanGmm, function: Traced, summaries: Staged, plan: Plan) -> Outcome:
    """GMM from the summaries' anchor. If no first weight leads anywhere, the first's fault."""
    faults: list[Outcome | ModelError] = []
    for root in _first_weights(gmm, summaries, plan):
        try:
            outcome = _with_weight(gmm, function, summaries, root, plan)
        except ModelError as error:
            faults.append(error)
            continue
        if outcome.reached:
            return outcome
        faults.append(outcome)
    if isinstance(faults[0], ModelError):
        raise faults[0]
    return faults[0]
