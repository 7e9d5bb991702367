"""The search for the lowest optimum: its options, when it is done, and what it may have missed.

With a number of `starts`, a search runs that many. With `starts=None` it ends after the first round
if that round agrees. If not, it goes on until the lowest optimum has been reached repeatedly, has
withstood further rounds, and the runs are many for the number of optima seen.

An estimator takes part in one of two ways::

    search_around(problem, start, settings, usual=8)          # seeded points around one start

    points = own_starts(settings.first_round(usual=8))
    search(problem, points, settings, further=lambda found, rng: more_own_starts(rng))
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from jaxpanel.core.criterion import Distance
from jaxpanel.core.inputs import check_solver
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.descent import Solver
from jaxpanel.core.solvers.levenberg import COLD
from jaxpanel.core.solvers.minimise import run_starts
from jaxpanel.core.solvers.multistart import (
    Search,
    distinct_optima,
    scatter,
)
from jaxpanel.core.solvers.run import SAME_VALUE, Run, Status
from jaxpanel.errors import ConvergenceWarning, JaxpanelWarning, ModelError, Use
from jaxpanel.fitting.convergence import ENDINGS
from jaxpanel.options import SHARED, Options
from jaxpanel.runtime.trees import join, take

# The starts of one more round, as rows, from the search so far and that round's random numbers.
Further = Callable[[Search, np.random.Generator], np.ndarray]

# The runs in each round of a default search, unless a model knows better.
USUAL_STARTS = 8
MOST_ROUNDS = 12
# The share of the first round's converged runs that settles the matter, if they agree.
CONSENSUS = 0.9
# Otherwise so many runs must reach the lowest optimum, and so many rounds find nothing lower.
CONFIRMATIONS, QUIET_ROUNDS = 3, 2


@dataclass(frozen=True)
class Settings:
    """The part of the shared options that concerns the search and the standard errors."""

    cov_type: str
    starts: int | None = SHARED["starts"].default
    seed: int = SHARED["seed"].default
    max_steps: int = SHARED["max_steps"].default
    solver: Solver = SHARED["solver"].default
    damping: float = COLD

    @classmethod
    def of(cls, options: Options) -> "Settings":
        """Only the solver is yet to be checked, since that needs JAX."""
        check_solver(options["solver"])
        cov_type = options["cov_type"]
        if cov_type == "doubly-corrected":
            cov_type = "robust"  # It is the same sandwich, of a criterion with more terms.
        return cls(
            cov_type, options["starts"], options["seed"], options["max_steps"], options["solver"]
        )

    def first_round(self, usual: int) -> int:
        """The number of starts to begin with: the user's, or else the estimator's `usual` one."""
        return usual if self.starts is None else int(self.starts)


class Unsettled(Search):
    """A search that used all its rounds without evidence that it was done."""

    __slots__ = ()


def _ranks(found: Search) -> np.ndarray:
    """For each optimum, the number of distinct values of the criterion below its own.

    Optima of equal value, such as a factor and its negative, are one answer to the search.
    """
    values, magnitudes = found.runs.value[found.optima], found.runs.magnitude[found.optima]
    steps = np.diff(values, prepend=-np.inf) > 100 * SAME_VALUE * magnitudes
    return np.cumsum(steps) - 1


def _levels(found: Search) -> np.ndarray:
    """How many runs ended at each distinct value of the criterion, from the lowest up."""
    return np.bincount(_ranks(found), found.counts)


def _easy(found: Search) -> bool:
    """Whether most runs converged, and all or nearly all of those at the lowest optimum."""
    reached = _levels(found)
    if not len(reached) or 2 * reached[0] <= len(found.runs.value):
        return False
    return bool(reached[0] >= CONSENSUS * reached.sum())


def _pointless(problem: Problem, found: Search) -> bool:
    """Whether more starts cannot help: a distance is already zero, or `max_steps` is too low."""
    if not len(found.optima):
        return bool((found.runs.status == Status.OUT_OF_STEPS).all())
    exact = abs(found.best.value) <= SAME_VALUE * found.best.magnitude
    return bool(exact) and isinstance(problem.criterion, Distance)


def _surveyed(found: Search) -> bool:
    """Whether less than half an optimum is expected to be still unseen.

    With w optima in n runs, w(n - 1)/(n - w - 2) are expected in all. This is the Bayesian stopping
    rule of Boender and Rinnooy Kan.
    """
    optima = len(_levels(found))
    return len(found.runs.value) > 2 * optima**2 + 3 * optima + 2


def _run(problem: Problem, starts: np.ndarray, settings: Settings) -> Run:
    criterion, summaries, region = problem.criterion, problem.summaries, problem.region
    return run_starts(
        criterion,
        summaries,
        starts,
        region,
        int(settings.max_steps),
        settings.solver,
        settings.damping,
        race=True,
    )


def search(
    problem: Problem,
    starts: np.ndarray,
    settings: Settings,
    further: Further | None = None,
    good_fit: float = np.inf,
) -> Search:
    """Solve from each row of `starts` and, if the user set no number, from `further` ones.

    A first round that agrees on a criterion above `good_fit` magnitudes does not end the search.
    """
    if settings.cov_type == "unadjusted" and problem.sample.sampling is not None:
        raise ModelError('cov_type="unadjusted" is not valid with unit_weights. Use "robust".')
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
    if _pointless(problem, found):
        return found
    if _easy(found) and found.best.value <= good_fit * found.best.magnitude:
        return found
    quiet, confirmed = 0, False
    for number in range(1, MOST_ROUNDS):
        points = further(found, np.random.default_rng([settings.seed, number]))
        # The best optimum runs along uncounted, so that hopeless runs lose the race to it early.
        record, earlier = found.runs.theta[found.optima[:1]], len(found.runs.value)
        runs = take(_run(problem, np.vstack([record, points]), settings), slice(len(record), None))
        found = distinct_optima(join([found.runs, runs]))
        if not len(found.optima):
            # If round after round brings no optimum at all, the fault is not in the starts.
            if number == QUIET_ROUNDS:
                return found
            continue
        quiet = quiet + 1 if found.optima[_ranks(found) == 0].min() < earlier else 0
        confirmed = quiet >= QUIET_ROUNDS and _levels(found)[0] >= CONFIRMATIONS
        if confirmed and _surveyed(found):
            return found
    return found if confirmed else Unsettled(*found)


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


def search_around(
    problem: Problem, start: np.ndarray, settings: Settings, usual: int, good_fit: float = np.inf
) -> Search:
    """Solve from `start` and from seeded points around it, in rounds of `usual` starts."""
    count, region = settings.first_round(usual), problem.region
    points = scatter(problem.criterion, problem.summaries, start, region, count, settings.seed)
    return search(problem, points, settings, around(problem, start, usual), good_fit)


def search_warnings(found: Search, size: int) -> Iterable[JaxpanelWarning]:
    """Warn if a lower optimum may exist."""
    runs, best = found.runs, found.best
    lower = np.flatnonzero(size * (best.value - runs.value) > 1e-3 * best.magnitude)
    if len(lower):
        run = lower[runs.value[lower].argmin()]
        yield ConvergenceWarning(
            f"The estimate is the lowest optimum found, at {best.value:.6g}, but another run "
            f"reached {runs.value[run]:.6g} and then {ENDINGS[Status(runs.status[run])]}.",
            use=Use.IF_BEST,
        )
    if isinstance(found, Unsettled):
        count = len(runs.value)
        yield ConvergenceWarning(
            f"The search gave up after {count} starts: the lowest optimum was found late or "
            f"rarely, so a lower one may have been missed. Try other seeds, or starts={4 * count}.",
            use=Use.IF_BEST,
        )
    elif (
        len(found.optima) > 1
        and found.counts[0] == 1
        and runs.value[found.optima[1]] > best.value + SAME_VALUE * best.magnitude
    ):
        yield ConvergenceWarning(
            f"Only one of {len(runs.value)} starts reached the lowest optimum, so a lower one may "
            "have been missed. Try more starts.",
            use=Use.IF_BEST,
        )
