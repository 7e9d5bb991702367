"""Leaves of a start that are constrained."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxpanel.core.charts import Chart, Pivots, Shares
from jaxpanel.errors import ModelError

# Shares may miss a sum of one by so much, as when they are rounded.
ROUNDED = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class Constrained:
    """A start `value`, which stays between zero and `upper` or else within a `chart`."""

    kind: str
    value: np.ndarray
    upper: float = np.inf
    chart: Chart | None = None

    @property
    def symmetric(self) -> bool:
        """Whether only the lower triangle is reported."""
        return isinstance(self.chart, Pivots)

    @property
    def entries(self) -> np.ndarray:
        """The reported values, as a vector."""
        return (
            self.value[np.tril_indices(len(self.value))] if self.symmetric else self.value.ravel()
        )

    def coordinates(self) -> np.ndarray:
        """The solver's values."""
        return self.entries if self.chart is None else self.chart.coordinates(self.entries)

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Their lower and upper bounds."""
        size = self.value.size
        return self.chart.box() if self.chart else (np.zeros(size), np.full(size, self.upper))

    def __repr__(self) -> str:
        return f"{self.kind}({self.value.tolist()})"


def _numbers(kind: str, value: object) -> np.ndarray:
    try:
        numbers = np.array(value)
    except (TypeError, ValueError):
        numbers = np.array(None)
    if numbers.dtype.kind not in "iuf" or not numbers.size or not np.isfinite(numbers).all():
        raise ModelError(f"{kind}() takes finite numbers as the start, not {value!r}.")
    return numbers.astype(float)


def positive(value: ArrayLike) -> Constrained:
    """A leaf of `start`, a number or an array, that does not fall below zero.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> start = {"effect": jp.positive(0.5), "noise": jp.positive([1.0, 1.0, 1.0])}
    """
    numbers = _numbers("positive", value)
    if (numbers <= 0).any():
        raise ModelError(f"positive() needs a start above zero, not {value!r}.")
    return Constrained("positive", numbers)


def unit_interval(value: ArrayLike) -> Constrained:
    """A leaf of `start`, a number or an array, that stays between zero and one."""
    numbers = _numbers("unit_interval", value)
    if ((numbers <= 0) | (numbers >= 1)).any():
        raise ModelError(f"unit_interval() needs a start above 0 and below 1, not {value!r}.")
    return Constrained("unit_interval", numbers, 1.0)


def simplex(values: ArrayLike) -> Constrained:
    """A leaf of `start`: a vector of shares, which are not negative and add up to one.

    Every share is reported. The start's are divided by their sum, so they may be rounded.
    """
    shares = _numbers("simplex", values)
    if shares.ndim != 1 or len(shares) < 2 or shares.min() <= 0 or abs(shares.sum() - 1) > ROUNDED:
        raise ModelError(
            f"simplex() needs two or more shares above zero that add up to one, not {values!r}."
        )
    order = tuple(np.argsort(shares, stable=True).tolist())
    return Constrained("simplex", shares / shares.sum(), chart=Shares(order))


def covariance_matrix(matrix: ArrayLike) -> Constrained:
    """A leaf of `start`: a symmetric matrix that stays positive semidefinite.

    Your function gets the whole matrix. Its lower triangle is reported, as in ``growth[1,0]``.
    """
    square = _numbers("covariance_matrix", matrix)
    if square.ndim != 2 or square.shape != square.T.shape:
        raise ModelError(
            f"covariance_matrix() needs a square matrix, not the shape {square.shape}."
        )
    if (np.diag(square) > 0).all():
        scaled = square / np.sqrt(np.outer(np.diag(square), np.diag(square)))
        if np.abs(scaled - scaled.T).max() < 1e-8 and np.linalg.eigvalsh(scaled)[0] > 1e-10:
            return Constrained("covariance_matrix", square, chart=Pivots(tuple(range(len(square)))))
    raise ModelError(
        "covariance_matrix() needs a start that is symmetric and positive definite, such as a "
        f"diagonal matrix, not {square.tolist()}."
    )
