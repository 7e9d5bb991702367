"""The search for the lowest optimum: its options, when it is done, and what it may have missed.

With `starts=None` a search runs in rounds until `settled` finds evidence that it is done. With a
number it runs that many starts. An estimator takes part in one of two ways::

    search_around(problem, start, settings, usual=8)          # seeded points around one start

    points = own_starts(settings.first_round(usual=8))
    search(problem, points, settings, further=lambda found, rng: more_own_starts(rng))
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from jaxpanel.engine.batching import join, take
from jaxpanel.engine.inference import COV_TYPES
from jaxpanel.engine.multistart import (
    SAME_VALUE,
    SOLVERS,
    Search,
    distinct_optima,
    run_starts,
    scatter,
)
from jaxpanel.engine.problem import Problem
from jaxpanel.engine.solution import Solution, Status
from jaxpanel.errors import ConvergenceWarning, JaxpanelWarning, ModelError
from jaxpanel.models.convergence import ENDINGS
from jaxpanel.options import check_choice, check_count

# The starts of one more round, as rows, from the search so far and that round's random numbers.
Further = Callable[[Search, np.random.Generator], np.ndarray]

MOST_ROUNDS = 12
# Among several optima, so many runs must have reached the lowest.
CONFIRMATIONS = 3


@dataclass(frozen=True)
class Settings:
    """The options that every estimator takes."""

    cov_type: str
    starts: int | None = 1
    seed: int = 0
    max_steps: int = 1000
    solver: str = "lm"

    def __post_init__(self) -> None:
        check_choice("cov_type", self.cov_type, COV_TYPES)
        check_choice("solver", self.solver, SOLVERS)
        if self.starts is not None:
            check_count("starts", self.starts)
        check_count("seed", self.seed, 0)
        check_count("max_steps", self.max_steps)

    def first_round(self, usual: int) -> int:
        """The number of starts to begin with: the user's, or else the estimator's `usual` one."""
        return usual if self.starts is None else int(self.starts)


class Unsettled(Search):
    """A search that used all its rounds without evidence that it was done."""

    __slots__ = ()


def _levels(found: Search) -> np.ndarray:
    """How many runs ended at each distinct value of the criterion, from the lowest up.

    Optima of equal value, such as a factor and its negative, are one answer to the search.
    """
    values, magnitudes = found.runs.value[found.optima], found.runs.magnitude[found.optima]
    steps = np.diff(values, prepend=-np.inf) > 100 * SAME_VALUE * magnitudes
    return np.bincount(np.cumsum(steps) - 1, found.counts)


def settled(found: Search) -> bool:
    """Whether the runs are evidence that more starts would find no lower optimum.

    They are if most runs converged and all of those agree. Among several optima, the lowest must
    have been reached repeatedly, and the runs must be so many that less than half an optimum is
    expected to be unseen: w(n - 1)/(n - w - 2) < w + 1/2 for w optima in n runs, which is the
    Bayesian stopping rule of Boender and Rinnooy Kan.
    """
    reached, runs = _levels(found), len(found.runs.value)
    if (optima := len(reached)) == 1 and 2 * reached[0] > runs:
        return True
    return bool(optima and reached[0] >= CONFIRMATIONS and runs > 2 * optima**2 + 3 * optima + 2)


def _run(problem: Problem, starts: np.ndarray, settings: Settings) -> Solution:
    criterion, summaries, region = problem.criterion, problem.summaries, problem.region
    return run_starts(
        criterion, summaries, starts, region, int(settings.max_steps), settings.solver
    )


def search(
    problem: Problem, starts: np.ndarray, settings: Settings, further: Further | None = None
) -> Search:
    """Solve from each row of `starts` and, if the user set no number, from `further` ones."""
    if settings.cov_type == "unadjusted" and (
        problem.sample.clusters is not None or not problem.criterion.efficient
    ):
        raise ModelError(
            'cov_type="unadjusted" holds only for an efficient method and independent units, and '
            'would be wrong here. Use "robust".'
        )
    found = distinct_optima(_run(problem, starts, settings))
    if further is None or settings.starts is not None or problem.criterion.quadratic:
        return found
    for number in range(1, MOST_ROUNDS):
        # If two rounds bring no optimum at all, the fault is not in the starts.
        if settled(found) or (number > 2 and not len(found.optima)):
            return found
        points = further(found, np.random.default_rng([settings.seed, number]))
        # The best optimum runs along uncounted, so that hopeless runs lose the race to it early.
        record = found.runs.theta[found.optima[:1]]
        runs = take(_run(problem, np.vstack([record, points]), settings), slice(len(record), None))
        found = distinct_optima(join([found.runs, runs]))
    return found if _levels(found)[0] >= CONFIRMATIONS else Unsettled(*found)


def around(problem: Problem, start: np.ndarray, count: int) -> Further:
    """Rounds of `count` scattered points: half around `start`, half around the best optimum."""

    def further(found: Search, rng: np.random.Generator) -> np.ndarray:
        criterion, summaries, region = problem.criterion, problem.summaries, problem.region
        centres = [start, found.best.theta if len(found.optima) else start]
        sizes, seeds = [count - count // 2, count // 2], rng.integers(2**32, size=2)
        return np.vstack(
            [
                scatter(criterion, summaries, centre, region, size + 1, seed)[1:]
                for centre, size, seed in zip(centres, sizes, seeds, strict=True)
            ]
        )

    return further


def search_around(problem: Problem, start: np.ndarray, settings: Settings, usual: int) -> Search:
    """Solve from `start` and from seeded points around it, in rounds of `usual` starts."""
    count, region = settings.first_round(usual), problem.region
    points = scatter(problem.criterion, problem.summaries, start, region, count, settings.seed)
    return search(problem, points, settings, around(problem, start, usual))


def search_warnings(found: Search, size: int) -> Iterable[JaxpanelWarning]:
    """Warn if a lower optimum may exist."""
    runs, best = found.runs, found.best
    lower = np.flatnonzero(size * (best.value - runs.value) > 1e-3 * best.magnitude)
    if len(lower):
        run = lower[runs.value[lower].argmin()]
        yield ConvergenceWarning(
            f"The estimate is the lowest optimum found, at {best.value:.6g}, but another run "
            f"reached {runs.value[run]:.6g} and then {ENDINGS[Status(runs.status[run])]}."
        )
    if isinstance(found, Unsettled):
        count = len(runs.value)
        yield ConvergenceWarning(
            f"The search gave up after {count} starts, of which {_levels(found)[0]:.0f} reached "
            f"the lowest optimum, so a lower one may have been missed. Try starts={4 * count}."
        )
    elif (
        len(found.optima) > 1
        and found.counts[0] == 1
        and runs.value[found.optima[1]] > best.value + SAME_VALUE * best.magnitude
    ):
        yield ConvergenceWarning(
            f"Only one of {len(runs.value)} starts reached the lowest optimum, so a lower one may "
            "have been missed. Try more starts."
        )
