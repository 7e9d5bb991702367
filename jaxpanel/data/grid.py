"""The estimators' view of a table: its rows as cells of a units-by-periods array."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxpanel.data.arrangement import Arrangement, check_room
from jaxpanel.data.columns import (
    ANY_CASE,
    UNNUMBERED,
    as_numbers,
    as_pandas,
    check_doubts,
    folded,
    get_column,
    is_category,
    spellings,
)
from jaxpanel.data.flags import flag_warning, unflagged
from jaxpanel.data.options import by_index, check_one_way
from jaxpanel.data.panel import Panel, arrangement_of
from jaxpanel.data.roster import Roster, unit_clusters
from jaxpanel.data.sampling import UnitWeights, by_unit, check_name, row_weights
from jaxpanel.data.timeline import period_name
from jaxpanel.data.value_labels import without_doubts
from jaxpanel.data.visible import look_alike
from jaxpanel.errors import DataError, JaxpanelWarning, ModelError


class Whole(Protocol):
    """What a block must know of its whole data set, so that all blocks read a column alike."""

    def is_category(self, name: Hashable) -> bool:
        """Whether a column of text holds labels, and not numbers."""

    def levels(self, name: Hashable) -> pd.Index:
        """A column's distinct values in their order, without blank text."""


def with_level(frame: pd.DataFrame, name: object) -> pd.DataFrame:
    """The table with a column for the level of its index that has this name, if it lacks one."""
    if not isinstance(name, str) or name not in frame.index.names or name in frame.columns:
        return frame
    return frame.assign(**{name: frame.index.get_level_values(name)})


class Grid:
    """A panel's cells. `spellings` maps each adopted name to the first that its column had.

    `whole` is None, unless the panel is one block of a data set on disk.

    In the rows that are `ignored`, a value that cannot be used is missing. The cells are those of
    the periods in the `window`, but the `frame` and the `panel` keep all rows, and lags read them.
    """

    ignored: np.ndarray | None = None
    # The rows in the window and their places, unless it holds all periods.
    _narrowed: tuple[np.ndarray, Arrangement] | None = None

    def __init__(self, panel: Panel, whole: Whole | None = None) -> None:
        if not isinstance(panel, Panel):
            raise DataError(
                f"Expected a Panel, not {type(panel).__name__}. "
                'Wrap the table: jp.Panel(frame, unit="firm", time="year").'
            )
        self.panel = rows = arrangement_of(panel)
        self.frame, self.any_case, self.whole = rows.frame, rows.any_case, whole
        self.shape, self.period_names = rows.shape, rows.period_names
        self.periods: tuple[str, ...] | None = self.period_names
        self.spellings: dict[Hashable, Hashable] = {}
        self.window = range(len(rows.periods))
        self.alerts: list[JaxpanelWarning] = list(rows.alerts)
        self._columns: dict[Hashable, pd.Series] = {}
        self._numbers: dict[Hashable, np.ndarray] = {}

    def ignore(self, rows: np.ndarray | None) -> None:
        """Set the rows that are `ignored`."""
        self.ignored = rows
        self._numbers = {}

    def narrow(self, window: range) -> None:
        """From now on, arrays hold only these periods."""
        if window == self.window:
            return
        self._narrowed = self.panel.within(window)
        self.window = window
        self.shape = self._narrowed[1].shape
        self.periods = self.period_names = self._narrowed[1].period_names
        self._numbers = {}

    def note(self, warning: JaxpanelWarning) -> None:
        """Keep a warning for the fit, once."""
        if str(warning) not in map(str, self.alerts):
            self.alerts.append(warning)

    def check_room(self, variables: int) -> None:
        """Refuse at once more cells than the preparation of the data can hold."""
        check_room(self.shape, variables)

    def adopt(self, names: Iterable[Hashable]) -> None:
        """Make columns available under these spellings, where they look the same.

        For a file's columns, the letter case may differ too, and a final [code] is enough.
        A level of the index is a column.
        """
        for name in names:
            self.frame = with_level(self.frame, name)
            if self.any_case:
                same = [column for column in self.frame.columns if folded(column) == folded(name)]
                same = same or [c for c in self.frame.columns if folded(name) in spellings(c)]
            else:
                twin = look_alike(name, self.frame.columns)
                same = [] if twin is name else [twin]
            if same and all(self.frame[c].equals(self.frame[same[0]]) for c in same[1:]):
                earlier = (self.spellings[each] for each in same if each in self.spellings)
                self.spellings[name] = next(earlier, name)
                if name not in same:
                    self.frame = self.frame.assign(**{str(name): self.frame[same[0]]})

    def is_category(self, name: Hashable) -> bool:
        """Whether a column is declared categorical, or is text that mostly is not numbers."""
        column = self._series(name)
        if self.whole is not None and pd.api.types.is_string_dtype(column.dtype):
            return self.whole.is_category(name)
        return is_category(column)

    def locate(self, row: int | np.integer) -> str:
        """Describe a row, for a message."""
        panel = self.panel
        unit, period = panel.units[panel.unit_codes[row]], panel.time_codes[row]
        where = f"{panel.unit} {unit}, {panel.time} {period_name(panel.periods[period])}"
        return where if UNNUMBERED in self.frame.attrs else f"row {self.frame.index[row]} ({where})"

    def spread(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Arrange one value for each row as (units, periods, ...)."""
        if self._narrowed is None:
            return self.panel.spread(values, fill)
        rows, places = self._narrowed
        return places.spread(values[rows], fill)

    def rows_of(self, cells: np.ndarray) -> np.ndarray:
        """Which rows lie in the marked cells."""
        rows = np.zeros(len(self.frame), bool)
        rows[self.spread(np.arange(len(rows)), -1)[cells & self.has_row]] = True
        return rows

    def rows_beyond(self) -> np.ndarray | None:
        """Each unit's number of rows outside the window, if that leaves out any period."""
        if self._narrowed is None:
            return None
        units = np.delete(self.panel.unit_codes, self._narrowed[0])
        return np.bincount(units, minlength=self.shape[0])

    @property
    def has_row(self) -> np.ndarray:
        """Which cells the table has a row for."""
        return self.spread(np.ones(len(self.frame), bool), False)

    def column(self, name: Hashable) -> np.ndarray:
        """A numeric column as (units, periods), with NaN where it is missing."""
        self.adopt([name])
        return self.numbers(name)

    def numbers(self, name: Hashable) -> np.ndarray:
        """The same for a name that has been adopted. All callers share the array."""
        if name not in self._numbers:
            self.check_room(2)
            self._numbers[name] = self.spread(self.floats(self.amounts(name)))
        return self._numbers[name]

    def amounts(self, name: Hashable) -> pd.Series:
        """A column that a model computes with, so that no code in it may be doubtful."""
        return without_doubts(self._series(name), self.locate, self.ignored)

    def floats(self, column: pd.Series) -> np.ndarray:
        """A column's rows as numbers. A file's 7 p could be a label until it is used so."""
        check_doubts(self.frame, [column.name])
        if self.any_case and isinstance(column.dtype, pd.StringDtype):
            bare = unflagged(column)
            if (flagged := column[column.notna() & (bare != column)]).size:
                self.note(flag_warning({str(column.name): flagged}))
                column = bare
        return as_numbers(column, self.locate, self.ignored)

    def _series(self, name: Hashable) -> pd.Series:
        if name not in self._columns:
            self._columns[name] = get_column(self.frame, name)
        return self._columns[name]

    def lagged(self, name: Hashable, lags: Sequence[int]) -> np.ndarray:
        """The `numbers` of a column, moved back by each of the `lags` in turn."""
        if not any(lags):
            return self.numbers(name)
        if self.periods is None or self._narrowed is not None:
            values = self.floats(self.amounts(name))
            for lag in lags:
                values = np.append(values, np.nan)[self.lagged_rows(lag)]
            return self.spread(values)
        # Where the cells hold all rows, it is much faster to move them.
        values = self.numbers(name)
        for lag in lags:
            moved = np.empty_like(values)
            moved[:, :lag] = np.nan
            moved[:, lag:] = values[:, : max(self.shape[1] - lag, 0)]
            values = moved if self.panel.balanced else np.where(self.has_row, moved, np.nan)
        return values

    def lagged_rows(self, lag: int) -> np.ndarray:
        """For each row, the row of the same unit `lag` periods earlier, or -1."""
        return self.panel.rows_in(self.panel.time_codes - lag)

    def initial_rows(self) -> np.ndarray:
        """For each row, the row of the same unit in the panel's first period, or -1."""
        return self.panel.rows_in(0)

    def _units(self) -> tuple[pd.Index, np.ndarray]:
        """The units' ids, and each row's position among them."""
        return self.panel.units, self.panel.unit_codes

    def _matched(self, given: pd.Series, option: str) -> pd.Series:
        """A Series as a column. Its index holds the rows' labels, or the units' ids."""
        what = f"The Series for {option}"
        is_by_unit = self.whole is None and len(given) == self.shape[0] < len(self.frame)
        if is_by_unit and given.index.names == [None] and given.index.isin(self.panel.units).all():
            given = given.rename_axis(self.panel.unit)
        if self.whole is not None and not set(given.index.names) <= set(self.frame.columns):
            raise DataError(
                f"{what} is matched by its index, and files have none. Index it by the units' ids, "
                "under the name of their column; or make it a column of the files."
            )
        needed = None if self.ignored is None else ~self.ignored
        name = option if given.name is None else given.name
        return by_index(given, self.frame, what, needed).rename(name)

    def roster(self, cluster: Any) -> Roster:
        """The units, with their clusters from a column's name or a Series."""
        if cluster is None:
            return Roster(self.frame.index if self.periods is None else self.panel.units)
        check_one_way(cluster, self.frame.columns)
        if isinstance(cluster, pd.Series):
            column = self._matched(cluster, "cluster")
        elif isinstance(cluster, Hashable):
            self.adopt([cluster])
            column = get_column(self.frame, cluster)
        else:
            kind = type(cluster).__name__
            raise DataError(f"cluster must name a column, or be a Series. It is a {kind}.")
        return unit_clusters(column, *self._units(), self.locate, self.ignored)

    def weights(self, given: Any) -> UnitWeights:
        """The units' sampling weights, from a column's name or a Series."""
        if isinstance(given, pd.Series):
            column = self._matched(given, "unit_weights")
        else:
            self.adopt([check_name(given)])
            column = self.amounts(given)
        rows = row_weights(column, self.locate, self.ignored)
        ids, units = self._units()
        return by_unit(rows, units, len(ids), self.locate, self.ignored)


class CrossSection(Grid):
    """A table of independent rows, as a panel with one period."""

    def __init__(self, frame: Any, whole: Whole | None = None) -> None:
        self.frame, self.spellings, self.whole, self.periods = as_pandas(frame), {}, whole, None
        self.alerts, self._columns, self._numbers = [], {}, {}
        self.window = range(1)
        self.any_case = self.frame.attrs.get(ANY_CASE, False)
        self.shape, self.period_names = (len(self.frame), 1), ("",)

    def locate(self, row: int | np.integer) -> str:
        """Describe a row, for a message."""
        return f"row {self.frame.index[row]}"

    def spread(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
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

    def _units(self) -> tuple[pd.Index, np.ndarray]:
        return self.frame.index, np.arange(len(self.frame))
