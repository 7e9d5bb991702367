"""Read a file of any format into a DataFrame."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import pandas as pd

from jaxpanel.data.columns import check_keys
from jaxpanel.errors import DataError, FileError, JaxpanelError
from jaxpanel.io import room, text
from jaxpanel.io.archives import unpack
from jaxpanel.io.cells import Options, type_cells
from jaxpanel.io.kinds import Kind
from jaxpanel.io.typed import READERS, read_typed
from jaxpanel.io.workbook import read_sheet
from jaxpanel.output import FilePath


@contextmanager
def opened(path: FilePath) -> Iterator[IO[bytes]]:
    """The file. Each reader has its own exceptions for a damaged one, which become ours."""
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        with file:
            yield file
    except JaxpanelError:
        raise
    except MemoryError:
        raise DataError(f"The memory ran out while reading {path}. {room.REMEDY}") from None
    except Exception as error:
        raise FileError(f"{path} is damaged, or not what it seems: {error}") from error


def is_text(path: Path, member: str | None) -> bool:
    """Whether a file to scan is text, and not Parquet. Other formats cannot be read in parts."""
    with opened(path) as file:
        content = unpack(file, str(path), member)
    if content.kind is Kind.TEXT or (content.kind is Kind.PARQUET and not content.packed):
        content.member.check_used(content.name)
        return content.kind is Kind.TEXT and path.suffix.lower() != ".parquet"
    kind = "a compressed Parquet file" if content.kind is Kind.PARQUET else content.kind.value
    raise FileError(
        f"{content.name} is {kind}, which cannot be scanned. Read it with read_panel (on the "
        "command line, without --scan), or save it as plain Parquet or as CSV."
    )


def _check_cells(data: bytes, name: str) -> None:
    """Short cells take several times their text in memory."""
    separators = max(data.count(each.encode()) for each in text.SEPARATORS)
    room.check_size(len(data) + 12 * (separators + data.count(b"\n")), name)


def read_table(
    path: FilePath, unit: str | None, time: str | None, options: Options, labels: Sequence[str] = ()
) -> pd.DataFrame:
    """Read any of the formats. Rows are numbered as in the file."""
    check_keys(unit, time)
    wanted = [name for name in (unit, *labels, time) if name is not None]
    with opened(path) as file:
        content = unpack(file, str(path), options.member, wanted)
        if content.kind not in (Kind.R, Kind.SAS_TRANSPORT):
            content.member.check_used(content.name)
        if content.kind in READERS:
            return read_typed(content, time, options, wanted)
        data = content.read()
        sheet = content.kind is Kind.WORKBOOK and read_sheet(data, wanted, options.sheet)
    if sheet:
        return type_cells(*sheet, unit, time, options, None, labels)
    if content.packed:
        _check_cells(data, content.name)
    decoded = text.as_utf8(data, options.encoding)
    header, cells, separator = text.read_delimited(
        decoded, wanted, options.separator, options.decimal
    )
    return type_cells(header, cells, unit, time, options, separator, labels)
