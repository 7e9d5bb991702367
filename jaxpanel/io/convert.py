"""Convert delimited text to Parquet, piece by piece, in one temporary file.

A piece is first written as a draft, in which only clean columns are numbers. The rest is finished
when all pieces have been seen. Whole numbers in one piece and fractions in another need no care,
because `batches.common_type` joins them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jaxpanel.errors import DataError, silenced
from jaxpanel.io.batches import opened
from jaxpanel.io.cells import Options, column_names
from jaxpanel.io.census import Census
from jaxpanel.io.on_disk import File
from jaxpanel.io.pieces import read_pieces
from jaxpanel.io.values import as_text
from jaxpanel.runtime.scratch import Disk, Shelf
from jaxpanel.runtime.streaming import progress_bar

# A text file, and the values that its path gives to columns.
Source = tuple[Path, dict[str, str]]


class Lines(NamedTuple):
    """The runs of rows on adjacent lines: the first row of each, and its line."""

    rows: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, lines: np.ndarray, first: int) -> "Lines":
        """Those of the rows from `first` on."""
        starts = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
        return cls(first + starts, lines[starts])

    def at(self, rows: np.ndarray) -> np.ndarray:
        """The line of each row."""
        run = np.searchsorted(self.rows, rows, "right") - 1
        return np.asarray(self.lines[run] + rows - self.rows[run])


class _Drafts(NamedTuple):
    """`separators` has a file for each. `filled` says if a column without a name has any text."""

    shelf: Shelf
    files: list[File]
    runs: list[Lines]
    separators: dict[str, Path]
    filled: dict[str, bool]


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def _as_arrow(column: pd.Series) -> pa.Array:
    kind = pa.large_string() if column.dtype.kind == "O" else None
    return pa.array(column, kind, from_pandas=True)


def _write(
    columns: Mapping[str, pa.Array], path: Path, partitions: dict[str, str], shelf: Shelf
) -> File:
    table = pa.table(columns)
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="none", use_dictionary=False, write_statistics=False)
    types = {field.name: field.type for field in table.schema}
    return File(path, types, partitions, len(table), content=shelf.put_bytes(sink.getvalue()))


def _draft(
    sources: Sequence[Source], keys: Sequence[str], options: Options, census: Census, disk: Disk
) -> _Drafts:
    found, rows = _Drafts(Shelf(disk), [], [], {}, {}), 0
    size = sum(path.stat().st_size for path, _ in sources)
    with progress_bar("Converting", size, "bytes", disk.progress) as bar:
        for path, partitions in sources:
            with _naming(path):
                wanted = [name for name in keys if name not in partitions]
                layout, pieces = read_pieces(path, keys, wanted, options, bar.update)
                found.separators[layout.separator] = path
                names = zip(column_names(layout.header), layout.header, strict=True)
                unnamed = [name for name, given in names if not given.strip()]
                for cells in pieces:
                    for name in unnamed:
                        filled = bool((cells[name].str.strip() != "").any())
                        found.filled[name] = found.filled.get(name, False) or filled
                    columns = {name: _as_arrow(each) for name, each in census.draft(cells).items()}
                    found.files.append(_write(columns, path, partitions, found.shelf))
                    found.runs.append(Lines.of(cells.index.to_numpy(), rows))
                    rows += len(cells)
    return found


def _finish(file: File, census: Census, shelf: Shelf) -> File:
    """Write a draft again, if its text changes."""
    changed = {}
    with opened(file) as source:
        for name in (name for name, kind in file.types.items() if kind == pa.large_string()):
            text = as_text(source.read([name])[name].to_pandas())
            if not (column := census.finish(name, text)).equals(text):
                changed[name] = _as_arrow(column)
        if not changed:
            return file
        kept = source.read([name for name in file.types if name not in changed])
    columns = {name: changed[name] if name in changed else kept[name] for name in file.types}
    return _write(columns, file.path, file.partitions, shelf)


def _check(drafts: _Drafts, time: str | None, options: Options) -> None:
    if not drafts.files:
        raise DataError("The files have no rows.")
    if options.date_format and not any(time in file.types for file in drafts.files):
        raise DataError("date_format is for a time column inside the files, and there is none.")
    if len(drafts.separators) > 1 and not (options.decimal or options.thousands in (".", ",")):
        (one, first), (other, second), *_ = drafts.separators.items()
        raise DataError(
            f"{first} is separated by {one!r} and {second} by {other!r}, so their numbers may "
            'differ too. If all have one decimal mark, give decimal="." or decimal=",".'
        )


def convert(
    sources: Sequence[Source], unit: str | None, time: str | None, options: Options, disk: Disk
) -> tuple[tuple[File, ...], Callable[[np.ndarray], np.ndarray] | None, dict[str, str]]:
    """The pieces, which keep their temporary file open; a single file's lines; and the `doubts`."""
    keys = [name for name in (unit, time) if name is not None]
    census = Census(unit, time, options)
    drafts = _draft(sources, keys, options, census, disk)
    _check(drafts, time, options)
    if careful := census.misdrafted():
        drafts.shelf.close()
        census = Census(unit, time, options, careful)
        with silenced():
            drafts = _draft(sources, keys, options, census, disk)
    doubts = census.settle("," in drafts.separators)
    files = []
    total = sum(file.rows for file in drafts.files)
    with progress_bar("Typing", total, "rows", disk.progress) as bar:
        for draft in drafts.files:
            file = _finish(draft, census, drafts.shelf)
            types = {n: kind for n, kind in file.types.items() if drafts.filled.get(n, True)}
            files.append(file._replace(types=types))
            bar.update(file.rows)
    lines = Lines(*map(np.concatenate, zip(*drafts.runs, strict=True)))
    return tuple(files), lines.at if len(sources) == 1 else None, doubts
