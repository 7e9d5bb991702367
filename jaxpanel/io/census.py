"""What the pieces of a table show about its columns, and how all are then read.

Each choice that `cells.type_cells` makes from a whole column is made here by the same functions,
from the column's tally and a few telling cells, once all pieces have been seen.
"""

from collections.abc import Collection

import pandas as pd

from jaxpanel.io import values
from jaxpanel.io.cells import Options
from jaxpanel.io.clean import Clean, read_clean
from jaxpanel.io.dates import read_dates
from jaxpanel.io.values import Reading, Tally


class Census:
    """Call `draft` for each piece, then `settle`, then `finish` for the text that is left."""

    def __init__(
        self, unit: str | None, time: str | None, options: Options, careful: Collection[str] = ()
    ) -> None:
        """The `careful` columns stay text in every draft."""
        self._unit, self._time, self._options = unit, time, options
        self._careful = {*careful, unit, *([time] if options.date_format else [])}
        self._candidates = values.conventions(options.decimal, options.thousands)
        # The telling cells of each column, and all distinct ones of the time column.
        self._cells: dict[str, pd.Series] = {}
        self._tallies: dict[str, Tally] = {}
        self._drafted: set[str] = set()
        self._readings: dict[str, Reading] = {}
        self._dates: pd.Series | None = None

    def _marks(self, name: str) -> Collection[str] | None:
        return self._options.marks(name in (self._unit, self._time))

    def _note(self, name: str, cells: pd.Series) -> None:
        both = pd.concat([self._cells.get(name), cells], ignore_index=True)
        few = (
            both.drop_duplicates()
            if name == self._time
            else values.telling(both, self._marks(name))
        )
        self._cells[name] = few

    def _count(self, name: str, tally: Tally) -> None:
        self._tallies[name] = self._tallies[name].plus(tally) if name in self._tallies else tally

    def _draft_clean(self, name: str, text: pd.Series, clean: Clean) -> pd.Series:
        """This tally and this cell stand for the piece only if the column is not `misdrafted`."""
        present = clean.numbers.notna().to_numpy()
        count = int(present.sum())
        readable = {
            marks: 0 if clean.shows_point and marks.decimal == "," else count
            for marks in self._candidates
        }
        self._count(name, Tally(count, readable, count))
        if name == self._time:
            self._note(name, text.drop_duplicates())
        elif name not in self._drafted:
            self._note(name, text.iloc[[present.argmax()]])
        self._drafted.add(name)
        return values.blank_numbers(clean.numbers, self._marks(name))

    def draft(self, cells: pd.DataFrame) -> dict[str, pd.Series]:
        """A piece's clean columns as numbers, and the others as trimmed text."""
        quick = [n for n in cells.columns if self._options.allow_points and n not in self._careful]
        clean = read_clean({n: cells[n] for n in quick}, {n: self._marks(n) for n in quick})
        columns = {}
        for name, text in cells.items():
            if name in clean:
                columns[name] = self._draft_clean(name, text, clean[name])
                continue
            columns[name] = text = text.str.strip()
            self._note(name, text)
            if name != self._unit:
                present = values.unmarked(text, self._marks(name))
                self._count(name, Tally.of(present, self._candidates))
        return columns

    def _shown(self, name: str) -> pd.Series:
        return values.blank_missing(self._cells[name], self._marks(name)).rename(name)

    def _read_dates(self) -> pd.Series | None:
        """The date for each distinct text, if the times are dates."""
        if self._time is None or self._time not in self._cells:
            return None
        text = self._shown(self._time).dropna()
        dates = read_dates(text, self._options.date_format)
        return None if dates is None else dates.set_axis(pd.Index(text))

    def misdrafted(self) -> set[str]:
        """The columns that were clean in some piece, but as a whole are not plain numbers."""
        return {
            name
            for name in self._drafted
            if self._tallies[name].readable[self._candidates[0]] < self._tallies[name].present
            or self._tallies[name].flagged
            or values.is_code(self._shown(name).dropna())
            or (name == self._time and self._read_dates() is not None)
        }

    def settle(self, point: bool) -> dict[str, str]:
        """Choose how each column is read, and return the `doubts` that are left.

        `point` is whether commas separate the files.
        """
        self._dates = self._read_dates()
        names = [name for name in self._tallies if name != self._time or self._dates is None]
        shown = {name: self._shown(name) for name in names}
        self._readings = values.choose_readings(shown, self._tallies, point)
        kinds = {reading.kind for name, reading in self._readings.items() if name != self._time}
        return values.doubts(self._readings, bool(kinds & {"numbers", "truth"}))

    def finish(self, name: str, text: pd.Series) -> pd.Series:
        """What a draft's column of text is in the whole table."""
        marks, known = self._marks(name), self._cells[name]
        beside = pd.concat([known, text], ignore_index=True)
        beside = values.blank_missing(beside, marks, ids=name == self._unit)
        text = beside.iloc[len(known) :].set_axis(text.index)
        if name == self._unit:
            return text
        if name == self._time and self._dates is not None:
            return self._dates.reindex(text).set_axis(text.index)
        return values.blank_numbers(self._readings[name].convert(text), marks)
