"""Where each row of a long table lies among the units and the periods."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpanel.data.columns import get_column, identifiers
from jaxpanel.data.timeline import Timeline, period_name
from jaxpanel.errors import DataError, JaxpanelWarning
from jaxpanel.runtime.memory import host_memory, shortage

# About how many copies of the variables exist while an estimator prepares them.
COPIES = 4


@dataclass(frozen=True, eq=False)
class Arrangement:
    """What a `Panel` holds.

    Attributes
    ----------
    unit_codes, time_codes, cells
        For each row: its position in `units`, in `periods`, and in an array of both.
    in_order
        Whether the rows are sorted by unit and period.
    alerts
        The warnings about the times.
    any_case
        Whether a column may be named in another letter case, as those of a file may.
    """

    frame: pd.DataFrame
    unit: Hashable
    time: Hashable
    units: pd.Index
    periods: pd.Index
    unit_codes: np.ndarray
    time_codes: np.ndarray
    cells: np.ndarray
    in_order: bool
    alerts: tuple[JaxpanelWarning, ...]
    any_case: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of units and of periods."""
        return len(self.units), len(self.periods)

    @property
    def period_names(self) -> tuple[str, ...]:
        """The periods as text."""
        return tuple(map(period_name, self.periods))

    @property
    def balanced(self) -> bool:
        """Whether every unit has a row in every period."""
        return len(self.frame) == len(self.units) * len(self.periods)

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Arrange one value for each row as (units, periods, ...)."""
        if self.in_order and self.balanced:
            return values.reshape(*self.shape, *values.shape[1:])
        cells = np.full((self.shape[0] * self.shape[1], *values.shape[1:]), fill, values.dtype)
        cells[self.cells] = values
        return cells.reshape(*self.shape, *values.shape[1:])


def arrange(
    frame: pd.DataFrame, unit: Hashable, time: Hashable, timeline: Callable[[], Timeline]
) -> Arrangement:
    """Place the rows, and refuse those that have no place or share one."""

    def refuse(rows: np.ndarray, fault: str, remedy: str) -> None:
        if rows.any():
            first = frame.loc[rows, [unit, time]].head(6).to_string()
            raise DataError(f"{rows.sum()} rows {fault}. {remedy} The first are:\n{first}")

    unit_codes, units = identifiers(get_column(frame, unit))
    missing = (unit_codes < 0) | get_column(frame, time).isna().to_numpy()
    refuse(missing, f"have no {unit!r} or no {time!r}", "Fill them in or drop them.")
    time_codes, periods, alerts = timeline()
    cells = unit_codes * len(periods) + time_codes
    if not (in_order := bool((cells[1:] > cells[:-1]).all())):
        repeated = pd.Index(cells).duplicated(keep=False)
        refuse(repeated, "share a unit and period", "Keep one row for each.")
    return Arrangement(
        frame, unit, time, units, periods, unit_codes, time_codes, cells, in_order, tuple(alerts)
    )


def check_room(shape: tuple[int, int], variables: int) -> None:
    """Refuse at once more cells than the preparation of the data can hold."""
    units, periods = shape
    what = f"{units} units in {periods} periods with {variables} variables"
    if text := shortage(COPIES * units * periods * variables, host_memory() // 2, what):
        raise DataError(f"{text} Use fewer periods or dummies, or scan_parquet.")
