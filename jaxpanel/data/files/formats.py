"""Tell a file's format by its content, and read it into a DataFrame."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import pyarrow as pa

from jaxpanel.data.columns import check_keys
from jaxpanel.data.files import text, values
from jaxpanel.data.files.cells import Options, read_sheet, rename, type_cells
from jaxpanel.data.files.stata import apply_labels, read_stata
from jaxpanel.data.missing_codes import missing_code_warnings
from jaxpanel.errors import DataError, FileError, JaxpanelError, listing, warn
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


def _read_typed(
    content: bytes, unit: str | None, time: str | None, options: Options
) -> pd.DataFrame:
    wanted = [name for name in (unit, time) if name is not None]
    stata = not content.startswith(_PARQUET)
    if options != Options(date_format=options.date_format, missing=options.missing):
        raise DataError(
            "Of the options for the layout, Parquet and Stata take date_format and missing."
        )
    if stata:
        frame, labels = read_stata(content)
    else:
        frame = pd.read_parquet(io.BytesIO(content))
        levels = [name for name in frame.index.names if name and name not in frame.columns]
        frame = frame.reset_index(levels) if levels else frame
    frame = rename(frame, wanted).set_axis(range(1, len(frame) + 1))
    if stata:
        # Dates that come from labels are ordinary dates, and not Stata's counts of weeks or years.
        frame.attrs[STATA_DATES] = time in frame.columns and frame[time].dtype.kind == "M"
        apply_labels(frame, labels, unit, time, options)
    for name, column in frame.items() if options.missing else ():
        frame[name] = values.blank_numbers(column, options.marks(name in wanted))
    if time in frame.columns and frame[time].dtype.kind != "M":
        dates = values.read_dates(frame[time], options.date_format)
        frame[time] = frame[time] if dates is None else dates
    for alert in missing_code_warnings(frame, frame.columns):
        warn(alert)
    return frame


def read_table(
    path: FilePath, unit: str | None, time: str | None, options: Options
) -> pd.DataFrame:
    """Read any of the formats. Rows are numbered as in the file."""
    check_keys(unit, time)
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from None
    wanted = [name for name in (unit, time) if name is not None]
    try:
        content = _unpack(content)
        if content.startswith((_PARQUET, _STATA)) or ".dta" in Path(str(path).lower()).suffixes:
            return _read_typed(content, unit, time, options)
        sheet = content.startswith((_ZIP, _OLD_EXCEL)) and read_sheet(
            content, wanted, options.sheet
        )
    except JaxpanelError:
        raise
    except Exception as error:
        # Each reader has its own exceptions for a damaged file.
        raise FileError(f"{path} is damaged, or not what it seems: {error}") from error
    if sheet:
        return type_cells(*sheet, unit, time, options, None)
    decoded = text.as_utf8(content, options.encoding)
    header, cells, separator = text.read_delimited(
        decoded, wanted, options.separator, options.decimal
    )
    return type_cells(header, cells, unit, time, options, separator)
