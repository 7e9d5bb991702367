"""The covariance of an ARMA process.

With m = max(p, q), the process is the response to its shocks from the first period on, plus what
its past carries into the first m periods. From there, that follows the autoregression alone. The
start, stationary or free, is the covariance of what is carried in.
"""

from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np

from jaxpanel.core.linalg import unvech
from jaxpanel.runtime.arrays import namespace
from jaxpanel.structures.calendar import Calendar
from jaxpanel.structures.nodes import Block
from jaxpanel.structures.parameters import Parameter, taken

# A stationary variance is infinite at a unit root.
LARGEST_ROOT = 0.999
AR_GUESSES, MA_GUESSES = (0.5, 0.2, 0.75, 0.9, -0.4), (0.2, -0.3)
NO_LAGS = np.zeros(0)


def _continued(ar: Any, order: int, size: int) -> Any:
    """Row t gives y[t] from the first `order` values, if no shock arrives."""
    xp = namespace(ar)
    last = np.eye(order)[-1:].T
    step = np.eye(order, k=1) + last * (ar @ np.eye(order)[::-1][: len(ar)])
    rows = np.eye(order)[:1]
    while len(rows) < size:
        rows = xp.concatenate([rows, rows @ step])
        step = step @ step
    return rows[:size]


def _lagged(values: Any, rows: np.ndarray, columns: int) -> Any:
    """The matrix of `values[row - column]`, and zero where the column is the larger."""
    lags = np.subtract.outer(rows, np.arange(columns))
    return taken(values, np.maximum(lags, 0)) * (lags >= 0)


def _stationary(ar: Any, moving: Any, response: Any, order: int) -> Any:
    """The covariance of `order` periods for shocks of variance one, by Yule and Walker.

    ``γ[k] - Σ ar[j] γ[|k - j|] = Σ moving[j] response[j - k]``.
    """
    xp, lags = namespace(ar, moving), np.arange(order + 1)
    picks = np.abs(np.subtract.outer(lags, lags[1 : len(ar) + 1]))[:, None] == lags[:, None]
    right = moving @ _lagged(response, np.arange(len(moving)), order + 1)
    if order == len(ar) == 1:  # The usual case compiles faster in closed form.
        return ((right[0] + ar * right[1]) / (1 - ar**2))[:, None]
    gamma = xp.linalg.solve(np.eye(order + 1) - (picks * 1.0) @ ar, right) if len(ar) else right
    return taken(gamma, np.abs(np.subtract.outer(lags[:-1], lags[:-1])))


def _if_stable(values: Any, coefficients: Any) -> Any:
    """The values if 1 + c[0] z + c[1] z² + ... has no root inside the unit circle, or else NaN.

    A solver rejects a step to NaN. For a single coefficient, its bounds do this.
    """
    if len(coefficients) < 2:
        return values
    xp, stable = namespace(coefficients), True
    while len(coefficients):
        rest, last = coefficients[:-1], coefficients[-1]
        stable = stable & (abs(last) < 1)
        coefficients = (rest - last * rest[::-1]) / xp.where(stable, 1 - last**2, 1.0)
    return values * xp.where(stable, 1.0, np.nan)


@dataclass(frozen=True)
class Arma(Block):
    """``y[t] = Σ ar[j] y[t-j] + shock[t] + Σ ma[j] shock[t-j]``."""

    p: int
    q: int
    free: bool

    def _lags(
        self, calendar: Calendar, key: str, count: int, guesses: tuple[float, ...], root: float
    ) -> list[Parameter]:
        """Coefficients, within the bounds that follow from that on their roots."""
        lags = range(1, count + 1)
        limits = np.array([comb(count, lag) * root**lag for lag in lags])
        starts = np.outer(guesses, 0.1 ** np.arange(count))
        entries = list(map(str, lags)) if count > 1 else [""]
        lower = -limits
        if key == "ar" and count == 1 and len(calendar.offsets) > 1:
            # The guesses are correlations between the nearest waves.
            starts = np.sign(starts) * np.abs(starts) ** (1 / np.diff(calendar.offsets).min())
            if not (calendar.offsets % 2).any():  # At even lags, both signs are the same model.
                lower = np.zeros(1)
                starts = np.abs(starts)
        own = Parameter(
            f"{self.name}.{key}", calendar, list(starts), lower, limits, entries=entries
        )
        return [own] if count else []

    def _initial(self, calendar: Calendar, order: int) -> Parameter:
        """The first values' covariance, as a triangle. Its guess exceeds the shocks' part."""
        pairs = list(zip(*np.tril_indices(order), strict=True))
        own = np.array([row == column for row, column in pairs])
        return self.variance(
            calendar,
            "initial",
            guesses=[2.0 * order**2 * own],
            lower=np.where(own, 0.0, -np.inf),
            entries=[f"{row},{column}" for row, column in pairs] if order > 1 else [""],
        )

    def parameters(self, calendar: Calendar) -> list[Parameter]:
        """The coefficients, the shocks' variance, and any free start."""
        order = max(self.p, self.q)
        return [
            *self._lags(calendar, "ar", self.p, AR_GUESSES, np.inf if self.free else LARGEST_ROOT),
            *self._lags(calendar, "ma", self.q, MA_GUESSES, 1.0),
            self.shocks(calendar, order if self.free else -np.inf),
            *([self._initial(calendar, order)] if self.free else []),
        ]

    def covariance(
        self, age: np.ndarray, variance: Any, ar: Any = NO_LAGS, ma: Any = NO_LAGS, initial: Any = 0
    ) -> Any:
        """A free start is at age zero. A period without a wave has the next wave's variance."""
        order = max(self.p, self.q)
        age = age if self.free else age - age[0]
        size = max(age[-1], order) + 1
        rows = np.maximum(age, 0)
        variance = taken(variance, np.minimum(np.searchsorted(age, np.arange(size)), len(age) - 1))

        moving = namespace(ma).concatenate([np.ones(1), ma])
        onward = _continued(ar, order, size + order - 1)
        response = onward[order - 1 :, -1]
        if self.q:
            response = _lagged(response, np.arange(size), len(moving)) @ moving
        responses = _lagged(response, np.arange(size), size)
        first = responses[:order]
        if self.free:
            start = taken(initial, unvech(np.arange(len(initial))))
            carried = start - (first * variance) @ first.T
        else:
            carried = variance[0] * (_stationary(ar, moving, response, order) - first @ first.T)
            carried = _if_stable(carried, -ar)
        shown = taken(responses, rows)
        onward = taken(onward, rows)
        return _if_stable((shown * variance) @ shown.T + onward @ carried @ onward.T, ma)
