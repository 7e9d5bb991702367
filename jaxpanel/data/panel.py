"""A long table with a unit and a time column."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpanel.data.columns import (
    as_pandas,
    check_keys,
    get_column,
    identifiers,
)
from jaxpanel.data.timeline import Timeline, make_timeline, period_name
from jaxpanel.data.visible import look_alike
from jaxpanel.errors import DataError, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxpanel.data.description import PanelDescription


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
        The length of a period: a number, or for dates "year", "quarter", "month", "week", "day" or
        "business day". By default it is the smallest difference between two times.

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
        check_keys(unit, time)
        frame = as_pandas(frame)
        unit, time = (look_alike(n, [*frame.columns, *frame.index.names]) for n in (unit, time))
        levels = [n for n in (unit, time) if n in frame.index.names and n not in frame.columns]
        frame = frame.reset_index(levels) if levels else frame.copy()
        self._arrange(frame, unit, time, lambda: make_timeline(frame[time], step))
        for alert in self._alerts:
            warn(alert)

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
        self._time_codes, self._periods, self._alerts = timeline()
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
        from jaxpanel.data.grid import Grid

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
