"""Open a data set on disk: find its files and their columns."""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

import pandas.core.arrays.arrow.extension_types  # noqa: F401  (or Arrow reads periods as numbers)
import pyarrow as pa
import pyarrow.parquet as pq

from jaxpanel.data.columns import unknown_name
from jaxpanel.data.visible import look_alike
from jaxpanel.errors import DataError, FileError
from jaxpanel.io.cells import Options, as_marks
from jaxpanel.io.convert import convert
from jaxpanel.io.formats import is_text
from jaxpanel.io.on_disk import File, ParquetData, Scan
from jaxpanel.output import FilePath
from jaxpanel.runtime.scratch import Disk


def _paths(path: Path) -> list[Path]:
    """The file, or a folder's files without the hidden ones and the markers that writers leave."""
    if not path.is_dir():
        return [path]
    inside = (each for each in sorted(path.rglob("*")) if each.is_file())
    return [
        f for f in inside if not any(p.startswith((".", "_")) for p in f.relative_to(path).parts)
    ]


def _partitions(path: Path) -> dict[str, str]:
    """The values in names such as year=2001, of the file or its folders."""
    name = re.sub(r"(\.[A-Za-z]\w*)+$", "", path.name)
    pairs = (part.split("=", 1) for part in (*path.parent.parts, name) if "=" in part)
    return {unquote(key): unquote(value) for key, value in pairs}


def _open(path: Path) -> File:
    try:
        with pq.ParquetFile(path) as file:
            types = {field.name: field.type for field in file.schema_arrow}
            attrs = json.loads((file.schema_arrow.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
            return File(path, types, _partitions(path), file.metadata.num_rows, attrs)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise FileError(f"Cannot read {path} as Parquet: {error}") from None


def _all_text(found: Sequence[Path], options: Options) -> bool:
    """Whether the files are text, or else Parquet."""
    kinds = {is_text(path, options.member): path for path in found}
    if len(kinds) > 1:
        raise FileError(f"{kinds[False]} is Parquet, and {kinds[True]} is not. Scan one kind.")
    given = [name for name, value in vars(options).items() if value is not None]
    if given and False in kinds:
        raise DataError(f"{given[0]} is an option for text files, but {found[0]} is Parquet.")
    return True in kinds


def _columns(
    files: Sequence[File], unit: str | None, time: str | None
) -> tuple[tuple[str, ...], tuple[str, ...], str | None, str | None]:
    """The columns in the files, those from their paths, and the files' spelling of the keys."""
    columns = tuple(name for name in files[0].types if not name.startswith("__index_level_"))
    partitions = tuple(name for name in files[0].partitions if name not in columns)
    every = (*columns, *partitions)
    unit, time = (name and str(look_alike(name, every)) for name in (unit, time))
    for name in (unit, time):
        if name is not None and name not in every:
            hint = f" If each file is one period, name it or its folder like {name}=2001."
            raise DataError(unknown_name(name, every) + hint * (name == time and len(files) > 1))
    return columns, partitions, unit, time


def scan_parquet(
    paths: FilePath | Sequence[FilePath],
    unit: str | None = None,
    time: str | None = None,
    *,
    step: float | str | None = None,
    block_rows: int = 250_000,
    scratch: FilePath | None = None,
    progress: bool = True,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    date_format: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    member: str | None = None,
) -> ParquetData:
    """Open Parquet or text files that may be larger than memory. Any estimator takes the result.

    Delimited text, compressed or not, is read as by `read_panel`, with all files as one table. It
    is converted at once to Parquet in a temporary file, which lasts as long as the result or a fit
    to it. Formulas must spell the columns in the files' letter case.

    Parameters
    ----------
    paths
        A file, a folder, or a list of them. Under `jax.distributed`, this process's own. A name
        such as ``year=2001``, of a folder or a file, gives a column that the files lack.
    unit, time, step
        As in `Panel`. Without both, each row is a unit. If a unit's rows are not adjacent, each fit
        first regroups them on disk.
    block_rows
        About how many rows are read at once.
    scratch
        The folder for temporary files, which are a few times the size of the columns in use,
        and for text also hold all columns once or twice. By default the system's.
    progress
        Whether a pass over the data that takes more than a few seconds shows a progress bar.
    encoding, separator, decimal, thousands, date_format, missing, member
        For text files only, as in `read_panel`.
    """
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    found = [file for path in given for file in _paths(Path(path).expanduser().absolute())]
    if isinstance(unit, list | tuple):
        raise DataError("Scanned files need one column of ids. For several, use read_panel.")
    if (unit is None) != (time is None) or (unit is not None and unit == time):
        raise DataError("Give both unit and time, as different columns, or neither.")
    if not isinstance(block_rows, int) or block_rows < 1:
        raise DataError(f"block_rows must be a positive whole number, not {block_rows!r}.")
    if not found:
        raise FileError(f"There are no files in {paths}.")
    marks = as_marks(missing)
    options = Options(None, encoding, separator, decimal, thousands, date_format, marks, member)
    settings = (step, block_rows, scratch, progress)
    if not _all_text(found, options):
        files = tuple(map(_open, found))
        return ParquetData(Scan(files, *_columns(files, unit, time), *settings), len(found))
    sources = [(path, _partitions(path)) for path in found]
    files, lines, doubts = convert(sources, unit, time, options, Disk(scratch, progress))
    scan = Scan(files, *_columns(files, unit, time), *settings, lines, doubts)
    return ParquetData(scan, len(found))
