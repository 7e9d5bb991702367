"""From the cells of delimited text or of a workbook to typed columns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpanel.data.columns import DOUBTS, as_pandas, folded, get_column, is_number
from jaxpanel.data.visible import visible
from jaxpanel.errors import DataError, DataWarning, Use, listing, warn
from jaxpanel.io import values
from jaxpanel.io.clean import read_clean
from jaxpanel.io.dates import read_dates
from jaxpanel.io.packed import unpack_keys
from jaxpanel.io.workbook import cell_text


@dataclass(frozen=True)
class Options:
    """The options of `read_panel` that concern the file."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    date_format: str | None = None
    missing: Collection[str] | None = None
    member: str | None = None

    def marks(self, key: bool) -> Collection[str] | None:
        """The marks of a missing value in a column, which is a `key` if it holds ids or times."""
        return values.without_numbers(self.missing) if key else self.missing

    @property
    def allow_points(self) -> bool:
        """Whether a point may be the decimal mark, as it is for Arrow."""
        return self.decimal != "," and self.thousands != "."


def as_marks(missing: str | float | Sequence[str | float] | None) -> list[str] | None:
    """The option `missing` as text."""
    return None if missing is None else np.ravel(np.array(missing, object)).astype(str).tolist()


def rename(frame: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
    """Trim the names, and give the wanted ones the caller's spelling."""
    names = [visible(str(name)) for name in frame.columns]
    for name in (name for name in wanted if name not in names):
        if len(alike := {each for each in names if folded(each) == folded(name)}) > 1:
            choice = " or ".join(map(repr, sorted(alike)))
            raise DataError(f"{name!r} could be the column {choice}. Spell it as the file does.")
        names = [name if folded(each) == folded(name) else each for each in names]
    return as_pandas(frame.set_axis(names, axis=1))


def unambiguous(names: Sequence[object], wanted: Sequence[str]) -> np.ndarray:
    """Which columns to keep: not those that share a name, which then stop only a model of them.

    Keys and the columns of periods stay, to be refused, since the panel itself needs them.
    """
    seen = pd.Index([visible(str(name)) for name in names])
    needed = seen.map(folded).isin(list(map(folded, wanted))) | seen.str.contains(r"\d")
    if (shared := seen.duplicated(keep=False) & ~needed).any():
        text = f"More than one column is named {listing(map(repr, seen[shared].unique()))}"
        text += ", so they are left out. To use one, rename it."
        warn(DataWarning(text, use=Use.OTHER_COLUMNS))
    return ~shared


def column_names(header: Sequence[str]) -> list[str]:
    """A column without a name is called by its place."""
    return [name.strip() or f"column{at + 1}" for at, name in enumerate(header)]


def rows_with_data(header: list[str], cells: pd.DataFrame) -> np.ndarray:
    """Which rows are not blank and do not repeat the header. The first cell settles most."""
    empty, repeated = np.ones((2, len(cells)), bool)
    for name, (_, column) in zip(header, cells.items(), strict=True):
        if not (empty | repeated).any():
            break
        column = column.str.strip()
        empty &= (column == "").to_numpy(bool)
        repeated &= (column == name.strip()).to_numpy(bool)
    return ~(empty | repeated)


def type_cells(
    header: list[str],
    cells: pd.DataFrame,
    unit: str | None,
    time: str | None,
    options: Options,
    separator: str | None,
    labels: Sequence[str] = (),
) -> pd.DataFrame:
    """Give each column its type. The ids stay text, and so do the other `labels`.

    Without a `separator` the cells are a workbook's, whose numbers are numbers in any convention.
    """
    workbook = separator is None and not cells.empty
    numbers = cells.where(cells.map(type).isin([int, float])) if workbook else None
    cells = cells.map(cell_text) if workbook else cells
    cells = cells.apply(values.as_text)
    names = column_names(header)
    rows = rows_with_data(header, cells)
    filled = [
        bool(name.strip()) or (column.str.strip() != "").any()
        for name, (_, column) in zip(header, cells.items(), strict=True)
    ]
    ids = [name for name in (unit, *labels) if name is not None]
    wanted = ids if time is None else [*ids, time]
    kept = unambiguous(names, wanted) & filled
    frame = cells.set_axis(names, axis=1).loc[:, kept]
    frame = rename(frame if rows.all() else frame.loc[rows], wanted)
    if numbers is not None:
        numbers = numbers.loc[rows, kept].set_axis(frame.columns, axis=1)
    frame = rename(unpack_keys(frame, wanted), wanted)

    missing = {name: options.marks(name == time) for name in frame.columns if name not in ids}
    quick = not workbook and options.allow_points
    clean = read_clean({name: frame[name] for name in missing}, missing) if quick else {}
    # Times that look like numbers may still be dates, such as 7.2001.
    columns = {
        name: values.blank_missing(frame[name].str.strip(), missing[name])
        for name in missing
        if name == time or name not in clean
    }
    for name in ids:
        cell = get_column(frame, name).str.strip()
        frame[name] = values.blank_missing(cell, options.marks(True), ids=True)
    if time is not None and (dates := read_dates(columns[time], options.date_format)) is not None:
        frame[time] = dates
        del columns[time]
        clean.pop(time, None)
    for name, each in clean.items():
        frame[name] = values.blank_numbers(each.numbers, missing[name])
        columns.pop(name, None)
    typed = {}
    if numbers is not None:
        for name in (name for name in columns if name in numbers.columns):
            typed[name] = numbers[name].where(columns[name].notna()).astype(float)
            columns[name] = columns[name].where(typed[name].isna())
    marks = values.conventions(options.decimal, options.thousands)
    with_points = [name for name, each in clean.items() if each.shows_point]
    tallies = {name: values.Tally.of(each.dropna(), marks) for name, each in columns.items()}
    readings = values.choose_readings(columns, tallies, separator == ",", with_points)
    for name, reading in readings.items():
        column = reading.convert(columns[name])
        own = typed.get(name, column[:0]).dropna()
        column = column.fillna(own if column.dtype.kind in "if" else own.map(cell_text))
        frame[name] = values.blank_numbers(column, missing[name])
    usable = any(is_number(frame[name]) for name in missing if name != time)
    if doubts := values.doubts(readings, usable):
        frame.attrs[DOUBTS] = doubts
    return frame
