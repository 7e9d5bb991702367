"""Tests and intervals from the criterion, for any functions of the parameters of one or more fits.

The statistic is the rise in the criterion when the model is fitted under the restrictions, times
the ratio of two Wald statistics: with the robust variance, and with the variance that the
criterion's curvature implies. For a quadratic criterion that is the robust Wald statistic. So it is
chi-square in large samples, whatever the distribution and however many the restrictions are. The
ratio takes the restrictions' derivatives where they hold, so it does not matter how they are
written: b / (1 - g) = 0 has the test of b = 0.

The solver holds parameters at given values, and knows no other restrictions. So a small outer
search moves the few parameters that the restrictions involve, and the solver finds the others.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxpanel.core.inference.profile import End, Held, Path, Profile
from jaxpanel.core.inference.walks import Walk, follow, together
from jaxpanel.core.solvers.run import Region
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.solved import Solved
from jaxpanel.runtime.devices import placed

# The levels of the stars. At these a p-value is sure to agree with the interval.
LEVELS = (0.95, 0.99, 0.9)
# The accuracy of the outer search, of the solver's runs within it, and of the restrictions, in
# units of the statistic and of standard errors.
OUTER, INNER, MET = 2e-5, 1e-8, 1e-4
OUTER_STEPS = 40

# A function that returns its values and their Jacobian.
Linearised = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Part(NamedTuple):
    """A solved problem, and the position of its first parameter among a surface's coordinates."""

    solved: Solved
    offset: int

    @property
    def places(self) -> np.ndarray:
        """The positions of all its parameters."""
        return self.offset + np.arange(len(self.solved.problem.region.lower))


def _root(covariance: np.ndarray) -> np.ndarray:
    """A square root that allows for any units, a singular matrix, and values without a variance."""
    covariance = np.nan_to_num(covariance)
    errors = np.sqrt(np.abs(np.diag(covariance)))
    units = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    return errors[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


@dataclass(frozen=True, eq=False)
class Surface:
    """The sum of some criteria, and the estimates as a function of their parameters.

    Attributes
    ----------
    centre, parts
        The coordinates at the estimate. Those that belong to no part are standard normal, and add
        their squares to the sum. They stand for estimates that need no profile.
    inner, covariance
        The fit's estimates as a function of the coordinates, and their robust covariance.
    direct
        Gives the profiles of those estimates that have one of their own, by position.
    outer
        The functions that have been applied to the estimates since.
    """

    centre: np.ndarray
    parts: tuple[Part, ...]
    inner: Linearised
    covariance: np.ndarray
    direct: Mapping[int, Callable[[], Profile]] = field(default_factory=dict)
    outer: tuple[Linearised, ...] = ()
    _profiles: dict[bytes, Profile] = field(default_factory=dict, init=False)

    @classmethod
    def normal(cls, values: np.ndarray, covariance: np.ndarray) -> "Surface":
        """That of estimates whose Wald test holds."""
        root = _root(covariance)
        centre = np.zeros(len(values))
        return cls(centre, (), lambda point: (values + root @ point, root), covariance)

    @classmethod
    def of(cls, solved: Solved, estimates: Estimates) -> "Surface":
        """That of an estimator's own fit."""
        if solved.problem.criterion.quadratic:
            return cls.normal(estimates.values, estimates.covariance)
        theta, following = solved.found.best.theta, solved.inference.following
        # A by-product, such as an intercept, follows the parameters and has noise of its own.
        net = np.hstack([-following, np.eye(len(following))])
        noise = _root(net @ solved.inference.covariance @ net.T)
        moves = np.block([[np.eye(len(theta)), 0 * following.T], [following, noise]])

        def quantities(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            with placed(solved.devices):
                (values,), (jacobian,) = solved.problem.reported(point[None, : len(theta)])
            jacobian = jacobian @ moves
            return values + jacobian[:, len(theta) :] @ point[len(theta) :], jacobian

        direct = {
            index: partial(solved.along, index)
            for index in filter(solved.direct, range(len(estimates.names)))
            if abs(theta[index] * solved.scale(index) - estimates.values[index])
            <= 1e-12 * abs(estimates.values[index])
        }
        centre = np.pad(theta, (0, len(following)))
        return cls(centre, (Part(solved, 0),), quantities, estimates.covariance, direct)

    @classmethod
    def joined(cls, surfaces: Sequence["Surface"], covariance: np.ndarray) -> "Surface":
        """The sum of several, with their estimates one after another."""
        offsets = np.cumsum([0, *(len(each.centre) for each in surfaces)])
        parts: list[Part] = []
        direct: dict[int, Callable[[], Profile]] = {}
        count = 0
        for each, offset in zip(surfaces, offsets, strict=False):
            parts += [Part(part.solved, part.offset + offset) for part in each.parts]
            direct |= {count + index: profile for index, profile in each.direct.items()}
            count += len(each.quantities(each.centre)[0])

        def quantities(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            pairs = zip(surfaces, np.split(point, offsets[1:-1]), strict=True)
            values, jacobians = zip(*(each.quantities(own) for each, own in pairs), strict=True)
            return np.concatenate(values), block_diag(*jacobians)

        centre = np.concatenate([each.centre for each in surfaces])
        return cls(centre, tuple(parts), quantities, covariance, direct)

    def then(self, function: Linearised) -> "Surface":
        """That of a function of the estimates."""
        return replace(self, direct={}, outer=(*self.outer, function))

    def only(self, indices: list[int], estimates: Estimates) -> "Surface":
        """That of some of the estimates, which keep their profiles."""
        rows = np.eye(len(estimates.names))[indices]
        direct = {at: partial(self._profile, row, estimates) for at, row in enumerate(rows)}
        return replace(self.then(lambda values: (values[indices], rows)), direct=direct)

    def applied(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `outer` functions of the fit's estimates, and their Jacobian."""
        jacobian = np.eye(len(values))
        for function in self.outer:
            values, slopes = function(values)
            jacobian = slopes @ jacobian
        return values, jacobian

    def quantities(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their values at a point, and their Jacobian in the coordinates."""
        inner, slopes = self.inner(point)
        values, jacobian = self.applied(inner)
        return values, jacobian @ slopes

    def _profile(self, row: np.ndarray, estimates: Estimates) -> Profile:
        """Along one combination of the estimates."""
        index, *others = np.flatnonzero(row).tolist()
        if not others and row[index] == 1 and index in self.direct:
            return self.direct[index]()
        if row.tobytes() not in self._profiles:
            line = _Line(self, row[None], estimates, np.zeros(1), np.ones(1))
            self._profiles[row.tobytes()] = Profile(line.paths)
        return self._profiles[row.tobytes()]

    def _for_each(
        self, indices: list[int], estimates: Estimates, *tasks: Callable[[Profile], Walk[float]]
    ) -> np.ndarray:
        """Each task's result for each of some estimates."""
        profiles = [self._profile(row, estimates) for row in np.eye(len(estimates.names))[indices]]
        results = follow(task(profile) for task in tasks for profile in profiles)
        return np.reshape(results, (len(tasks), len(indices)))

    def intervals(self, indices: list[int], level: float, estimates: Estimates) -> np.ndarray:
        """The lower and upper limits of some of the estimates."""
        critical = estimates.reference.critical(level)
        if not self.parts:
            margins = critical * np.outer([-1, 1], estimates.std_errors)
            return (estimates.values + margins)[:, indices]
        ends = (partial(Profile.end, critical=critical, side=side) for side in (-1, 1))
        return self._for_each(indices, estimates, *ends)

    def pvalues(self, indices: list[int], estimates: Estimates) -> np.ndarray:
        """Those of each of some estimates being zero."""
        if not self.parts:
            return estimates.reference.pvalues(estimates.values / estimates.std_errors)[indices]
        criticals = list(map(estimates.reference.critical, LEVELS))
        task = partial(Profile.statistic, value=0.0, criticals=criticals)
        return estimates.reference.pvalues(np.sqrt(self._for_each(indices, estimates, task)[0]))

    def test(
        self, null: str, matrix: np.ndarray, targets: np.ndarray, estimates: Estimates
    ) -> TestResult:
        """Test restrictions for which Wald's test is available."""
        criticals = list(map(estimates.reference.critical, LEVELS))
        gap = targets - matrix @ estimates.values
        if not self.parts or not gap.any():
            return estimates.wald(null, matrix, targets)
        if len(matrix) == 1:
            first = matrix[matrix != 0][0]
            profile = self._profile(matrix[0] / first + 0.0, estimates)
            (stat,) = follow([profile.statistic(targets[0] / first, criticals)])
        else:
            line = _Line(self, matrix, estimates, targets - gap, gap)
            (stat,) = follow([Profile(line.paths).lowest(1.0, np.inf)])
        if np.isinf(stat):  # The model cannot have these values.
            return TestResult(null, stat, len(matrix), 0.0)
        return estimates.reference.test(null, stat, len(matrix))


class _Line:
    """The surface under the restrictions `matrix @ estimates = origin + t * direction`.

    Its paths have t as a further, last coordinate, and hold that.
    """

    def __init__(
        self,
        surface: Surface,
        matrix: np.ndarray,
        estimates: Estimates,
        origin: np.ndarray,
        direction: np.ndarray,
    ) -> None:
        self.surface, self.matrix, self.origin, self.direction = surface, matrix, origin, direction
        self.used = matrix.any(axis=0)
        jacobian = self._restricted(surface.centre)[1]
        self.involved = np.asarray(jacobian.any(axis=0))
        self.region = Region.unbounded(len(surface.centre) + 1)
        # The variance that the curvature implies, with each criterion on the scale of a chi-square.
        implied, self.normal = np.eye(len(surface.centre)), np.ones(len(surface.centre), bool)
        self.weights: dict[Part, float] = {}
        for part in surface.parts:
            solved, places = part.solved, part.places
            self.normal[places] = False
            for whole, own in zip(self.region, solved.problem.region, strict=True):
                whole[places] = own
            implied[places, places] = 0.0
            if moving := self._moving(part):
                self.weights[part] = float(np.mean(list(map(solved.factor, moving))))
                size = solved.n_units * solved.problem.criterion.deviance / self.weights[part]
                unadjusted = solved.inference.unadjusted[: len(places), : len(places)]
                implied[np.ix_(places, places)] = size * unadjusted
        self.moving = np.flatnonzero(self.involved & (np.diag(implied) > 0))
        self.root = _root(implied[np.ix_(self.moving, self.moving)])
        robust = matrix @ np.nan_to_num(estimates.covariance) @ matrix.T
        self.errors = np.sqrt(np.diag(robust))
        self.error = (direction @ np.linalg.solve(robust, direction)) ** -0.5
        pull = np.linalg.solve(jacobian @ implied @ jacobian.T, direction)
        self.tangent = np.append(implied @ jacobian.T @ pull, 1.0)
        slopes = surface.inner(surface.centre)[1]
        self.variances = np.nan_to_num(surface.covariance), slopes @ implied @ slopes.T

    def _factor(self, point: np.ndarray) -> float:
        """The robust Wald statistic over the curvature's, with the derivatives at a point."""
        jacobian = self.surface.applied(self.surface.inner(point)[0])[1]
        rows = self.matrix[:, self.used] @ jacobian[self.used] / self.errors[:, None]
        gap = self.direction / self.errors
        robust, implied = (gap @ np.linalg.pinv(rows @ v @ rows.T) @ gap for v in self.variances)
        # Where the restrictions are flat, they have no Wald statistic.
        return float(robust / implied) if implied > 0 else self._factor(self.surface.centre)

    def _moving(self, part: Part) -> list[int]:
        """Those of a part's parameters that the restrictions involve, and that have a variance."""
        involved = np.flatnonzero(self.involved[part.places]).tolist()
        return [index for index in involved if part.solved.error(index) > 0]

    def _restricted(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobian = self.surface.quantities(point)
        # Other quantities may be undefined here.
        matrix = self.matrix[:, self.used]
        return matrix @ values[self.used] - self.origin, matrix @ jacobian[self.used]

    def paths(self, level: float) -> list[Path]:
        """From the estimate, and from each part's other optima that are not rejected."""
        points = [self.surface.centre]
        for part in self.weights:
            for run in part.solved.rivals(self._moving(part), level):
                points.append(self.surface.centre.copy())
                points[-1][part.places] = part.solved.found.runs.theta[run]
        paths: list[Path] = []
        for point in points:
            along = self._restricted(point)[0] / self.errors**2 @ self.direction
            theta = np.append(point, along / (self.direction / self.errors**2 @ self.direction))
            tangent = self.tangent * (not paths)
            along_t = self._minimise, self.region, theta, len(point)
            paths.append(Path(*along_t, 0.0, 1.0, 1.0, self.error, tangent))
        return paths

    def _rise(self, start: np.ndarray) -> Walk[End]:
        """Solve for the parameters that are not involved. Gives the point, and the rise there."""
        refits = []
        for part, weight in self.weights.items():
            held = np.flatnonzero(self.involved[part.places])
            tolerance = INNER / (weight * float(part.solved.found.best.magnitude))
            refits.append(part.solved.refit(Held(start[part.places], held, tolerance)))
        ends = yield from together(refits)
        point = start.copy()
        rise = float((start[self.normal] ** 2).sum())
        for (part, weight), (theta, value) in zip(self.weights.items(), ends, strict=True):
            point[part.places] = theta
            rise += weight * (value - part.solved.found.best.value)
        return point, rise

    def _slope(self, point: np.ndarray) -> Walk[np.ndarray]:
        """That of the rise. The other parameters are at their best, so their moves add nothing."""
        asked = (part.solved.gradient(point[part.places]) for part in self.weights)
        gradients = yield from together(asked)
        slope = 2 * point * self.normal
        for (part, weight), gradient in zip(self.weights.items(), gradients, strict=True):
            slope[part.places] = weight * gradient
        return np.nan_to_num(self.root.T @ slope[self.moving])

    def _moved(self, point: np.ndarray, step: np.ndarray) -> np.ndarray:
        """A step is in coordinates in which the rise is nearly a sum of squares."""
        moving = self.moving
        moved = point.copy()
        moved[moving] += self.root @ step
        moved[moving] = moved[moving].clip(self.region.lower[moving], self.region.upper[moving])
        return moved

    def _step(
        self, point: np.ndarray, t: float, slope: np.ndarray, bend: np.ndarray
    ) -> np.ndarray | None:
        """The step that meets the restrictions and is lowest on a quadratic, if there is one.

        It needs no run of the solver.
        """
        from scipy.optimize import minimize  # It is slow to import.

        moving = self.moving
        lower, upper = (limit[moving] for limit in self.region[:2])

        @cache
        def unmet(*step: float) -> tuple[np.ndarray, np.ndarray]:
            values, jacobian = self._restricted(self._moved(point, np.array(step)))
            gaps = values - t * self.direction
            return gaps / self.errors, jacobian[:, moving] @ self.root / self.errors[:, None]

        room = np.append(point[moving] - lower, upper - point[moving])
        bounded = np.isfinite(room)
        sides = np.vstack([self.root, -self.root])[bounded]
        constraints = [
            {"type": "eq", "fun": lambda s: unmet(*s)[0], "jac": lambda s: unmet(*s)[1]},
            {"type": "ineq", "fun": lambda s: room[bounded] + sides @ s, "jac": lambda _: sides},
        ]
        step = minimize(
            lambda s: s @ (slope + bend @ s / 2) / 2,
            np.zeros(len(moving)),
            jac=lambda s: (slope + bend @ s) / 2,
            method="SLSQP",
            constraints=constraints[: 1 + bounded.any()],
            options={"ftol": OUTER / 10, "maxiter": OUTER_STEPS},
        ).x
        return step if np.abs(unmet(*step)[0]).max() < MET else None

    def _descend(self, point: np.ndarray, rise: float, t: float) -> Walk[End]:
        """A quasi-Newton search among the points that meet the restrictions."""
        slope = yield from self._slope(point)
        bend = 2 * np.eye(len(slope))
        damping = 1.0
        for _ in range(OUTER_STEPS):
            step = self._step(point, t, slope, damping * bend)
            if step is None or -damping * step @ slope < 2 * OUTER:
                break
            trial, height = yield from self._rise(self._moved(point, step))
            if not height < rise:
                damping *= 4
                continue
            new_slope = yield from self._slope(trial)
            bend = _updated(bend, step, new_slope - slope)
            point, rise, slope = trial, height, new_slope
            damping = max(damping / 4, 1.0)
        return point, rise

    def _minimise(self, run: Held) -> Walk[End]:
        """The lowest point that meets the restrictions, and its statistic; NaN if there is none."""
        start, t = run.start[:-1], run.start[-1]
        size = len(self.moving)
        nearest = self._step(start, t, np.zeros(size), 2 * np.eye(size))
        if nearest is None:
            return run.start, np.nan
        point, rise = yield from self._rise(self._moved(start, nearest))
        if not np.isfinite(rise):
            return run.start, np.nan
        if size > len(self.matrix):
            point, rise = yield from self._descend(point, rise, t)
        return np.append(point, t), rise * self._factor(point)


def _updated(bend: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS, from the `change` in the slope. Powell's damping keeps the matrix positive definite."""
    expected = bend @ step
    if step @ change < 0.2 * step @ expected:
        share = 0.8 * step @ expected / (step @ (expected - change))
        change = share * change + (1 - share) * expected
    lost = np.outer(expected, expected) / (step @ expected)
    return bend - lost + np.outer(change, change) / (step @ change)
