"""Where each row of a long table lies among the units and the periods."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxpanel.data.columns import get_column, identifiers
from jaxpanel.data.duplicates import repeated_rows
from jaxpanel.data.timeline import Timeline, period_name
from jaxpanel.errors import DataError, JaxpanelWarning
from jaxpanel.runtime.memory import host_memory, shortage

# About how many copies of the variables exist while an estimator prepares them.
COPIES = 4


class UnplacedRows(DataError):
    """These `rows` lack one of their `keys`, such as the unit or the time."""

    rows: pd.DataFrame
    keys: list[Hashable]


def unplaced_rows(
    rows: pd.DataFrame, keys: Sequence[Hashable], advice: str = "Fill them in or drop them."
) -> UnplacedRows:
    """The error for them."""
    lacking, first = " or no ".join(map(repr, keys)), rows[list(keys)].head(6).to_string()
    error = UnplacedRows(f"{len(rows)} rows have no {lacking}. {advice} The first are:\n{first}")
    error.rows, error.keys = rows, list(keys)
    return error


@dataclass(frozen=True, eq=False)
class Arrangement:
    """What a `Panel` holds.

    Attributes
    ----------
    cells
        Each row's position in an array of units by periods. None if the rows fill it in order.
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
    cells: np.ndarray | None
    alerts: tuple[JaxpanelWarning, ...] = ()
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

    def _cells(self) -> np.ndarray:
        return np.arange(len(self.frame)) if self.cells is None else self.cells

    @property
    def unit_codes(self) -> np.ndarray:
        """Each row's position in `units`."""
        return self._cells() // len(self.periods)

    @property
    def time_codes(self) -> np.ndarray:
        """Each row's position in `periods`."""
        return self._cells() % len(self.periods)

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self._cells(), kind="stable")

    def rows_in(self, periods: np.ndarray | int) -> np.ndarray:
        """For each row, the row of the same unit in that period, or -1."""
        wanted = self.unit_codes * len(self.periods) + periods
        inside = (periods >= 0) & (periods < len(self.periods))
        if self.cells is None:
            return np.where(inside, wanted, -1)
        places = np.searchsorted(self.cells[self._order], wanted)
        rows = self._order[np.minimum(places, len(self.cells) - 1)]
        return np.where(inside & (self.cells[rows] == wanted), rows, -1)

    def within(self, window: range) -> tuple[np.ndarray, "Arrangement"]:
        """The rows in these periods, and their places among all units and just these periods."""
        times = self.time_codes - window.start
        rows = np.flatnonzero((times >= 0) & (times < len(window)))
        cells = self.unit_codes[rows] * len(window) + times[rows]
        periods = self.periods[window.start : window.stop]
        return rows, replace(self, frame=self.frame[[]].iloc[rows], periods=periods, cells=cells)

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Arrange one value for each row as (units, periods, ...)."""
        if self.cells is None:
            return values.reshape(*self.shape, *values.shape[1:])
        cells = np.full((self.shape[0] * self.shape[1], *values.shape[1:]), fill, values.dtype)
        cells[self.cells] = values
        return cells.reshape(*self.shape, *values.shape[1:])


def differs(column: pd.Series, shift: int) -> np.ndarray:
    """For a column with no missing value: which rows differ from the one `shift` rows on."""
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    return np.asarray(values[shift:] != values[: len(values) - shift], bool)


def _common_length(ids: pd.Series, times: pd.Series) -> int | None:
    """The number of rows of a unit, if all have the same times, in runs of adjacent rows."""
    if ids.hasnans or times.hasnans:
        return None
    ends = np.append(differs(ids, 1), True)
    length = int(ends.argmax()) + 1
    even = np.count_nonzero(ends) * length == len(ids) and ends[length - 1 :: length].all()
    return length if even and not differs(times, length).any() else None


def arrange(
    frame: pd.DataFrame, unit: Hashable, time: Hashable, timeline: Callable[[pd.Series], Timeline]
) -> Arrangement:
    """Place the rows, and refuse those that have no place or share one."""
    ids, times = get_column(frame, unit), get_column(frame, time)
    # In a sorted, balanced table, one row of each unit and the rows of one unit tell all.
    if length := _common_length(ids, times):
        codes, units = identifiers(ids.iloc[::length])
        if np.array_equal(codes, np.arange(len(codes))):
            places, periods = timeline(times.iloc[:length])
            if np.array_equal(places, np.arange(len(periods))):
                return Arrangement(frame, unit, time, units, periods, None)

    codes, units = identifiers(ids)
    missing = (codes < 0) | times.isna().to_numpy()
    if missing.any():
        raise unplaced_rows(frame[missing], [unit, time])
    places, periods = timeline(times)
    cells = codes * len(periods) + places
    if not (cells[1:] > cells[:-1]).all() and pd.Index(cells).has_duplicates:
        raise repeated_rows(frame, [unit, time], cells)
    return Arrangement(frame, unit, time, units, periods, cells)


def check_room(shape: tuple[int, int], variables: int) -> None:
    """Refuse at once more cells than the preparation of the data can hold."""
    units, periods = shape
    what = f"{units} units in {periods} periods with {variables} variables"
    if text := shortage(COPIES * units * periods * variables, host_memory() // 2, what):
        raise DataError(f"{text} Use fewer periods or dummies, or scan_parquet.")
