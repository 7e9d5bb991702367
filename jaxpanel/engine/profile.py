"""The criterion minimised over all parameters but one, and the intervals that invert it."""

from dataclasses import dataclass, field

import numpy as np

from jaxpanel.engine.levenberg import WARM
from jaxpanel.engine.multistart import solve_in_rounds
from jaxpanel.engine.problem import Problem
from jaxpanel.engine.solution import Region

MAX_STEPS, ATTEMPTS = 105, 24
# An interval that still has no end this many standard errors out, or after so many runs that
# left the valley, is reported as unbounded.
REACH, FALSE_ENDS = 200.0, 4
ACCURACY, JUMP = 2e-3, 0.1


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

    problem: Problem
    theta: np.ndarray
    index: int
    minimum: float
    factor: float
    magnitude: float
    error: float
    direction: np.ndarray
    tolerance: float = 1e-4
    _known: list[np.ndarray] = field(default_factory=list)

    def _solve(self, start: np.ndarray, value: float, max_steps: int) -> tuple[np.ndarray, float]:
        problem, chosen = self.problem, np.arange(len(start)) == self.index
        lower, upper, horizon = problem.region
        region = Region(np.where(chosen, value, lower), np.where(chosen, value, upper), horizon)
        run = solve_in_rounds(
            problem.criterion,
            problem.summaries,
            start[None],
            region,
            max_steps,
            damping=WARM,
            tolerance=self.tolerance / (self.factor * self.magnitude),
        )
        return run.theta[0], float(run.value[0])

    def _reach(self, value: float, max_steps: int) -> tuple[float, float]:
        """The profiled criterion, and where its run began: the nearest point on the estimate's
        side, so that it stays in one valley."""
        centre = self.theta[self.index]
        inner = [
            point
            for point in [self.theta, *self._known]
            if (point[self.index] - centre) * (value - point[self.index]) >= 0
        ]
        near = min(inner, key=lambda point: abs(point[self.index] - value))
        moved = near[self.index] - centre
        direction = (near - self.theta) / moved if moved else self.direction
        for lead in (1.0, 0.0):
            start = near + lead * (value - near[self.index]) * direction
            theta, criterion = self._solve(start, value, max_steps)
            if np.isfinite(criterion):
                self._known.append(theta)
                break
        return criterion, near[self.index]

    def statistic(self, value: float, max_steps: int = MAX_STEPS) -> float:
        """The statistic with the parameter at `value`; infinite where the model is undefined.

        A long step can leave the model's domain although the profile does not. It is then halved.
        """
        target = value
        for _ in range(ATTEMPTS):
            criterion, origin = self._reach(target, max_steps)
            if np.isfinite(criterion) and target == value:
                return self.factor * (criterion - self.minimum)
            target = value if np.isfinite(criterion) else (origin + target) / 2
        return np.inf

    def limit(self, critical: float, side: int) -> float:
        """Where the statistic first reaches `critical` squared, below (-1) or above (1)."""
        region, centre = self.problem.region, self.theta[self.index]
        room = abs((region.upper if side > 0 else region.lower)[self.index] - centre)

        def excess(distance: float) -> float:
            return np.sqrt(max(self.statistic(centre + side * distance), 0.0)) - critical

        def end(distance: float) -> float:
            # A run stops at the horizon, so past it the statistic is too high and proves nothing.
            lost = self._known and (np.abs(self._known[-1]) > region.horizon).any()
            return centre + side * (room if lost else distance)

        inside, below, step = 0.0, -critical, critical * self.error / 2
        for _ in range(FALSE_ENDS):
            while (above := excess(outside := min(inside + step, room))) < 0:
                if outside == room or outside > REACH * self.error:
                    return centre + side * room
                inside, below, step = outside, above, 1.3 * step
            # The root of the statistic is nearly linear, so interpolation converges at once.
            while outside - inside > ACCURACY * self.error:
                share = np.clip(below / (below - above), 0.05, 0.95) if np.isfinite(above) else 0.5
                middle = inside + share * (outside - inside)
                if abs(gap := excess(middle)) < ACCURACY:
                    return end(middle)
                if gap < 0:
                    inside, below = middle, gap
                else:
                    outside, above = middle, gap
            # A profile does not jump, so try again from close by. If it still does, either the
            # model's domain ends here, or the profile cannot be followed.
            self._known = [
                p for p in self._known if abs(p[self.index] - centre) < (inside + outside) / 2
            ]
            if abs(below := excess(outside)) < JUMP:
                return end(outside)
            if below > 0:
                return end(outside if np.isinf(below) else room)
            inside, step = outside, step / 2
        return centre + side * room
