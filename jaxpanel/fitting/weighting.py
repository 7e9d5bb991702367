"""The steps of nonlinear GMM: a search under the first weight, and then under the optimal one."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxpanel.core.objectives.mean_gmm import MeanGmm
from jaxpanel.core.objectives.unit_gmm import Staged, variance_at
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search, scatter
from jaxpanel.core.summaries.summariser import summarise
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


def _search(problem: Problem, points: np.ndarray, start: np.ndarray, settings: Settings) -> Search:
    return search(problem, points, settings, around(problem, start, USUAL_STARTS))


def first_step(problem: Problem, method: str, settings: Settings) -> Outcome:
    """Search from the summaries' anchor, with their weight."""
    summaries, count = problem.summaries, settings.first_round(USUAL_STARTS)
    start = summaries.anchor
    points = scatter(problem.criterion, summaries, start, problem.region, count, settings.seed)
    if method != "one-step":
        settings = replace(settings, cov_type="robust")
    return Outcome(problem, _search(problem, points, start, settings), points)


def later_steps(first: Outcome, method: str, settings: Settings) -> Outcome:
    """Go on from the first step with the optimal weight."""
    if method == "one-step":
        return first
    gmm: Any = first.problem.criterion
    guess, sample, region = first.problem.summaries, first.problem.sample, first.problem.region
    found, points, start, failure = first.found, first.points, guess.anchor, None
    if not _is_regular(variance := _variance(gmm, found.best.theta, guess)):
        others = (_variance(gmm, theta, guess) for theta in [*points, *found.runs.theta])
        elsewhere = any(map(_is_regular, others))
        check_variance(variance, sample.groups, elsewhere)
    check_variance(variance, sample.groups)
    # The iteration goes on from the lowest two-step optimum, and so stays in its basin.
    for step in ["two-step", "iterated"] if method == "iterated" else [method]:
        gmm = replace(gmm, method=step)
        summaries, converged = summarise(gmm, sample, guess._replace(anchor=found.best.theta))
        problem = Problem(gmm, gmm, sample, summaries, region)
        points = np.vstack([summaries.anchor, points[1:]])
        # The iterated weight is near the two-step one, whose optima are known by then.
        if step == "iterated":
            found = search(problem, points, settings)
        else:
            found = _search(problem, points, start, settings)
        points = found.runs.theta[found.optima]
    if method == "iterated" and found.optima[:1].any():
        failure = "The iterated weight favours another optimum than its own. Try another method."
    if not converged:
        failure = "The steps that give the weight matrix did not converge. Try another method."
    return Outcome(problem, found, first.points, failure)
