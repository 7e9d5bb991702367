"""A long table with a unit and a time column."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxpanel.data.arrangement import Arrangement
from jaxpanel.data.columns import (
    as_pandas,
    check_keys,
)
from jaxpanel.data.composite import as_names, with_one_id
from jaxpanel.data.description import PanelDescription, describe
from jaxpanel.data.placing import place
from jaxpanel.data.timeline import period_name
from jaxpanel.data.visible import look_alike
from jaxpanel.errors import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Panel:
    """Units observed over evenly spaced periods, one row for each unit and period.

    Parameters
    ----------
    frame
        A pandas, polars or pyarrow table, in any row order. It is copied, never changed.
    unit, time
        Names of columns, or of levels of a pandas index. Times may be numbers, dates, pandas
        periods, or text such as ``2001Q3``. A list of columns for `unit` makes one id of their
        values, such as ``US/12``, in a new column.
    step
        The length of a period: a number, or for dates "year", "quarter", "month", "week", "day" or
        "business day", or a multiple such as "2 years". By default it is the smallest difference
        between two times; but weekdays are business days, and year ends that differ between the
        units are years. With such a word, numbers like 20010731 and 200107 are dates.

    Examples
    --------
    >>> import pandas as pd, jaxpanel as jp
    >>> frame = pd.DataFrame({"firm": ["a", "a", "b"], "year": [1990, 1995, 2005], "y": 1.0})
    >>> jp.Panel(frame, unit="firm", time="year")
    Panel(2 units, 4 periods from 1990 to 2005, 3 rows, unbalanced)
    """

    def __init__(
        self,
        frame: Any,
        unit: Hashable | Sequence[Hashable],
        time: Hashable,
        *,
        step: float | str | None = None,
    ) -> None:
        check_keys(unit, time)
        frame = as_pandas(frame)
        known = [*frame.columns, *frame.index.names]
        *ids, time = (look_alike(name, known) for name in (*as_names(unit, known), time))
        levels = [n for n in (*ids, time) if n in frame.index.names and n not in frame.columns]
        frame, unit = with_one_id(frame.reset_index(levels) if levels else frame.copy(), ids)
        self._rows = place(frame, unit, time, step)
        for alert in self._rows.alerts:
            warn(alert)

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table."""
        return self._rows.frame.copy()

    @property
    def unit(self) -> Hashable:
        """The name of the unit column."""
        return self._rows.unit

    @property
    def time(self) -> Hashable:
        """The name of the time column."""
        return self._rows.time

    @property
    def units(self) -> pd.Index:
        """The units' ids, sorted."""
        return self._rows.units

    @property
    def periods(self) -> pd.Index:
        """Every period from the first to the last, also those in which no unit is observed."""
        return self._rows.periods

    @property
    def balanced(self) -> bool:
        """Whether every unit has a row in every period."""
        return self._rows.balanced

    def describe(self) -> PanelDescription:
        """The balance, the gaps, and each variable's variation within and between units."""
        return describe(self._rows)

    def plot(self) -> "Figure":
        """Draw the description."""
        return self.describe().plot()

    def __repr__(self) -> str:
        first, last = period_name(self.periods[0]), period_name(self.periods[-1])
        return (
            f"Panel({len(self.units)} units, {len(self.periods)} periods from {first} to {last}, "
            f"{len(self._rows.frame)} rows, {'balanced' if self.balanced else 'unbalanced'})"
        )


def arrangement_of(panel: Panel) -> Arrangement:
    """What the package reads of a panel."""
    return panel._rows


def panel_of(rows: Arrangement) -> Panel:
    """A panel around rows that are already arranged."""
    panel = Panel.__new__(Panel)
    panel._rows = rows
    return panel
