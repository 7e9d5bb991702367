"""GMM as a fit takes it: a search from many starts in each step, and a check of the weight."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Found, Gmm
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search, scatter
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.errors import JaxpanelWarning, ModelError, listing
from jaxpanel.fitting.searching import USUAL_STARTS, Settings, around, search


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


def _is_regular(variance: np.ndarray) -> bool:
    return bool(np.isfinite(variance).all()) and not first_dependent(variance)


def _check_variance(
    variance: np.ndarray, groups: int, regular_elsewhere: bool, labels: Sequence[str]
) -> None:
    """Refuse moments whose variance, at the first step's estimate, has no inverse."""
    if groups <= len(variance):
        raise ModelError(
            f"{len(variance)} moments are too many for {groups} independent observations: their "
            'variance is singular. Drop or collapse moments, or use method="one-step".'
        )
    if _is_regular(variance):
        return
    names = np.array(labels or range(len(variance)))
    if np.isfinite(variance).all() and (found := first_dependent(variance)):
        moment, others = found
        cause = f"follows from moments {listing(names[others])}" if len(others) else "does not vary"
    else:
        moment, cause = int(np.isfinite(np.diag(variance)).argmin()), "overflows"
    remedy = (
        "That is not so at other values, so the first step has gone astray. Start nearer to the "
        "estimate, or give bounds that keep the parameters where the moments have a meaning."
        if regular_elsewhere
        else "If that is so for all values of the parameters, remove it. If not, start nearer to "
        "the estimate."
    )
    counted = "" if labels else f" of {len(variance)} (counting from 0)"
    raise ModelError(
        f"Moment {names[moment]}{counted} {cause} where the first step ended, so the weight matrix "
        f"is singular. {remedy}"
    )


def _check_weight(gmm: Gmm, first: Outcome, labels: Sequence[str]) -> None:
    summaries = first.problem.summaries
    variance = gmm.variance(first.found.best.theta, summaries)
    elsewhere = not _is_regular(variance) and any(
        _is_regular(gmm.variance(theta, summaries))
        for theta in [*first.points, *first.found.runs.theta]
    )
    _check_variance(variance, first.problem.sample.groups, elsewhere, labels)


def posed(gmm: Gmm, summaries: Staged) -> Problem:
    """The problem of one step."""
    return Problem(gmm, gmm, summaries.sample, summaries, summaries.region)


def _search(problem: Problem, points: np.ndarray, start: np.ndarray, settings: Settings) -> Search:
    return search(problem, points, settings, around(problem, start, USUAL_STARTS))


def first_step(gmm: Gmm, summaries: Staged, settings: Settings) -> Outcome:
    """Search under the summaries' first weight, from around their anchor."""
    problem = posed(gmm.first_step, summaries)
    start = summaries.anchor
    count = settings.first_round(USUAL_STARTS)
    points = scatter(problem.criterion, summaries, start, problem.region, count, settings.seed)
    if gmm.efficient:
        # Whether the kind of standard errors is valid depends on the last step.
        settings = replace(settings, cov_type="robust")
    return Outcome(problem, _search(problem, points, start, settings), points)


def later_steps(
    gmm: Gmm, first: Outcome, settings: Settings, labels: Sequence[str] = ()
) -> Outcome:
    """Go on from the first step with the optimal weight. Messages use the moments' `labels`."""
    if not gmm.efficient:
        return first
    _check_weight(gmm, first, labels)
    start = first.problem.summaries.anchor
    searches = [first.found]

    def from_anchor(step: Gmm, summaries: Staged) -> Search:
        points = np.vstack([summaries.anchor, first.points[1:]])
        return _search(posed(step, summaries), points, start, settings)

    def find(step: Gmm, summaries: Staged) -> Found:
        if step.efficient:
            searches.append(from_anchor(step, summaries))
        best = searches[-1].best.theta
        if len(searches[-1].optima):
            return best, True
        # The user's limit on the steps is meant for the estimate, and may be too low here.
        return step.solve(summaries._replace(anchor=best))

    summaries, ready = gmm.steps(first.problem.summaries, find)
    problem = posed(gmm, summaries)
    failure = None
    if gmm.iterated:
        # The iterated weight is near the two-step one, whose optima are known by then.
        others = searches[-1].runs.theta[searches[-1].optima[1:]]
        found = search(problem, np.vstack([summaries.anchor, others]), settings)
        if found.optima[:1].any():
            failure = (
                "The iterated weight favours another optimum than its own. Try another method."
            )
    else:
        found = from_anchor(gmm, summaries)
    if not ready:
        failure = "The steps that give the weight matrix did not converge. Try another method."
    return Outcome(problem, found, first.points, failure)


def estimate(gmm: Gmm, summaries: Staged, settings: Settings) -> Outcome:
    """All steps, from summaries `with_weight` whose anchor is the start."""
    return later_steps(gmm, first_step(gmm, summaries, settings), settings)
