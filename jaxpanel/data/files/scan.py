"""Parquet files that are read in blocks of whole units."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pandas.core.arrays.arrow.extension_types  # Without it, Arrow reads periods as numbers.
import pyarrow as pa
import pyarrow.parquet as pq

from jaxpanel.data import blocks
from jaxpanel.data.arrangement import arrange
from jaxpanel.data.columns import unknown_name
from jaxpanel.data.files.on_disk import ParquetData, Scan
from jaxpanel.data.panel import panel_of
from jaxpanel.data.timeline import Timeline, make_timeline
from jaxpanel.data.visible import as_seen, look_alike, visible
from jaxpanel.errors import DataError, FileError
from jaxpanel.output import FilePath

_BUFFER_BYTES = 1 << 20


def _batches(data: Scan) -> Iterator[pd.DataFrame]:
    for path in data.files:
        try:
            with pq.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
                for batch in file.iter_batches(data.block_rows, columns=list(data.columns)):
                    # Otherwise a block's types would depend on which values it happens to hold.
                    types = [
                        pa.float64()
                        if pa.types.is_boolean(kind)
                        else getattr(kind, "value_type", kind)
                        if pa.types.is_dictionary(kind)
                        else kind
                        for kind in batch.schema.types
                    ]
                    schema = pa.schema(zip(batch.schema.names, types, strict=True))
                    yield batch.cast(schema).to_pandas(ignore_metadata=True)
        except (OSError, pa.ArrowException) as error:
            raise FileError(f"Cannot read {path}: {error}") from None


def _frames(data: Scan) -> Iterator[pd.DataFrame]:
    """Blocks that end where a unit does. Rows are numbered through all files."""
    waiting: list[pd.DataFrame] = []
    first = 0
    for batch in _batches(data):
        batch.index, first = pd.RangeIndex(first, first + len(batch)), first + len(batch)
        if data.unit is not None:
            batch[data.unit] = as_seen(batch[data.unit])
        waiting.append(batch)
        if sum(map(len, waiting)) >= data.block_rows:
            frame = pd.concat(waiting)
            end = len(frame)
            if data.unit is not None:
                ids = frame[data.unit]
                end = np.flatnonzero(np.append(True, ids != ids.iloc[-1]))[-1]
            waiting = [frame.iloc[end:]]
            if end:
                yield frame.iloc[:end]
    if not first:
        raise DataError("The files have no rows.")
    if sum(map(len, waiting)):
        yield pd.concat(waiting)


def _survey(data: Scan, unit: str, time: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and a number for each unit of each block."""
    times, units = [], []
    for frame in _frames(replace(data, columns=(unit, time))):
        ids = frame[unit].dropna()
        ids = ids[np.append(True, ids.array[1:] != ids.array[:-1])[: len(ids)]]
        exact = ids.dtype.kind in "iuf" and (ids % 1 == 0).all()
        units.append(
            ids.to_numpy(np.int64)
            if exact
            else pd.util.hash_array(ids.to_numpy(object)).view(np.int64)
        )
        times.append(frame[time].dropna().drop_duplicates())
    found = _plain_times(pd.concat(times).drop_duplicates()).to_numpy()
    return found.astype(str) if found.dtype == object else found, np.concatenate(units)


def _plain_times(column: pd.Series) -> pd.Series:
    """Numbers, dates without a time zone (in UTC, if they had one), or text."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(None)
    return column if column.dtype.kind in "iufM" else column.astype(str)


def _timeline(known: pd.Series, data: Scan) -> Timeline:
    """The grid of the `_plain_times`. Its labels name their zone only if a local hour repeats."""
    zone = getattr(pq.read_schema(data.files[0]).field(data.time).type, "tz", None)
    if zone is None:
        return make_timeline(known, data.step)
    line = make_timeline(known.dt.tz_localize("UTC").dt.tz_convert(zone), data.step)
    if isinstance(line.labels, pd.DatetimeIndex) and line.labels.tz_localize(None).is_unique:
        return line._replace(labels=line.labels.tz_localize(None))
    return line


class Blocks:
    """One estimation's view of the data. Calling it yields panels, or tables of units."""

    def __init__(self, data: Scan, words: Iterable[str] | None, exchange: blocks.Exchange) -> None:
        """Keep the columns that occur in `words`, and find the periods that all blocks share."""
        text = "\n".join(words or ())
        kept = (
            c
            for c in data.columns
            if words is None or c in text or visible(c) in text or c in (data.unit, data.time)
        )
        self.data, self.timeline = replace(data, columns=tuple(kept) or data.columns), None
        layout = [f"{name}: {' or '.join(data.kinds[name])}" for name in self.data.columns]
        layouts = [each.tolist() for (each,) in exchange([np.array(layout)])]
        if mixed := [
            line for each in layouts for line in each if " or " in line.rpartition(": ")[2]
        ]:
            raise DataError(f"The files differ in the column {mixed[0]}.")
        if any(each != layouts[0] for each in layouts):
            raise DataError(
                f"The processes' files differ in their columns, or their order: {layouts}."
            )
        if data.unit is None or data.time is None:
            return
        fault, own = None, tuple[np.ndarray, ...]()
        try:
            own = _survey(data, data.unit, data.time)
        except (DataError, FileError) as error:
            fault = error
        blocks.raise_together(fault, exchange)
        times, units = (np.concatenate(parts) for parts in zip(*exchange(own), strict=True))
        units.sort()
        if repeats := int((units[1:] == units[:-1]).sum()):
            raise DataError(
                f"The rows are not grouped by {data.unit!r}: {repeats} times, a unit appears "
                f"again after others. Sort the data set by {data.unit!r}, and give "
                "each process its own files. If it fits in memory, read_panel takes any order."
            )
        known = pd.Series(np.unique(times), name=data.time)
        self.timeline = pd.Index(known), _timeline(known, data)

    def __call__(self) -> Iterator[Any]:
        """The blocks, read again."""
        data = self.data
        coded = [
            c
            for c in data.columns
            if "category" in data.kinds[c] and c not in (data.unit, data.time)
        ]
        for frame in _frames(data):
            frame = frame.astype(dict.fromkeys(coded, "category")) if coded else frame
            if self.timeline is None:
                yield frame
            else:
                known, line = self.timeline
                codes = line.positions[known.get_indexer(_plain_times(frame[self.data.time]))]
                timeline = partial(line._replace, positions=codes)
                yield panel_of(arrange(frame, data.unit, data.time, timeline))


def _kind(kind: pa.DataType) -> str:
    """What must agree between files."""
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return "number"
    return "category" if pa.types.is_dictionary(kind) else str(kind).removeprefix("large_")


def _parquet_files(path: Path) -> list[Path]:
    """The file, or a folder's files without the hidden ones and the markers that writers leave."""
    if not path.is_dir():
        return [path]
    inside = (each for each in sorted(path.rglob("*")) if each.is_file())
    return [
        f for f in inside if not any(p.startswith((".", "_")) for p in f.relative_to(path).parts)
    ]


def scan_parquet(
    paths: FilePath | Sequence[FilePath],
    unit: str | None = None,
    time: str | None = None,
    *,
    step: float | str | None = None,
    block_rows: int = 250_000,
    scratch: FilePath | None = None,
) -> ParquetData:
    """Open Parquet files that may be larger than memory. Any estimator takes the result.

    Parameters
    ----------
    paths
        A file, a folder, or a list of them. Under `jax.distributed`, this process's own.
    unit, time, step
        As in `Panel`. A unit's rows must be adjacent. Without both, each row is a unit.
    block_rows
        About how many rows are in memory at once.
    scratch
        The folder for the prepared arrays, which are a few times the size of the columns in use.
        By default the system's temporary folder.
    """
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    files = [file for path in given for file in _parquet_files(Path(path).expanduser().absolute())]
    if (unit is None) != (time is None) or (unit is not None and unit == time):
        raise DataError("Give both unit and time, as different columns, or neither.")
    if not isinstance(block_rows, int) or block_rows < 1:
        raise DataError(f"block_rows must be a positive whole number, not {block_rows!r}.")
    if not files:
        raise FileError(f"There are no files in {paths}.")
    schemas = []
    for path in files:
        try:
            schemas.append({field.name: _kind(field.type) for field in pq.read_schema(path)})
        except (OSError, pa.ArrowException) as error:
            raise FileError(f"Cannot read {path} as Parquet: {error}") from None
    columns = tuple(name for name in schemas[0] if not name.startswith("__index_level_"))
    kinds = {name: sorted({each.get(name, "absent") for each in schemas}) for name in columns}
    unit, time = (name and str(look_alike(name, columns)) for name in (unit, time))
    for name in (unit, time):
        if name is not None and name not in columns:
            raise DataError(unknown_name(name, columns))
    return ParquetData(Scan(tuple(files), columns, kinds, unit, time, step, block_rows, scratch))
