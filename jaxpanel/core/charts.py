"""The coordinates in which the solver sees a constrained leaf: a box, with closed bounds.

A logarithm or a logit would put an optimum on the edge at infinity. Each chart has as many
coordinates as its leaf has reported entries, in the same places, so names and positions hold for
both.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.shapes import Leaf
from jaxpanel.runtime.arrays import namespace

# A leading variance that is within so many standard errors of zero may reach it in a draw.
NEAR_ZERO = 4.0


def packed(size: int) -> np.ndarray:
    """The place of each entry of a symmetric matrix among those of its lower triangle."""
    row, column = np.indices((size, size))
    far, near = np.maximum(row, column), np.minimum(row, column)
    return np.asarray(far * (far + 1) // 2 + near)


@dataclass(frozen=True)
class Shares:
    """Stick-breaking: in `order`, each share takes a fraction of what is left.

    The last fraction is fixed at one.
    """

    order: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.order)

    def natural(self, own: Array) -> Array:
        """The shares."""
        left, shares = jnp.ones(()), {}
        for at in self.order[:-1]:
            shares[at], left = left * own[at], left * (1 - own[at])
        return jnp.stack([shares.get(at, left) for at in range(self.size)])

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `natural`."""
        backwards = values[list(self.order[::-1])]
        return np.asarray(backwards / backwards.cumsum())[np.argsort(self.order[::-1])]

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds."""
        return 1.0 * (np.arange(self.size) == self.order[-1]), np.ones(self.size)

    def on_edge(self, low: Leaf, high: Leaf) -> Leaf:
        """The shares that are zero or one, given the coordinates on each of their bounds."""
        order = np.array(self.order)
        empty = low[order] | (high[order].cumsum() > high[order])
        return (empty | ((~empty).sum() == 1))[np.argsort(order)]

    def exhausted(self, high: Leaf) -> Leaf:
        """Whether nothing is left for two or more shares. The solver then tries only one mix."""
        return high[np.array(self.order[:-2], int)].any()

    def cornered(self, low: Leaf) -> Leaf:
        """See `Pivots.cornered`."""
        return np.zeros(low.shape[:-1], bool)

    def suited(self, values: np.ndarray, errors: np.ndarray, start: np.ndarray) -> "Shares":
        """The chart for an estimate. Once nothing is left, the later fractions have no effect."""
        if self.size == 2 or values[self.order[-1]] > 1e-6:
            return self
        return replace(self, order=tuple(np.argsort(values, stable=True).tolist()))


@dataclass(frozen=True)
class Pivots:
    """LDL' of the variables in `order`. D takes the variances' places, and L the others."""

    order: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.order) * (len(self.order) + 1) // 2

    @property
    def _places(self) -> np.ndarray:
        return packed(len(self.order))[np.ix_(self.order, self.order)]

    def _lower(self) -> tuple[np.ndarray, ...]:
        """Where the reported entries are in a matrix whose variables are in `order`."""
        return tuple(np.argsort(self.order)[at] for at in np.tril_indices(len(self.order)))

    def natural(self, own: Array) -> Array:
        """The lower triangle of the matrix."""
        square = own[self._places]
        unit = jnp.tril(square, -1) + jnp.eye(len(square))
        return (unit * jnp.diag(square) @ unit.T)[self._lower()]

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `natural`."""
        root = np.linalg.cholesky(values[self._places])
        below = np.tril(root / np.diag(root), -1)
        return np.asarray(below + below.T + np.diag(np.diag(root) ** 2))[self._lower()]

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds."""
        pivots = np.isin(range(self.size), np.diag(self._places))
        return np.where(pivots, 0.0, -np.inf), np.full(self.size, np.inf)

    def on_edge(self, low: Leaf, high: Leaf) -> Leaf:
        """All entries of a singular matrix: the edge ties them together."""
        return low.any() & np.ones(self.size, bool)

    def cornered(self, low: Leaf) -> Leaf:
        """Whether a pivot is zero ahead of one that is not.

        The solver cannot move that variable's covariances there, so it may stop short of a minimum.
        """
        zero = low[..., np.diag(self._places)]
        return (zero[..., :-1] & ~zero[..., 1:]).any(axis=-1)

    def suited(self, values: np.ndarray, errors: np.ndarray, start: np.ndarray) -> "Pivots":
        """The chart for an estimate: the pivots that may be zero come last."""
        places = packed(len(self.order))
        variances = np.diag(places)
        if np.isnan(errors).any():
            scale = start[variances] ** -0.5
            return replace(self, order=_by_pivot(values[places] * np.outer(scale, scale)))
        ratios = values[variances] / np.where(errors > 0, errors, np.inf)[variances]
        if NEAR_ZERO > ratios[list(self.order[:-1])].min(initial=np.inf) < ratios[self.order[-1]]:
            return replace(self, order=tuple(np.argsort(-ratios, stable=True).tolist()))
        return self


def _by_pivot(matrix: np.ndarray) -> tuple[int, ...]:
    """The variables, each with the largest variance given those before it."""
    order: list[int] = []
    for _ in matrix:
        order.append(
            int(np.where(np.isin(range(len(matrix)), order), -1, np.diag(matrix)).argmax())
        )
        if (column := matrix[order[-1]])[order[-1]] > 0:
            matrix = matrix - np.outer(column, column) / column[order[-1]]
    return tuple(order)


Chart = Shares | Pivots


@dataclass(frozen=True)
class Charts:
    """The charts in a vector, each with its offset. This is a `Problem.report`."""

    placed: tuple[tuple[int, Chart], ...] = ()

    def each(self) -> list[tuple[slice, Chart]]:
        """Each chart's part of the vector, and the chart."""
        return [(slice(offset, offset + chart.size), chart) for offset, chart in self.placed]

    def __call__(self, theta: Any) -> Any:
        """The natural values."""
        for part, chart in self.each():
            theta = jnp.asarray(theta).at[part].set(chart.natural(theta[part]))
        return theta

    def covers(self, size: int, kind: type = object) -> np.ndarray:
        """Which of so many entries are not the solver's own, but in a chart of that kind."""
        covered = np.zeros(size, bool)
        for part, chart in self.each():
            covered[part] = isinstance(chart, kind)
        return covered

    def on_edge(self, theta: Leaf, lower: Leaf, upper: Leaf) -> Leaf:
        """The natural values that are on a bound, and not fixed."""
        xp = namespace(theta, lower, upper)
        low = (theta <= lower) & (lower < upper)
        high = (theta >= upper) & (lower < upper)
        touching = low | high
        for part, chart in self.each():
            own = chart.on_edge(low[part], high[part])
            touching = xp.concatenate([touching[: part.start], own, touching[part.stop :]])
        return touching

    def cornered(self, thetas: Leaf, lower: Leaf) -> Leaf:
        """Whether a point, or each row, lies where a chart hides a way down."""
        found = np.zeros(thetas.shape[:-1], bool)
        for part, chart in self.each():
            found = found | chart.cornered(thetas[..., part] <= lower[part])
        return found

    def singular(self, theta: Leaf, lower: Leaf, upper: Leaf) -> Leaf:
        """Whether a point is `cornered` or `exhausted`, so that only another chart can judge it."""
        found = self.cornered(theta, lower)
        for part, chart in self.each():
            if isinstance(chart, Shares):
                found = found | chart.exhausted(theta[part] >= upper[part])
        return found
