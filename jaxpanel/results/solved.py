"""A solved problem, kept by a fit so that it can profile and resample it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxpanel.core.infer import Inference
from jaxpanel.core.inference.profile import End, Held, Path, Profile, solve_held
from jaxpanel.core.inference.walks import Walk, ask, follow
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.expansion import expansions
from jaxpanel.core.solvers.multistart import SAME_PARAMETER, Search
from jaxpanel.core.solvers.run import SAME_VALUE, Region
from jaxpanel.runtime.devices import Devices, chosen, placed

# Another optimum is a rival if a 5% test would not reject it.
RIVAL = 3.84
MAX_RIVALS = 3
TIED = (
    "the solver cannot hold one entry of a simplex() or a covariance_matrix() fixed. Use the "
    "bootstrap, or give that leaf as plain numbers."
)


@dataclass(frozen=True, eq=False)
class Solved:
    """The problem, its optima, and the derivatives at the best of them.

    `floors` gives the reported values below which a variance is negative. The `inference` is of
    the engine's `cov_type`, and its covariance has been multiplied by `inflation`.
    """

    problem: Problem
    found: Search
    inference: Inference
    n_units: int
    max_steps: int
    floors: Callable[[], np.ndarray | float] = lambda: -np.inf
    cov_type: str = "robust"
    inflation: float = 1.0
    devices: Devices = field(default_factory=chosen)
    _profiles: dict[int, Profile] = field(default_factory=dict)

    @property
    def pinned(self) -> Problem:
        """The problem, with one parameter held as it is for each direction that is flat."""
        theta, (lower, upper, horizon) = self.found.best.theta, self.problem.region
        pivots = np.isin(range(len(theta)), self.inference.rank.pivots)
        region = Region(np.where(pivots, theta, lower), np.where(pivots, theta, upper), horizon)
        return self.problem._replace(region=region)

    def error(self, index: int) -> float:
        """A parameter's standard error, in the solver's units."""
        return float(np.sqrt(self.inference.covariance[index, index]))

    def factor(self, index: int) -> float:
        """What makes a rise in the profiled criterion chi-square, with or without normality.

        It is N times the ratio of the variance that the criterion implies to the robust one.
        """
        ratio = self.inference.unadjusted[index, index] / self.inference.covariance[index, index]
        return float(self.n_units * self.problem.criterion.deviance * ratio)

    def unrejected(self, indices: list[int], level: float = RIVAL) -> np.ndarray:
        """The runs at the other optima that a test on one of the parameters does not reject."""
        runs, others = self.found.runs, self.found.optima[1:]
        # The last share of a simplex is reported, but the solver holds its coordinate fixed.
        moving = (index for index in filter(self.solves_for, indices) if self.error(index))
        factor = min(map(self.factor, moving), default=np.inf)
        return others[runs.value[others] - self.found.best.value < level / factor]

    def rivals(self, indices: list[int], level: float = RIVAL) -> np.ndarray:
        """The lowest of those, without the estimate's mirror images.

        In a mirror image several parameters have all changed sign and nothing else has changed,
        as with a factor's loadings. That sign is a convention, and no other answer.
        """
        others, best = self.unrejected(indices, level), self.found.best
        points = self.found.runs.theta[others]
        margin = SAME_PARAMETER * (np.abs(best.theta) + np.sqrt(best.magnitude / best.curvature))
        mirrored = (np.abs(np.abs(points) - np.abs(best.theta)) <= margin).all(axis=1)
        mirrored &= (np.abs(points - best.theta) > margin).sum(axis=1) > 1
        mirrored &= self.found.runs.value[others] <= best.value + SAME_VALUE * best.magnitude
        return others[~mirrored][:MAX_RIVALS]

    def restarts(self, indices: list[int]) -> np.ndarray:
        """The runs from which a bootstrap draw starts: the estimate's, and its rivals'.

        Optima that tie are one model under another sign, label or root. They tie in every draw
        too, so only the copy that lies nearest to the estimate may count.
        """
        runs, best = self.found.runs, self.found.best
        among = np.append(self.found.optima[0], self.unrejected(indices))
        points, values = runs.theta[among] * np.sqrt(best.curvature), runs.value[among]
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        tied = np.abs(values[:, None] - values) <= SAME_VALUE * best.magnitude
        among_copies = np.where(tied, distances[0], np.inf).argmin(axis=1) == np.arange(len(among))
        # A rival that lies nearer to a copy of the estimate has that copy's signs and labels.
        beside_estimate = np.where(tied[0], distances, np.inf).argmin(axis=1) == 0
        return among[among_copies & beside_estimate][: 1 + MAX_RIVALS]

    def path(self, index: int, run: int | None = None) -> Path:
        """The profile in a parameter, from the best optimum or from another run's."""
        best, column = self.found.best, self.inference.unadjusted[:, index]
        theta = best.theta if run is None else self.found.runs.theta[run]
        direction = column / column[index] * (run is None)
        return Path(
            self.refit,
            self.problem.region,
            theta,
            index,
            best.value,
            self.factor(index),
            float(best.magnitude),
            self.error(index),
            direction,
        )

    def solves_for(self, index: int) -> bool:
        """Whether a reported parameter is one of the solver's, and not a by-product."""
        return index < len(self.problem.region.lower)

    def direct(self, index: int) -> bool:
        """Whether a reported parameter is a multiple of the solver's. An intercept is not."""
        if not self.solves_for(index) or self.tied(index):
            return False
        return self.problem.affine is None or np.count_nonzero(self.problem.affine[index]) == 1

    def tied(self, index: int) -> bool:
        """Whether a reported parameter is an entry of a simplex or of a covariance matrix."""
        return bool(self.problem.charts.covers(index + 1)[index])

    def scale(self, index: int) -> float:
        """The factor from the solver's units to the user's."""
        return float(np.ravel(self.problem.scale)[index if np.ndim(self.problem.scale) else 0])

    def _runs(self, runs: list[Held]) -> list[End]:
        with placed(self.devices):
            return solve_held(self.problem, runs)

    def _gradients(self, thetas: list[np.ndarray]) -> np.ndarray:
        with placed(self.devices):
            points = expansions(self.problem.criterion, self.problem.summaries, len(thetas[0]))
            return np.asarray(points(np.array(thetas)).gradient)

    def refit(self, run: Held) -> Walk[End]:
        """The end of a run with some parameters held."""
        return ask(self._runs, run)

    def gradient(self, theta: np.ndarray) -> Walk[np.ndarray]:
        """That of the criterion."""
        return ask(self._gradients, theta)

    def along(self, index: int) -> Profile:
        """The intervals and tests of a parameter that is `direct`."""

        def paths(level: float) -> list[Path]:
            return [self.path(index, run) for run in [None, *self.rivals([index], level)]]

        return self._profiles.setdefault(index, Profile(paths, self.scale(index)))

    def profile(self, index: int, values: np.ndarray) -> np.ndarray:
        """The statistic at each value: the lowest along the paths from the rival optima."""
        points, region = values / self.scale(index), self.problem.region
        allowed = (points >= region.lower[index]) & (points <= region.upper[index])

        def walk(run: int | None) -> Walk[np.ndarray]:
            path, statistics = self.path(index, run), np.full(len(points), np.inf)
            for at in np.argsort(np.abs(points - path.theta[index])):
                if allowed[at]:
                    statistics[at] = yield from path.statistic(points[at])
            return statistics

        runs = [None, *self.rivals([index], 4 * RIVAL)]
        return np.min(follow(map(walk, runs)), axis=0)
