"""Gaussian panels with given covariances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpanel.data.panel import Panel
from jaxpanel.data.waves import Waves
from jaxpanel.structures.calendar import Calendar

ROUNDING = 1e-9


def is_covariance(matrix: np.ndarray) -> bool:
    """Whether a symmetric matrix is positive semidefinite, but for rounding."""
    if not np.isfinite(matrix).all():
        return False
    return bool(np.linalg.eigvalsh(matrix)[0] >= -ROUNDING * np.abs(matrix).max())


@dataclass(frozen=True, eq=False)
class Design:
    """A design for `monte_carlo`. Each group has the covariance of its own periods."""

    calendar: Calendar
    waves: Waves
    covariances: Sequence[np.ndarray]
    n_units: int
    truth: pd.Series

    def __call__(self, seed: int = 0) -> Panel:
        """Draw a panel of ``y``, with the ids ``unit`` and ``period``, and any ``group``."""
        rng = np.random.default_rng(seed)
        periods = self.waves.times.sort_values()
        groups = self.calendar.groups
        seen = self.calendar.seen
        group = np.arange(self.n_units) % len(seen)
        y = rng.normal(size=(self.n_units, len(periods)))
        for number, covariance in enumerate(self.covariances):
            values, vectors = np.linalg.eigh(covariance)
            own = np.ix_(group == number, seen[number])
            y[own] = y[own] @ (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        unit, at = np.nonzero(seen[group])
        frame = pd.DataFrame({"unit": unit + 1, "period": periods[at], "y": y[unit, at]})
        if groups is not None:
            labels = pd.Index(groups)
            if not labels.is_monotonic_increasing:
                labels = pd.CategoricalIndex(labels, labels, ordered=True)
            frame["group"] = labels[group[unit]]
        return Panel(frame, unit="unit", time="period", step=self.waves.step)
