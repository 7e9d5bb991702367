"""A long table with a unit and a time column."""

from collections.abc import Callable, Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpanel.data.columns import (
    as_numbers,
    as_pandas,
    cluster_numbers,
    folded,
    get_column,
    identifiers,
)
from jaxpanel.data.timeline import Timeline, make_timeline, period_name
from jaxpanel.errors import DataError
from jaxpanel.memory import host_memory, shortage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxpanel.data.description import PanelDescription


# About how many copies of the variables exist while an estimator prepares them.
COPIES = 4


class Panel:
    """Units observed over evenly spaced periods, one row for each unit and period.

    Parameters
    ----------
    frame
        A pandas, polars or pyarrow table, in any row order. It is copied, never changed.
    unit, time
        Names of columns, or of levels of a pandas index. Times may be numbers, dates, pandas
        periods, or text such as ``2001Q3``.
    step
        The length of a period: a number, or for dates "year", "quarter", "month", "week" or
        "day". By default it is the smallest difference between two times.

    Examples
    --------
    >>> import pandas as pd, jaxpanel as jp
    >>> frame = pd.DataFrame({"firm": ["a", "a", "b"], "year": [1990, 1995, 2005], "y": 1.0})
    >>> jp.Panel(frame, unit="firm", time="year")
    Panel(2 units, 4 periods from 1990 to 2005, 3 rows, unbalanced)
    """

    def __init__(
        self, frame: Any, unit: Hashable, time: Hashable, *, step: float | str | None = None
    ) -> None:
        frame = as_pandas(frame)
        levels = [n for n in (unit, time) if n in frame.index.names and n not in frame.columns]
        frame = frame.reset_index(levels) if levels else frame.copy()
        if unit == time:
            raise DataError(f"unit and time must be different columns; both are {unit!r}.")
        self._arrange(frame, unit, time, lambda: make_timeline(frame[time], step))

    @classmethod
    def _block(cls, frame: pd.DataFrame, unit: Any, time: Any, timeline: Timeline) -> "Panel":
        """Some units of a larger panel, on its timeline."""
        panel = cls.__new__(cls)
        panel._arrange(frame, unit, time, lambda: timeline)
        return panel

    def _arrange(
        self, frame: pd.DataFrame, unit: Hashable, time: Hashable, timeline: Callable[[], Timeline]
    ) -> None:
        self._frame, self._unit, self._time, self._any_case = frame, unit, time, False
        self._unit_codes, self._units = identifiers(get_column(frame, unit))
        missing = (self._unit_codes < 0) | get_column(frame, time).isna().to_numpy()
        self._refuse(missing, f"have no {unit!r} or no {time!r}", "Fill them in or drop them.")
        self._time_codes, self._periods = timeline()
        self._cells = self._unit_codes * len(self._periods) + self._time_codes
        self._in_order = bool((self._cells[1:] > self._cells[:-1]).all())
        if not self._in_order:
            repeated = pd.Index(self._cells).duplicated(keep=False)
            self._refuse(repeated, "share a unit and period", "Keep one row for each.")

    def _refuse(self, rows: np.ndarray, fault: str, remedy: str) -> None:
        if rows.any():
            first = self._frame.loc[rows, [self._unit, self._time]].head(6).to_string()
            raise DataError(f"{rows.sum()} rows {fault}. {remedy} The first are:\n{first}")

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table."""
        return self._frame.copy()

    @property
    def unit(self) -> Hashable:
        """The name of the unit column."""
        return self._unit

    @property
    def time(self) -> Hashable:
        """The name of the time column."""
        return self._time

    @property
    def units(self) -> pd.Index:
        """The units' ids, sorted."""
        return self._units

    @property
    def periods(self) -> pd.Index:
        """Every period from the first to the last, also those in which no unit is observed."""
        return self._periods

    @property
    def balanced(self) -> bool:
        """Whether every unit has a row in every period."""
        return len(self._frame) == len(self._units) * len(self._periods)

    def describe(self) -> "PanelDescription":
        """The balance, the gaps, and each variable's variation within and between units."""
        from jaxpanel.data.description import describe

        return describe(Grid(self))

    def plot(self) -> "Figure":
        """Draw the description."""
        return self.describe().plot()

    def __repr__(self) -> str:
        first, last = period_name(self._periods[0]), period_name(self._periods[-1])
        return (
            f"Panel({len(self._units)} units, {len(self._periods)} periods from {first} to {last}, "
            f"{len(self._frame)} rows, {'balanced' if self.balanced else 'unbalanced'})"
        )


class Grid:
    """The estimators' view of a panel: its rows as cells of a units-by-periods array."""

    def __init__(self, panel: Panel) -> None:
        if not isinstance(panel, Panel):
            raise DataError(
                f"Expected a Panel, not {type(panel).__name__}. "
                'Wrap the table: jp.Panel(frame, unit="firm", time="year").'
            )
        self.panel, self.frame, self.any_case = panel, panel._frame, panel._any_case
        self.shape = (len(panel.units), len(panel.periods))
        self.period_names = tuple(map(period_name, panel.periods))
        self.check_room(2)

    def check_room(self, variables: int) -> None:
        """Refuse at once more cells than the preparation of the data can hold."""
        units, periods = self.shape
        what = f"{units} units in {periods} periods with {variables} variables"
        if text := shortage(COPIES * units * periods * variables, host_memory() // 2, what):
            raise DataError(f"{text} Use fewer periods or dummies, or scan_parquet.")

    def adopt(self, names: Iterable[Hashable]) -> None:
        """Make a file's columns available under these spellings, where only the case differs."""
        for name in names if self.any_case else ():
            same = [column for column in self.frame.columns if folded(column) == folded(name)]
            if (
                name not in self.frame.columns
                and same
                and all(self.frame[c].equals(self.frame[same[0]]) for c in same[1:])
            ):
                self.frame = self.frame.assign(**{str(name): self.frame[same[0]]})

    def locate(self, row: int | np.integer) -> str:
        """Describe a row, for a message."""
        panel = self.panel
        unit, period = panel.units[panel._unit_codes[row]], panel._time_codes[row]
        where = f"{panel.unit} {unit}, {panel.time} {self.period_names[period]}"
        return f"row {self.frame.index[row]} ({where})"

    def spread(self, values: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        """Arrange one value for each row as (units, periods, ...)."""
        if self.panel._in_order and self.panel.balanced:
            return values.reshape(*self.shape, *values.shape[1:])
        cells = np.full((self.shape[0] * self.shape[1], *values.shape[1:]), fill, values.dtype)
        cells[self.panel._cells] = values
        return cells.reshape(*self.shape, *values.shape[1:])

    @property
    def has_row(self) -> np.ndarray:
        """Which cells the table has a row for."""
        return self.spread(np.ones(len(self.frame), bool), False)

    def column(self, name: Hashable) -> np.ndarray:
        """A numeric column as (units, periods), with NaN where it is missing."""
        self.adopt([name])
        return self.spread(as_numbers(get_column(self.frame, name), self.locate))

    def lagged_rows(self, lag: int) -> np.ndarray:
        """For each row, the row of the same unit `lag` periods earlier, or -1."""
        rows = self.spread(np.arange(len(self.frame)), -1)
        period = self.panel._time_codes - lag
        inside = (period >= 0) & (period < self.shape[1])
        return np.where(inside, rows[self.panel._unit_codes, period * inside], -1)

    def initial_rows(self) -> np.ndarray:
        """For each row, the row of the same unit in the panel's first period, or -1."""
        return self.spread(np.arange(len(self.frame)), -1)[self.panel._unit_codes, 0]

    def clusters(self, name: Hashable) -> np.ndarray:
        """A code for each unit's cluster."""
        self.adopt([name])
        codes = cluster_numbers(get_column(self.frame, name))
        if (codes < 0).any():
            raise DataError(f"The cluster {name!r} is missing in {self.locate(codes.argmin())}.")
        by_unit = np.zeros(self.shape[0], int)
        by_unit[self.panel._unit_codes] = codes
        moved = by_unit[self.panel._unit_codes] != codes
        if moved.any():
            raise DataError(
                f"The cluster {name!r} changes within a unit: see {self.locate(moved.argmax())}. "
                "Each unit must lie in one cluster."
            )
        return by_unit
