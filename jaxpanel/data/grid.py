"""The estimators' view of a table: its rows as cells of a units-by-periods array."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from jaxpanel.data.arrangement import check_room
from jaxpanel.data.columns import (
    ANY_CASE,
    as_numbers,
    as_pandas,
    cluster_numbers,
    folded,
    get_column,
)
from jaxpanel.data.missing_codes import missing_code_warnings
from jaxpanel.data.panel import Panel, arrangement_of
from jaxpanel.data.usage import Roster, row_roster
from jaxpanel.data.visible import look_alike
from jaxpanel.errors import DataError, JaxpanelWarning, ModelError


class Grid:
    """A panel's cells. `spellings` maps each adopted name to the first that its column had."""

    def __init__(self, panel: Panel) -> None:
        if not isinstance(panel, Panel):
            raise DataError(
                f"Expected a Panel, not {type(panel).__name__}. "
                'Wrap the table: jp.Panel(frame, unit="firm", time="year").'
            )
        self.panel = rows = arrangement_of(panel)
        self.frame, self.any_case = rows.frame, rows.any_case
        self.shape, self.period_names = rows.shape, rows.period_names
        self.spellings: dict[Hashable, Hashable] = {}
        self._notes: list[JaxpanelWarning] = list(rows.alerts)
        self._named: list[Hashable] = []
        self.check_room(2)

    def note(self, warning: JaxpanelWarning) -> None:
        """Keep a warning for the fit, once."""
        if str(warning) not in map(str, self._notes):
            self._notes.append(warning)

    @property
    def alerts(self) -> list[JaxpanelWarning]:
        """The warnings about the times, and about the terms and columns that were read so far."""
        return [*self._notes, *missing_code_warnings(self.frame, self._named)]

    def check_room(self, variables: int) -> None:
        """Refuse at once more cells than the preparation of the data can hold."""
        check_room(self.shape, variables)

    def adopt(self, names: Iterable[Hashable]) -> None:
        """Make columns available under these spellings, where they look the same.

        For a file's columns, the letter case may differ too.
        """
        for name in names:
            self._named.append(name)
            if self.any_case:
                same = [column for column in self.frame.columns if folded(column) == folded(name)]
            else:
                twin = look_alike(name, self.frame.columns)
                same = [] if twin is name else [twin]
            if same and all(self.frame[c].equals(self.frame[same[0]]) for c in same[1:]):
                earlier = (self.spellings[each] for each in same if each in self.spellings)
                self.spellings[name] = next(earlier, name)
                if name not in same:
                    self.frame = self.frame.assign(**{str(name): self.frame[same[0]]})

    def locate(self, row: int | np.integer) -> str:
        """Describe a row, for a message."""
        panel = self.panel
        unit, period = panel.units[panel.unit_codes[row]], panel.time_codes[row]
        where = f"{panel.unit} {unit}, {panel.time} {self.period_names[period]}"
        return f"row {self.frame.index[row]} ({where})"

    def spread(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Arrange one value for each row as (units, periods, ...)."""
        return self.panel.spread(values, fill)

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
        period = self.panel.time_codes - lag
        inside = (period >= 0) & (period < self.shape[1])
        return np.where(inside, rows[self.panel.unit_codes, period * inside], -1)

    def initial_rows(self) -> np.ndarray:
        """For each row, the row of the same unit in the panel's first period, or -1."""
        return self.spread(np.arange(len(self.frame)), -1)[self.panel.unit_codes, 0]

    def roster(self, name: Hashable) -> Roster:
        """The units, with their clusters if a column is named."""
        if name is None:
            return Roster(self.panel.units)
        self.adopt([name])
        codes, labels = cluster_numbers(get_column(self.frame, name))
        if (codes < 0).any():
            raise DataError(f"The cluster {name!r} is missing in {self.locate(codes.argmin())}.")
        by_unit = np.zeros(self.shape[0], int)
        by_unit[self.panel.unit_codes] = codes
        moved = by_unit[self.panel.unit_codes] != codes
        if moved.any():
            raise DataError(
                f"The cluster {name!r} changes within a unit: see {self.locate(moved.argmax())}. "
                "Each unit must lie in one cluster."
            )
        return Roster(self.panel.units, by_unit, labels)


class CrossSection(Grid):
    """A table of independent rows, as a panel with one period."""

    def __init__(self, frame: Any) -> None:
        self.frame, self.spellings = as_pandas(frame), {}
        self._notes, self._named = [], []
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

    def roster(self, name: Hashable) -> Roster:
        """The rows, with their clusters if a column is named."""
        self.adopt([name])
        return row_roster(self.frame.index, None if name is None else get_column(self.frame, name))


def data_warnings(data: object, names: Iterable[Hashable]) -> list[JaxpanelWarning]:
    """`Grid.alerts`, for a model that reads the named columns of any data without a formula."""
    if not isinstance(data, Panel):
        return []
    grid = Grid(data)
    grid.adopt(names)
    return grid.alerts
