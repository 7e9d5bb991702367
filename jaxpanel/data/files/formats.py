"""Tell a file's format by its content, and read it into a DataFrame."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxpanel.data.columns import as_pandas, folded
from jaxpanel.data.files import text, values
from jaxpanel.errors import DataError, FileError, JaxpanelError, listing
from jaxpanel.output import FilePath

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
    b"\x28\xb5\x2f\xfd": lambda data: pa.input_stream(pa.py_buffer(data), "zstd").read(),
}
_ZIP, _OLD_EXCEL, _PARQUET, _STATA = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"<stata_dta>"
# The key in a frame's `attrs` that says whether its times are dates from Stata.
STATA_DATES = "stata dates"
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}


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


def _unpack(content: bytes) -> bytes:
    """Undo compression. A workbook is a zip archive too, and stays as it is."""
    for magic, decompress in _DECOMPRESSORS.items():
        if content.startswith(magic):
            return decompress(content)
    if not content.startswith(_ZIP):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if _WORKBOOK_PARTS & set(names):
            return content
        if len(names) != 1:
            raise DataError(
                f"The archive must hold one file, but holds {listing(names) or 'none'}."
            )
        return archive.read(names[0])


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if cell != cell else repr(cell).removesuffix(".0")
    return str(cell).removesuffix(" 00:00:00")


def _read_sheet(content: bytes, wanted: Sequence[str], sheet: str | None) -> tuple[list[str], Any]:
    """The header and the cells, by row number, of the one sheet that has the wanted names."""
    with pd.ExcelFile(io.BytesIO(content), engine="calamine") as book:
        names = [name for name in book.sheet_names if sheet in (None, name)]
        if not names:
            raise DataError(f"There is no sheet {sheet!r}, only {listing(book.sheet_names)}.")
        sheets = {
            n: pd.read_excel(book, n, header=None, dtype=object, na_filter=False) for n in names
        }
    heads = {n: s.head(text.HEAD_ROWS).map(_cell_text).values.tolist() for n, s in sheets.items()}
    found = {
        n: at for n, rows in heads.items() if (at := text.find_header(rows, wanted)) is not None
    }
    if not found:
        raise text.no_header(max(heads.values(), key=len), wanted)
    if len(found) > 1:
        raise DataError(f"The sheets {listing(found)} all hold such a table. Give sheet=.")
    ((name, at),) = found.items()
    cells = sheets[name].iloc[at + 1 :]
    return heads[name][at], cells.set_axis(cells.index + 1)


def _rename(frame: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
    """Trim the names, and give the wanted ones the caller's spelling."""
    names = [" ".join(str(name).split()) for name in frame.columns]
    for name in (name for name in wanted if name not in names):
        names = [name if folded(each) == folded(name) else each for each in names]
    return as_pandas(frame.set_axis(names, axis=1))


def _type_cells(
    header: list[str],
    cells: pd.DataFrame,
    unit: str | None,
    time: str | None,
    options: Options,
    point: bool,
) -> pd.DataFrame:
    """Give each column its type. A workbook's numeric cells are numbers in any convention."""
    workbook = cells.dtypes.eq(object).all() and not cells.empty
    numbers = cells.where(cells.map(type).isin([int, float])) if workbook else None
    cells = (cells.map(_cell_text).astype(str) if workbook else cells).apply(
        lambda c: c.str.strip()
    )
    names = [name.strip() or f"column{at + 1}" for at, name in enumerate(header)]
    rows = (cells != "").any(axis=1) & ~cells.eq([name.strip() for name in header]).all(axis=1)
    kept = [
        bool(name.strip()) or any_cell
        for name, any_cell in zip(header, (cells != "").any(), strict=True)
    ]
    wanted = [name for name in (unit, time) if name is not None]
    frame = _rename(cells.set_axis(names, axis=1).loc[rows, kept], wanted)

    columns = {
        name: values.blank_missing(column, options.missing)
        for name, column in frame.items()
        if name != unit
    }
    if unit is not None:
        frame[unit] = values.blank_missing(frame[unit], options.missing, ids=True)
    if (
        time is not None
        and (dates := values.read_dates(columns[time], options.date_format)) is not None
    ):
        frame[time] = dates
        del columns[time]
    typed = {}
    if numbers is not None:
        numbers = numbers.loc[rows, kept].set_axis(frame.columns, axis=1)
        for name in columns:
            typed[name] = numbers[name].where(columns[name].notna()).astype(float)
            columns[name] = columns[name].where(typed[name].isna())
    marks = values.conventions(options.decimal, options.thousands)
    for name, column in values.read_numbers(columns, marks, point).items():
        own = typed.get(name, column[:0]).dropna()
        column = column.fillna(own if column.dtype.kind in "if" else own.map(_cell_text))
        frame[name] = values.blank_numbers(column, options.missing)
    return frame


def stata_periods(dates: pd.Series, step: float | str | None) -> tuple[pd.Series, Any]:
    """The times and their step. Stata's years and weeks, 52 a year, arrive as their first days."""
    year, day = dates.dt.year, dates.dt.day_of_year - 1
    if (day == 0).all() and not isinstance(step, str):
        return year, step
    weekly = ((day % 7 == 0) & (day < 364)).all() and year.nunique() > 1 and day.nunique() > 4
    if weekly and (step == "week" or not isinstance(step, str)):
        return (year - 1960) * 52 + day // 7, 1 if step == "week" else step
    return dates, step


def _read_typed(content: bytes, time: str | None, wanted: Sequence[str], options: Options) -> Any:
    stata = not content.startswith(_PARQUET)
    if options != Options(date_format=options.date_format, missing=options.missing):
        raise DataError(
            "Of the options for the layout, Parquet and Stata take date_format and missing."
        )
    if stata:
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        frame = frame.replace("", None)
    else:
        frame = pd.read_parquet(io.BytesIO(content))
        levels = [name for name in frame.index.names if name and name not in frame.columns]
        frame = frame.reset_index(levels) if levels else frame
    frame = _rename(frame, wanted).set_axis(range(1, len(frame) + 1))
    for name, column in frame.items() if options.missing else ():
        frame[name] = values.blank_numbers(column, options.missing)
    if time in frame.columns:
        column = frame[time]
        if column.dtype.kind == "M":
            frame.attrs[STATA_DATES] = stata
        elif (dates := values.read_dates(column, options.date_format)) is not None:
            frame[time] = dates
    return frame


def read_table(
    path: FilePath, unit: str | None, time: str | None, options: Options
) -> pd.DataFrame:
    """Read any of the formats. Rows are numbered as in the file."""
    if unit is not None and unit == time:
        raise DataError(f"unit and time must be different columns; both are {unit!r}.")
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from None
    wanted = [name for name in (unit, time) if name is not None]
    try:
        content = _unpack(content)
        if content.startswith((_PARQUET, _STATA)) or ".dta" in Path(str(path).lower()).suffixes:
            return _read_typed(content, time, wanted, options)
        sheet = content.startswith((_ZIP, _OLD_EXCEL)) and _read_sheet(
            content, wanted, options.sheet
        )
    except JaxpanelError:
        raise
    except Exception as error:
        # Each reader has its own exceptions for a damaged file.
        raise FileError(f"{path} is damaged, or not what it seems: {error}") from error
    if sheet:
        return _type_cells(*sheet, unit, time, options, False)
    decoded = text.decode(content, options.encoding)
    header, cells, separator = text.read_delimited(
        decoded, wanted, options.separator, options.decimal
    )
    return _type_cells(header, cells.astype("str"), unit, time, options, separator == ",")
