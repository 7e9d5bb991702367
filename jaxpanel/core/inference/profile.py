"""The criterion minimised with one quantity held, its test, and the intervals that invert that.

Following a profile takes runs of the solver, each of which depends on the one before. So all is
written as walks, and the runs of many profiles go in one batch.

Most profiles are nearly the parabola that the standard error implies. A path therefore first aims
by that parabola, which takes one or two runs. Only if they miss does it feel its way outward.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpanel.core.inference.walks import Walk, together
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.levenberg import WARM
from jaxpanel.core.solvers.minimise import run_starts
from jaxpanel.core.solvers.run import Region

MAX_STEPS, ATTEMPTS = 105, 24
# An interval that still has no end this many standard errors out, or after so many runs that
# left the valley, is reported as unbounded.
REACH, FALSE_ENDS = 200.0, 4
ACCURACY, JUMP = 2e-3, 0.1
# A run bears out the parabola if the root of its statistic is NEAR to what was aimed at. From one
# that is CLOSE, interpolation reaches the ACCURACY. An end gets so many aims.
NEAR, CLOSE, AIMS = 0.4, 0.02, 4
# How many standard errors past a break in the profile to look for its continuation.
LEAPS = (0.25, 1.0)
# A test that is found from the intervals halves its range so often, and looks no further out.
HALVINGS, FURTHEST = 7, 5.0

# Where a run ended, and the criterion there.
End = tuple[Float[np.ndarray, " params"], float]


class Held(NamedTuple):
    """A run from `start`, in which the parameters at some `positions` stay as they are."""

    start: Float[np.ndarray, " params"]
    positions: int | Int[np.ndarray, " held"]
    tolerance: float
    max_steps: int = MAX_STEPS


def solve_held(problem: Problem, runs: Sequence[Held]) -> list[End]:
    """All in one batch."""
    lower, upper = (np.tile(limit, (len(runs), 1)) for limit in problem.region[:2])
    for row, run in enumerate(runs):
        lower[row, run.positions] = upper[row, run.positions] = run.start[run.positions]
    ends = run_starts(
        problem.criterion,
        problem.summaries,
        np.array([run.start for run in runs]),
        Region(lower, upper, problem.region.horizon),
        max(run.max_steps for run in runs),
        damping=WARM,
        tolerance=np.array([run.tolerance for run in runs]),
    )
    return list(zip(ends.theta, ends.value.tolist(), strict=True))


@dataclass
class Path:
    """Follows the profile in parameter `index` from an optimum `theta`.

    Attributes
    ----------
    refit
        Makes a run.
    minimum, factor
        The statistic is `factor` times the criterion's excess over `minimum`.
    magnitude
        The criterion's, for the stopping rule.
    tolerance
        How far above the profile a statistic may lie.
    error, direction
        The parameter's standard error, and how the others follow a unit move in it. That is zero
        at any optimum but the estimate.
    """

    refit: Callable[[Held], Walk[End]]
    region: Region
    theta: Float[np.ndarray, " params"]
    index: int
    minimum: float
    factor: float
    magnitude: float
    error: float
    direction: Float[np.ndarray, " params"]
    tolerance: float = 1e-4
    max_steps: int = MAX_STEPS
    _known: list[Float[np.ndarray, " params"]] = field(default_factory=list)
    # Whether the last run diverged. It then stopped early, and its statistic proves nothing.
    _lost: bool = False

    def _run(self, start: Float[np.ndarray, " params"], value: float) -> Walk[End]:
        """The end of a run with the parameter at `value`, and the statistic there."""
        start = start.copy()
        start[self.index] = value
        tolerance = self.tolerance / (self.factor * self.magnitude)
        theta, criterion = yield from self.refit(Held(start, self.index, tolerance, self.max_steps))
        return theta, self.factor * (criterion - self.minimum)

    def _diverged(self, theta: Float[np.ndarray, " params"]) -> bool:
        return bool((np.abs(theta) > self.region.horizon).any())

    def _aim(self, move: float, direction: Float[np.ndarray, " params"]) -> Walk[End]:
        """One run, straight from the estimate. Gives the direction to its end, and the root of its
        statistic; NaN if that says nothing."""
        value = self.theta[self.index] + move
        inside = self.region.lower[self.index] <= value <= self.region.upper[self.index]
        if not (inside and move and direction.any()):
            return direction, np.nan
        theta, statistic = yield from self._run(self.theta + move * direction, value)
        if self._diverged(theta):
            return direction, np.nan
        return (theta - self.theta) / move, np.sqrt(np.maximum(statistic, 0.0))

    def parabolic_root(self, value: float) -> Walk[float]:
        """The root of the statistic at `value`, if it bears out the parabola; or else NaN."""
        move = value - self.theta[self.index]
        expected = abs(move) / self.error
        if expected > FURTHEST:
            return np.nan
        _, root = yield from self._aim(move, self.direction)
        return root if abs(root - expected) < NEAR else np.nan

    def _parabolic_limit(self, critical: float, side: int) -> Walk[float]:
        """The distance to the `limit` by the secant method, if the root of the statistic is nearly
        linear; or else NaN. Distances here are in standard errors, so its slope is about one."""
        distance = critical
        direction = self.direction
        last = last_root = 0.0
        for _ in range(AIMS):
            direction, root = yield from self._aim(side * distance * self.error, direction)
            slope = (root - last_root) / (distance - last)
            if not last:
                # The slope is one at the estimate, and the secant's holds halfway.
                slope = 2 * slope - 1
            if not (abs(root - critical) < NEAR and 0.4 < slope < 2.5):
                break
            last, last_root = distance, root
            distance += (critical - root) / slope
            if abs(root - critical) < CLOSE:
                return distance * self.error
        return np.nan

    def _reach(self, value: float) -> Walk[tuple[float, float]]:
        """The statistic, and where its run began: the nearest point on the estimate's side, so
        that it stays in one valley.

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
        starts = [near + (value - near[self.index]) * direction, near]
        if moved:
            starts.append(self.theta)
        groups = [starts]
        from_afar = abs(near[self.index]) > FURTHEST * self.error / 2
        if value * near[self.index] > 0 or (value == 0 and from_afar):
            groups = [[start] for start in starts]
        best, lowest, diverged = None, np.inf, np.nan
        for group in groups:
            for theta, statistic in (yield from together(self._run(at, value) for at in group)):
                if self._diverged(theta):
                    diverged = np.fmin(diverged, statistic)
                elif statistic < lowest:
                    best, lowest = theta, statistic
            if best is not None:
                self._lost = False
                self._known.append(best)
                return lowest, near[self.index]
        self._lost = bool(np.isfinite(diverged))
        return diverged, near[self.index]

    def statistic(self, value: float) -> Walk[float]:
        """The statistic with the parameter at `value`; infinite where the model is undefined.

        A long step can leave the model's domain although the profile does not. It is then halved.
        """
        target = value
        for _ in range(ATTEMPTS):
            statistic, origin = yield from self._reach(target)
            if np.isfinite(statistic) and target == value:
                return statistic
            target = value if np.isfinite(statistic) else (origin + target) / 2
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
        aimed = yield from self._parabolic_limit(critical, side)
        if aimed <= room:
            return centre + side * aimed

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
    scale
        The factor from the paths' units to the user's.
    """

    paths: Callable[[float], list[Path]]
    scale: float = 1.0
    _ends: dict[tuple[float, int], float] = field(default_factory=dict)
    _statistics: dict[float, float] = field(default_factory=dict)

    def end(self, critical: float, side: int) -> Walk[float]:
        """An end of the smallest interval that holds all values which are not rejected."""
        if (critical, side) not in self._ends:
            paths = self.paths(critical**2)
            ends = yield from together(path.limit(critical, side) for path in paths)
            self._ends[critical, side] = self.scale * (max(ends) if side > 0 else min(ends))
        return self._ends[critical, side]

    def lowest(self, value: float, level: float) -> Walk[float]:
        """The lowest statistic at `value`, on the paths for that level."""
        value = value / self.scale
        statistics = yield from together(
            path.at_least(value)
            for path in self.paths(level)
            if path.region.lower[path.index] <= value <= path.region.upper[path.index]
        )
        return max(min(statistics, default=np.inf), 0.0)

    def _bracket(
        self, value: float, side: int, criticals: Sequence[float], low: float, high: float
    ) -> Walk[tuple[float, float]]:
        """Narrow the range of the critical value whose interval ends at `value`."""
        for critical in criticals:
            if not low < critical < high:
                continue
            end = yield from self.end(critical, side)
            if side * value <= side * end:
                high = critical
            else:
                low = critical
        return low, high

    def statistic(self, value: float, criticals: Sequence[float]) -> Walk[float]:
        """The statistic that rejects `value` just if the intervals for `criticals` leave it out.

        Nearly always that is the profile's own. But an interval also spans the gap between two
        optima and a break at zero, and has no end where the other parameters diverge. The
        statistic is then the square of the critical value whose interval ends at `value`.
        """
        if value in self._statistics:
            return self._statistics[value]
        level = max(criticals) ** 2
        first, *rivals = self.paths(level)
        side = 1 if value > self.scale * first.theta[first.index] else -1
        root = np.nan
        if not rivals:
            root = yield from first.parabolic_root(value / self.scale)
        # On a parabola, only an interval that ends near `value` could disagree.
        doubtful = [critical for critical in criticals if not abs(root - critical) > NEAR]
        bracket = self._bracket(value, side, doubtful, 0.0, np.inf)
        walks: list[Walk[Any]] = [bracket]
        if np.isnan(root):
            walks.append(self.lowest(value, level))
        (low, high), *found = yield from together(walks)
        statistic = min(found, default=root**2)
        if not low**2 <= statistic <= high**2:
            low, high = yield from self._bracket(value, side, criticals, low, high)
            high = min(high, low + FURTHEST)
            for _ in range(HALVINGS):
                low, high = yield from self._bracket(value, side, [(low + high) / 2], low, high)
            statistic = ((low + high) / 2) ** 2
        self._statistics[value] = statistic
        return statistic
