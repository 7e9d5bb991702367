"""The steps of GMM on a user's moments: the first weight, the first search, and the later ones."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxpanel.core.inference.jumps import may_jump
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.mean_gmm import MeanGmm
from jaxpanel.core.objectives.secants import SecantGmm
from jaxpanel.core.objectives.unit_gmm import Staged, variance_at
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search, scatter
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.errors import JaxpanelWarning, ModelError, listing
from jaxpanel.models.custom import functions, jumps
from jaxpanel.models.custom.jumping_moments import LOST, place_window
from jaxpanel.models.steps.searching import Settings, around, search
from jaxpanel.runtime.frozen import Traced

# Beyond this ratio of the moments' sizes, rounding hides the small ones in an unweighted sum.
SCALE_RATIO = 1e5
ROLE = "moment function"


@dataclass(frozen=True)
class Plan:
    """The user's choices. `weight` is a root of theirs, and `held` marks nuisance parameters."""

    method: str
    weight: np.ndarray | None
    settings: Settings
    start: Labelled
    held: np.ndarray

    def first_weight_matters(self, summaries: Staged) -> bool:
        """Whether the estimate depends on the first step's weight."""
        free = (summaries.region.lower < summaries.region.upper).sum()
        return self.method in ("one-step", "two-step") and len(summaries.offset) > free


@dataclass(frozen=True)
class Outcome:
    """A step's problem and its solutions. `points` are the starts of the first round."""

    problem: Problem
    found: Search
    points: np.ndarray
    failure: str | None = None
    details: dict[str, str] = field(default_factory=dict)
    alerts: list[JaxpanelWarning] = field(default_factory=list)

    @property
    def reached(self) -> bool:
        """Whether there is an estimate."""
        return self.failure is None and len(self.found.optima) > 0


def read_weight(weight: ArrayLike | None, count: int) -> np.ndarray | None:
    """A root of the user's weight, if there is one."""
    if weight is None:
        return None
    matrix = np.asarray(weight, float)
    if matrix.shape == (count, count) and (np.diag(matrix) > 0).all():
        scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if (np.abs(matrix - matrix.T) <= 1e-8 * scale).all() and not first_dependent(matrix):
            return np.linalg.cholesky(matrix).T
    raise ModelError(f"weight must be a positive definite {count} by {count} matrix.")


def _is_regular(variance: np.ndarray) -> bool:
    return bool(np.isfinite(variance).all()) and not first_dependent(variance)


def check_variance(variance: np.ndarray, groups: int, regular_elsewhere: bool = False) -> None:
    """Refuse moments whose variance, at the first step's estimate, has no inverse."""
    if groups <= len(variance):
        raise ModelError(
            f"{len(variance)} moments are too many for {groups} independent observations: their "
            'variance is singular. Drop or collapse moments, or use method="one-step".'
        )
    if _is_regular(variance):
        return
    if np.isfinite(variance).all() and (found := first_dependent(variance)):
        moment, others = found
        cause = f"follows from moments {listing(others)}" if len(others) else "does not vary"
    else:
        moment, cause = int(np.isfinite(np.diag(variance)).argmin()), "overflows"
    remedy = (
        "That is not so at other values, so the first step has gone astray. Start nearer to the "
        "estimate, or give bounds that keep the parameters where the moments have a meaning."
        if regular_elsewhere
        else "If that is so for all values of the parameters, remove it. If not, start nearer to "
        "the estimate."
    )
    raise ModelError(
        f"Moment {moment} of {len(variance)} (counting from 0) {cause} where the first step ended, "
        f"so the weight matrix is singular. {remedy}"
    )


def _variance(gmm: MeanGmm, theta: np.ndarray, summaries: Staged) -> np.ndarray:
    return np.asarray(variance_at(gmm, theta, summaries))


def _sizes(gmm: MeanGmm, theta: np.ndarray, summaries: Staged) -> np.ndarray:
    """Each moment's spread. One that has none, or no finite one, counts as the largest."""
    sizes = np.sqrt(np.diag(_variance(gmm, theta, summaries)))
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
            'them, give weight=, or use method="iterated", which does not depend on scales.'
        )


def _search(problem: Problem, points: np.ndarray, start: np.ndarray, settings: Settings) -> Search:
    return search(problem, points, settings, around(problem, start, functions.USUAL_STARTS))


def _first_step(gmm: MeanGmm, summaries: Staged, root: np.ndarray, plan: Plan) -> Outcome:
    """Search from the summaries' anchor."""
    start, region, settings = summaries.anchor, summaries.region, plan.settings
    summaries = summaries._replace(weight=root, first_weight=root)
    problem = Problem(gmm, gmm, summaries.sample, summaries, region)
    functions.check_gradient(ROLE, problem, plan.start)
    count = settings.first_round(functions.USUAL_STARTS)
    points = scatter(gmm, summaries, start, region, count, settings.seed)
    if plan.method != "one-step":
        settings = replace(settings, cov_type="robust")
    return Outcome(problem, _search(problem, points, start, settings), points)


def _later_steps(gmm: MeanGmm, first: Outcome, plan: Plan) -> Outcome:
    """Go on from the first step with the optimal weight."""
    if plan.method == "one-step":
        return first
    guess, sample, region = first.problem.summaries, first.problem.sample, first.problem.region
    found, points, start, failure = first.found, first.points, guess.anchor, None
    if not _is_regular(variance := _variance(gmm, found.best.theta, guess)):
        others = (_variance(gmm, theta, guess) for theta in [*points, *found.runs.theta])
        elsewhere = any(map(_is_regular, others))
        check_variance(variance, sample.groups, elsewhere)
    check_variance(variance, sample.groups)
    # The iteration goes on from the lowest two-step optimum, and so stays in its basin.
    for step in ["two-step", "iterated"] if plan.method == "iterated" else [plan.method]:
        gmm = replace(gmm, method=step)
        summaries, converged = summarise(gmm, sample, guess._replace(anchor=found.best.theta))
        problem = Problem(gmm, gmm, sample, summaries, region)
        points = np.vstack([summaries.anchor, points[1:]])
        # The iterated weight is near the two-step one, whose optima are known by then.
        if step == "iterated":
            found = search(problem, points, plan.settings)
        else:
            found = _search(problem, points, start, plan.settings)
        points = found.runs.theta[found.optima]
    if plan.method == "iterated" and found.optima[:1].any():
        failure = "The iterated weight favours another optimum than its own. Try another method."
    if not converged:
        failure = "The steps that give the weight matrix did not converge. Try another method."
    return Outcome(problem, found, first.points, failure)


def _across_jumps(
    gmm: MeanGmm, plain: Outcome, summaries: Staged, plan: Plan, at: list[int]
) -> Outcome:
    """Estimate again, with differences for the derivatives that miss the jumps `at`."""
    cause = f"{jumps.describe_jump(ROLE, plan.start.names, at)}."
    if plan.held.any():
        advice = "Sequential GMM needs derivatives, which miss a jump. Leave out nuisance=."
        return replace(plain, failure=f"{cause} {advice}")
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

    secant = SecantGmm(gmm.moments, gmm.center)
    summaries = summaries._replace(
        anchor=window.centre, tuning=(window.points, window.differencing)
    )
    # The moments are now linear, so one start is enough.
    plan = replace(plan, settings=replace(plan.settings, starts=1))
    outcome = _later_steps(secant, _first_step(secant, summaries, root, plan), plan)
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
    suspect, region = may_jump(function), summaries.region
    among = (region.lower < region.upper) | plan.held
    outcome = _first_step(gmm, summaries, root, plan)
    if suspect and (at := jumps.jumping(_off_centre(gmm, outcome), outcome.found, None, among)):
        return _across_jumps(gmm, outcome, summaries, plan, at)
    if plan.weight is None and plan.first_weight_matters(summaries):
        _check_scales(gmm, summaries, outcome.found.best.theta)
    outcome = _later_steps(gmm, outcome, plan)
    if suspect:
        errors = jumps.standard_errors(outcome.problem, outcome.found, "robust")
        if at := jumps.jumping(outcome.problem, outcome.found, errors, among):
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
