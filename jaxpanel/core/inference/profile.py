"""The criterion minimised with one quantity held, its test, and the intervals that invert that.

Following a profile takes many runs of the solver, each of which depends on the one before. So it is
written as a walk: a generator that yields each run that it needs, and is sent the result. `follow`
can then solve the runs of many walks in one batch.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.levenberg import WARM
from jaxpanel.core.solvers.minimise import run_starts
from jaxpanel.core.solvers.run import Region

MAX_STEPS, ATTEMPTS = 105, 24
# An interval that still has no end this many standard errors out, or after so many runs that
# left the valley, is reported as unbounded.
REACH, FALSE_ENDS = 200.0, 4
ACCURACY, JUMP = 2e-3, 0.1
# How many standard errors past a break in the profile to look for its continuation.
LEAPS = (0.25, 1.0)
# A test that is found from the intervals halves its range so often, and looks no further out.
HALVINGS, FURTHEST = 7, 5.0


class Held(NamedTuple):
    """A run from `start`, with a `parameter` held at `value`, or several at theirs."""

    start: Float[np.ndarray, " params"]
    parameter: int | Int[np.ndarray, " held"]
    value: float | Float[np.ndarray, " held"]
    tolerance: float


Result = TypeVar("Result")
# It is sent the end of each run and the criterion there.
Walk = Generator[Held, tuple[np.ndarray, float], Result]


def solve_held(
    problem: Problem, requests: Sequence[Held], max_steps: int = MAX_STEPS
) -> list[tuple[Float[np.ndarray, " params"], float]]:
    """The end of each run, and the criterion there."""
    lower, upper = (np.tile(limit, (len(requests), 1)) for limit in problem.region[:2])
    for row, request in enumerate(requests):
        lower[row, request.parameter] = upper[row, request.parameter] = request.value
    runs = run_starts(
        problem.criterion,
        problem.summaries,
        np.array([request.start for request in requests]),
        Region(lower, upper, problem.region.horizon),
        max_steps,
        damping=WARM,
        tolerance=np.array([request.tolerance for request in requests]),
    )
    return list(zip(runs.theta, runs.value.tolist(), strict=True))


def in_step(
    solve: Callable[[list[Held]], list[tuple[np.ndarray, float]]], walks: Sequence[Walk[Result]]
) -> list[Result]:
    """The walks' results. `solve` gets the next run of all that are unfinished."""
    results: list[Any] = [None] * len(walks)
    answers: dict[int, Any] = dict.fromkeys(range(len(walks)))
    while True:
        requests = {}
        for number, answer in answers.items():
            try:
                requests[number] = walks[number].send(answer)
            except StopIteration as end:
                results[number] = end.value
        if not requests:
            return results
        ends = solve(list(requests.values()))
        answers = dict(zip(requests, ends, strict=True))


def follow(
    problem: Problem, walks: Sequence[Walk[Result]], max_steps: int = MAX_STEPS
) -> list[Result]:
    """The walks' results. Their runs share the solver's steps."""
    return in_step(partial(solve_held, problem, max_steps=max_steps), walks)


@dataclass
class Path:
    """Follows the profile in parameter `index` from an optimum `theta`.

    Attributes
    ----------
    minimum, factor
        The statistic is `factor` times the criterion's excess over `minimum`.
    magnitude
        The criterion's, for the stopping rule.
    tolerance
        How far above the profile a statistic may lie.
    error, direction
        The parameter's standard error, and how the others follow a unit move in it.
    """

    region: Region
    theta: Float[np.ndarray, " params"]
    index: int
    minimum: float
    factor: float
    magnitude: float
    error: float
    direction: Float[np.ndarray, " params"]
    tolerance: float = 1e-4
    _known: list[Float[np.ndarray, " params"]] = field(default_factory=list)
    # Whether the last run diverged. It then stopped early, and its statistic proves nothing.
    _lost: bool = False

    def _reach(self, value: float) -> Walk[tuple[float, float]]:
        """The profiled criterion, and where its run began: the nearest point on the estimate's
        side, so that it stays in one valley.

        Other parameters may grow like one over this one, as they do when a slope is all that
        identifies them. A point close to zero is then a poor start for the other side, so a step
        across zero also starts from the optimum, and takes the lowest run.
        """
        centre = self.theta[self.index]
        inner = [
            point
            for point in [self.theta, *self._known]
            if (point[self.index] - centre) * (value - point[self.index]) >= 0
        ]
        near = min(inner, key=lambda point: abs(point[self.index] - value))
        moved = near[self.index] - centre
        direction = (near - self.theta) / moved if moved else self.direction
        starts = [near + (value - near[self.index]) * direction, near, self.theta][
            : 2 + bool(moved)
        ]
        best, lowest, diverged = None, np.inf, np.nan
        tolerance = self.tolerance / (self.factor * self.magnitude)
        for start in starts:
            theta, criterion = yield Held(start, self.index, value, tolerance)
            if (np.abs(theta) > self.region.horizon).any():
                diverged = np.fmin(diverged, criterion)
            elif criterion < lowest:
                best, lowest = theta, criterion
            if best is not None and value * near[self.index] > 0:
                break
        self._lost = best is None and np.isfinite(diverged)
        if best is None:
            return diverged, near[self.index]
        self._known.append(best)
        return lowest, near[self.index]

    def statistic(self, value: float) -> Walk[float]:
        """The statistic with the parameter at `value`; infinite where the model is undefined.

        A long step can leave the model's domain although the profile does not. It is then halved.
        """
        target = value
        for _ in range(ATTEMPTS):
            criterion, origin = yield from self._reach(target)
            if np.isfinite(criterion) and target == value:
                return self.factor * (criterion - self.minimum)
            target = value if np.isfinite(criterion) else (origin + target) / 2
        return np.inf

    def at_least(self, value: float) -> Walk[float]:
        """The statistic at `value`; or if no run gets there, at the point that came nearest."""
        # A stop on the way keeps a long step in its valley.
        yield from self.statistic((self.theta[self.index] + value) / 2)
        statistic = yield from self.statistic(value)
        if np.isinf(statistic) and self._known:
            reached = (point[self.index] for point in self._known)
            statistic = yield from self.statistic(min(reached, key=lambda at: abs(at - value)))
        return statistic

    def _forget(self, distance: float) -> None:
        """Drop the points that lie further from the optimum, so that no run starts from them."""
        centre = self.theta[self.index]
        self._known = [p for p in self._known if abs(p[self.index] - centre) < distance]

    def limit(self, critical: float, side: int) -> Walk[float]:
        """Where the statistic first reaches `critical` squared, below (-1) or above (1)."""
        region, centre = self.region, self.theta[self.index]
        room = abs((region.upper if side > 0 else region.lower)[self.index] - centre)

        def excess(distance: float) -> Walk[float]:
            statistic = yield from self.statistic(centre + side * distance)
            return np.sqrt(max(statistic, 0.0)) - critical

        inside, below, step = 0.0, -critical, critical * self.error / 2
        for _ in range(FALSE_ENDS):
            while (above := (yield from excess(outside := min(inside + step, room)))) < 0:
                if outside == room or outside > REACH * self.error:
                    return centre + side * room
                inside, below, step = outside, above, 1.3 * step
            outside, crossed = yield from self._crossing(excess, inside, below, outside, above)
            if crossed:
                return centre + side * outside
            # A profile does not jump, so try again from close by.
            self._forget(outside - ACCURACY * self.error / 2)
            if abs(below := (yield from excess(outside))) < JUMP and not self._lost:
                return centre + side * outside
            # Only a break at zero is understood. Elsewhere the valley may just have been lost.
            at_zero = abs(centre + side * outside) < LEAPS[0] * self.error
            if np.isinf(below) and not at_zero:
                return centre + side * outside  # The model's domain ends here.
            if below > 0:
                # The valley breaks off. Beyond the break, it may go on or be rejected.
                for leap in np.minimum(outside + np.multiply(LEAPS, self.error), room):
                    self._forget(0.0)
                    if (below := (yield from excess(leap))) < 0:
                        break
                if np.isinf(below) and at_zero:
                    return centre + side * outside
                if below > 0:
                    return centre + side * (leap if at_zero and not self._lost else room)
                outside = leap
            inside, step = outside, step / 2
        return centre + side * room

    def _crossing(
        self,
        excess: Callable[[float], Walk[float]],
        inside: float,
        below: float,
        outside: float,
        above: float,
    ) -> Walk[tuple[float, bool]]:
        """Where `excess` turns positive, and whether it does so by crossing zero, not by a jump.

        It is nearly linear, so interpolation converges at once.
        """
        while outside - inside > ACCURACY * self.error:
            share = np.clip(below / (below - above), 0.05, 0.95) if np.isfinite(above) else 0.5
            middle = inside + share * (outside - inside)
            if abs(gap := (yield from excess(middle))) < ACCURACY:
                return middle, not self._lost
            if gap < 0:
                inside, below = middle, gap
            else:
                outside, above = middle, gap
        return outside, False


@dataclass(frozen=True, eq=False)
class Profile:
    """The intervals of one quantity, and the tests that agree with them.

    Attributes
    ----------
    paths
        New paths: from the estimate, and from the other optima whose statistic is below a level.
    follow
        Gives the results of walks along them.
    scale
        The factor from the paths' units to the user's.
    """

    paths: Callable[[float], list[Path]]
    follow: Callable[[Sequence[Walk[float]]], list[float]]
    scale: float = 1.0
    _ends: dict[tuple[float, int], float] = field(default_factory=dict)
    _statistics: dict[float, float] = field(default_factory=dict)

    def end(self, critical: float, side: int) -> Walk[float]:
        """An end of the smallest interval that holds all values which are not rejected."""
        if (critical, side) not in self._ends:
            ends = []
            for path in self.paths(critical**2):
                ends.append((yield from path.limit(critical, side)))
            self._ends[critical, side] = self.scale * (max(ends) if side > 0 else min(ends))
        return self._ends[critical, side]

    def lowest(self, value: float, level: float) -> Walk[float]:
        """The lowest statistic at `value`, on the paths for that level."""
        value, lowest = value / self.scale, np.inf
        for path in self.paths(level):
            if path.region.lower[path.index] <= value <= path.region.upper[path.index]:
                lowest = min(lowest, (yield from path.at_least(value)))
        return max(lowest, 0.0)

    def statistic(self, value: float, criticals: Sequence[float]) -> Walk[float]:
        """The statistic that rejects `value` just if the intervals for `criticals` leave it out.

        Nearly always that is the profile's own. But an interval also spans the gap between two
        optima and a break at zero, and has no end where the other parameters diverge. The
        statistic is then the square of the critical value whose interval ends at `value`.
        """
        if value in self._statistics:
            return self._statistics[value]
        first = self.paths(0.0)[0]
        side = 1 if value > self.scale * first.theta[first.index] else -1
        low, high = 0.0, np.inf

        def narrowed(critical: float) -> Walk[tuple[float, float]]:
            end = yield from self.end(critical, side)
            return (low, critical) if side * value <= side * end else (critical, high)

        for critical in criticals:
            if low < critical < high:
                low, high = yield from narrowed(critical)
        statistic = yield from self.lowest(value, max(criticals) ** 2)
        if not low**2 <= statistic <= high**2:
            high = min(high, low + FURTHEST)
            for _ in range(HALVINGS):
                low, high = yield from narrowed((low + high) / 2)
            statistic = ((low + high) / 2) ** 2
        self._statistics[value] = statistic
        return statistic
