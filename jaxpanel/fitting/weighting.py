"""GMM as a fit takes it: a search from many starts in each step, and a check of the weight."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search, scatter
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.errors import JaxpanelWarning, ModelError, listing
from jaxpanel.fitting import searching
from jaxpanel.fitting.searching import USUAL_STARTS, Settings

# Searches a step's problem, from the rows of starting values and any further ones.
Searcher = Callable[[Problem, np.ndarray], Search]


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


def check_variance(
    variance: np.ndarray, groups: int, regular_elsewhere: bool = False, labels: Sequence[str] = ()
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


def _check_weight(first: Outcome, labels: Sequence[str]) -> None:
    gmm: Any = first.problem.criterion
    summaries = first.problem.summaries
    variance = gmm.variance(first.found.best.theta, summaries)
    elsewhere = not _is_regular(variance) and any(
        _is_regular(gmm.variance(theta, summaries))
        for theta in [*first.points, *first.found.runs.theta]
    )
    check_variance(variance, first.problem.sample.groups, elsewhere, labels)


def posed(gmm: Gmm, summaries: Staged) -> Problem:
    """The problem of one step."""
    return Problem(gmm, gmm, summaries.sample, summaries, summaries.region)


def _usual_search(start: np.ndarray, settings: Settings) -> Searcher:
    def search(problem: Problem, points: np.ndarray) -> Search:
        further = searching.around(problem, start, USUAL_STARTS)
        return searching.search(problem, points, settings, further)

    return search


def first_step(
    problem: Problem,
    settings: Settings,
    points: np.ndarray | None = None,
    search: Searcher | None = None,
) -> Outcome:
    """Search under the summaries' `first_weight`; by default from around their anchor."""
    gmm: Any = problem.criterion
    summaries = gmm.with_weight(problem.summaries, problem.summaries.first_weight)
    problem = posed(gmm.first_step, summaries)
    if points is None:
        count = settings.first_round(USUAL_STARTS)
        start = summaries.anchor
        points = scatter(problem.criterion, summaries, start, problem.region, count, settings.seed)
    if gmm.efficient:
        # Whether the kind of standard errors is valid depends on the last step.
        settings = replace(settings, cov_type="robust")
    search = search or _usual_search(summaries.anchor, settings)
    return Outcome(problem, search(problem, points), points)


def later_steps(
    gmm: Gmm,
    first: Outcome,
    settings: Settings,
    search: Searcher | None = None,
    labels: Sequence[str] = (),
) -> Outcome:
    """Go on from the first step with the optimal weight. Messages use the moments' `labels`."""
    if not gmm.efficient:
        return first
    _check_weight(first, labels)
    searcher = search or _usual_search(first.problem.summaries.anchor, settings)
    searches = [first.found]

    def from_anchor(step: Gmm, summaries: Staged) -> Search:
        return searcher(posed(step, summaries), np.vstack([summaries.anchor, first.points[1:]]))

    def find(step: Gmm, summaries: Staged) -> tuple[np.ndarray, bool]:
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
        found = searching.search(problem, np.vstack([summaries.anchor, others]), settings)
        if found.optima[:1].any():
            failure = (
                "The iterated weight favours another optimum than its own. Try another method."
            )
    else:
        found = from_anchor(gmm, summaries)
    if not ready:
        failure = "The steps that give the weight matrix did not converge. Try another method."
    return Outcome(problem, found, first.points, failure)


def estimate(
    problem: Problem,
    settings: Settings,
    points: np.ndarray | None = None,
    search: Searcher | None = None,
) -> Outcome:
    """All steps of a `Gmm`, from its summaries' anchor and first weight."""
    gmm: Any = problem.criterion
    return later_steps(gmm, first_step(problem, settings, points, search), settings, search)
