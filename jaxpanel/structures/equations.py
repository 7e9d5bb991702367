"""The covariances of the simple blocks. `age` has a group's age in each period."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpanel.errors import ModelError
from jaxpanel.structures.calendar import Calendar
from jaxpanel.structures.nodes import Block
from jaxpanel.structures.parameters import FactorLoadings, Parameter

# A factor's guess divides by its first loading, which is kept above this share of its largest.
LEAST_PIVOT = 0.05


@dataclass(frozen=True)
class Permanent(Block):
    """``y[t] = effect``."""

    timed = False

    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """The effect's variance."""
        return [self.variance(calendar)]

    def covariance(self, age: np.ndarray, variance: Any) -> Any:
        """The same for all pairs of periods."""
        return variance * np.ones((len(age), len(age)))


@dataclass(frozen=True)
class Growth(Block):
    """``y[t] = slope * age[t]``."""

    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """The slope's variance."""
        return [self.variance(calendar)]

    def covariance(self, age: np.ndarray, variance: Any) -> Any:
        """The variance grows with the square of age."""
        return variance * np.outer(age, age)


@dataclass(frozen=True)
class Profile(Block):
    """``y[t] = level + slope * age[t]``."""

    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """The variances of the level and the slope, and their covariance."""
        oldest = max(calendar.ages or [0]) + calendar.offsets[-1] + 1
        return [
            self.variance(calendar, "level"),
            self.variance(calendar, "covariance", guesses=[0.0], lower=-np.inf),
            self.variance(calendar, "slope", guesses=[0.5 / oldest**2]),
        ]

    def covariance(self, age: np.ndarray, level: Any, covariance: Any, slope: Any) -> Any:
        """A quadratic in the two ages."""
        return level + covariance * np.add.outer(age, age) + slope * np.outer(age, age)


@dataclass(frozen=True)
class RandomWalk(Block):
    """``y[t] = y[t-1] + shock[t]``, and zero at age zero."""

    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """The shocks' variance."""
        return [self.shocks(calendar, first_age=1)]

    def covariance(self, age: np.ndarray, variance: Any) -> Any:
        """Two periods share the shocks up to the earlier one."""
        shocks = np.diff(np.maximum(age, 0), prepend=0)  # A wave has all since the one before.
        so_far = np.tri(len(age))
        return (so_far * shocks * variance) @ so_far.T


@dataclass(frozen=True)
class Noise(Block):
    """``y[t] = shock[t]``."""

    timed = False

    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """The shocks' variance."""
        return [self.shocks(calendar)]

    def covariance(self, age: np.ndarray, variance: Any) -> Any:
        """No two periods share anything."""
        return variance * np.eye(len(age))


@dataclass(frozen=True)
class Factors(Block):
    """``y[t] = loading[1, t] * factor[1] + ... + loading[count, t] * factor[count]``."""

    count: int

    timed = False

    def _principal(self, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
        """The variances and the loadings of the data's principal components, as normalised."""
        if calendar.covariance is None:
            return np.ones(self.count), np.ones((self.count, len(calendar.periods)))
        values, vectors = np.linalg.eigh(calendar.covariance)
        rows = np.linalg.qr((vectors * np.sqrt(np.abs(values))).T[-self.count :], "r")
        least = LEAST_PIVOT * np.abs(rows).max(axis=1)
        pivots = np.copysign(np.maximum(np.abs(np.diag(rows)), least), np.diag(rows))
        return pivots**2, rows / pivots[:, None]

    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """The factors' variances, and their loadings."""
        if self.count >= (size := len(calendar.periods)):
            raise ModelError(f"{self.count} factors need more than {size} periods. Use fewer.")
        variances, loadings = self._principal(calendar)
        entries = [str(j + 1) for j in range(self.count)] if self.count > 1 else [""]
        key = f"{self.name}.loading"
        return [
            self.variance(calendar, guesses=[variances], entries=entries),
            FactorLoadings(key, calendar, [loadings.ravel()], -np.inf, count=self.count),
        ]

    def covariance(self, age: np.ndarray, variance: Any, loading: Any) -> Any:
        """The factors are uncorrelated."""
        loading = loading.reshape(self.count, len(age))
        return (loading.T * variance) @ loading
