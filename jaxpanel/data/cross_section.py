"""A table of independent rows, seen as a panel with one period."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxpanel.data.columns import as_pandas
from jaxpanel.data.panel import Grid
from jaxpanel.data.tables import as_table
from jaxpanel.errors import ModelError


class CrossSection(Grid):
    """Each row is a unit."""

    def __init__(self, frame: Any) -> None:
        self.frame, self.any_case = as_pandas(frame), False
        self.shape, self.period_names = (len(self.frame), 1), ("",)

    def locate(self, row: int | np.integer) -> str:
        """Describe a row, for a message."""
        return f"row {self.frame.index[row]}"

    def spread(self, values: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        """Add the axis of periods."""
        return values[:, None]

    def lagged_rows(self, lag: int) -> np.ndarray:
        """There are no earlier rows."""
        raise ModelError(
            'L() and initial() need a panel: jp.Panel(frame, unit="firm", time="year").'
        )

    def initial_rows(self) -> np.ndarray:
        """There are no earlier rows."""
        return self.lagged_rows(1)

    def clusters(self, name: Hashable) -> np.ndarray:
        """A code for each row's cluster."""
        return as_table(self.frame).cluster_codes(name)
