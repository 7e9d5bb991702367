"""Statistics of a block of units, which merge into those of all units.

Plain arrays merge by adding, so masks by "or".
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpanel.runtime.trees import PyTree


class Spread(NamedTuple):
    """The number of values, their mean, and their variance with that number as divisor."""

    count: Any
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Spread":
        """Along the first axis, without NaN. An entry with no values has zeros."""
        count, sums = np.full(values.shape[1:], len(values)), values.sum(axis=0)
        if gaps := np.isnan(sums).any():
            seen = ~np.isnan(values)
            count, sums = seen.sum(axis=0), np.where(seen, values, 0.0).sum(axis=0)
        mean = sums / np.maximum(count, 1)
        deviations = np.where(seen, values - mean, 0.0) if gaps else values - mean
        squares = np.einsum("i...,i...->...", deviations, deviations)
        return cls(count, mean, squares / np.maximum(count, 1))

    def pooled(self) -> "Spread":
        """That of all values along the next axis too."""
        count = self.count.sum(axis=0)
        shares = self.count / np.maximum(count, 1)
        mean = (shares * self.mean).sum(axis=0)
        return Spread(count, mean, (shares * (self.variance + (self.mean - mean) ** 2)).sum(axis=0))


class Covariance(NamedTuple):
    """The same for complete rows, with their covariance matrix."""

    count: Any
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "Covariance":
        """From (rows, columns)."""
        mean = np.ones(len(rows)) @ rows / max(len(rows), 1)
        centred = rows - mean
        return cls(len(rows), mean, centred.T @ centred / max(len(rows), 1))


class Extremes(NamedTuple):
    """The least and the greatest value; NaN if there is none."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, axis: int = 0) -> "Extremes":
        """Along one axis, without NaN."""
        return cls(*(each.reduce(values, axis, initial=np.nan) for each in (np.fmin, np.fmax)))


class Distinct(NamedTuple):
    """Sorted, distinct values."""

    values: np.ndarray


def merge(one: PyTree, other: PyTree) -> PyTree:
    """The statistics of two sets of units together. They may be nested in tuples and lists."""
    if isinstance(one, Spread | Covariance):
        # Through the gap between the means, so that a large mean costs no digits.
        count, gap = one.count + other.count, other.mean - one.mean
        share = other.count / np.maximum(count, 1)
        between = np.outer(gap, gap) if isinstance(one, Covariance) else gap**2
        variance = (1 - share) * (one.variance + share * between) + share * other.variance
        return type(one)(count, one.mean + share * gap, variance)
    if isinstance(one, Extremes):
        return Extremes(np.fmin(one.low, other.low), np.fmax(one.high, other.high))
    if isinstance(one, Distinct):
        return Distinct(np.union1d(one.values, other.values))
    if isinstance(one, tuple | list):
        return [merge(*pair) for pair in zip(one, other, strict=True)]
    return np.add(one, other)
