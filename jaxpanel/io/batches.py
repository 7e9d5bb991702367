"""The rows of Parquet files as Arrow tables, with types that are the same in all of them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxpanel.data.visible import as_seen
from jaxpanel.errors import DataError, FileError
from jaxpanel.io.on_disk import File, Scan

_BUFFER_BYTES = 1 << 20
# How Hive and Spark name the partition of the rows in which a value is missing.
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def _from_paths(name: str, files: Sequence[File]) -> pa.Array:
    """Each file's value of a column that its path gives: numbers, if all are, or else text."""
    text = pa.array([file.partitions.get(name) for file in files], pa.large_string())
    text = pc.if_else(pc.equal(text, _NO_VALUE), None, text)
    for kind in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            return text.cast(kind)
    return text


def stored_types(name: str, files: Sequence[File]) -> list[pa.DataType | None]:
    """A column's type in each file, and None where it is absent."""
    lacking = [file for file in files if name not in file.types]
    given = _from_paths(name, lacking).type if lacking else None
    return [file.types.get(name, given if name in file.partitions else None) for file in files]


def kind_of(stored: pa.DataType | None) -> str:
    """What must agree between files."""
    if stored is None:
        return "absent"
    if pa.types.is_integer(stored) or pa.types.is_floating(stored) or pa.types.is_boolean(stored):
        return "number"
    return "category" if pa.types.is_dictionary(stored) else str(stored).removeprefix("large_")


def common_type(stored: Sequence[pa.DataType]) -> pa.DataType:
    """The type in which all blocks have a column, whichever values each happens to hold."""
    plain = {each.value_type if pa.types.is_dictionary(each) else each for each in stored}
    if all(pa.types.is_string(each) or pa.types.is_large_string(each) for each in plain):
        return pa.large_string()
    if len(plain) == 1 and not pa.types.is_boolean(only := next(iter(plain))):
        return only
    if all(map(pa.types.is_integer, plain)):
        return pa.int64()
    return pa.float64() if {*map(kind_of, plain)} == {"number"} else pa.large_string()


@contextmanager
def opened(file: File) -> Iterator[pq.ParquetFile]:
    """The file, with an error that names it."""
    try:
        where = file.path if file.content is None else pa.BufferReader(file.content())
        with pq.ParquetFile(where, buffer_size=_BUFFER_BYTES, pre_buffer=False) as source:
            yield source
    except (OSError, pa.ArrowException) as error:
        raise FileError(f"Cannot read {file.path}: {error}") from None


def read_batches(data: Scan, schema: pa.Schema) -> Iterator[pa.Table]:
    """The schema's columns, in the files' order. Ids that look the same become the same."""
    for file in data.files:
        inside = [name for name in schema.names if name in file.types]
        with opened(file) as source:
            for batch in source.iter_batches(data.block_rows, columns=inside):
                columns = [_column(field, batch, file, data.unit) for field in schema]
                yield pa.table(columns, schema=schema)


def _column(field: pa.Field, batch: pa.RecordBatch, file: File, unit: str | None) -> pa.Array:
    if field.name in file.types:
        values = batch.column(field.name).cast(field.type)
    else:
        text = file.partitions[field.name]
        value = pa.scalar(None if text == _NO_VALUE else text, pa.large_string())
        values = pa.repeat(value.cast(field.type), batch.num_rows)
    if field.name == unit and field.type == pa.large_string():
        column = values.to_pandas()
        if (seen := as_seen(column)) is not column:
            return pa.array(seen, field.type, from_pandas=True)
    return values


def _last_unit(ids: pa.ChunkedArray) -> int:
    """The row at which the last unit begins. It is sought among ever more of the last rows."""
    size = 64
    while True:
        tail = as_series(ids[-size:])
        others = np.flatnonzero((tail != tail.iloc[-1]).to_numpy(bool, na_value=True))
        if len(others) or size >= len(ids):
            return len(ids) - len(tail) + int(others.max(initial=-1)) + 1
        size *= 16


def whole_units(batches: Iterable[pa.Table], unit: str | None, rows: int) -> Iterator[pa.Table]:
    """Blocks of at least about so many rows, which end where a unit does."""
    waiting: list[pa.Table] = []
    any_row = False
    for batch in batches:
        waiting.append(batch)
        any_row |= len(batch) > 0
        if sum(map(len, waiting)) >= rows:
            table = pa.concat_tables(waiting)
            end = len(table) if unit is None else _last_unit(table[unit])
            waiting = [table[end:]]
            if end:
                yield table[:end]
    if not any_row:
        raise DataError("The files have no rows.")
    if sum(map(len, waiting)):
        yield pa.concat_tables(waiting)


def as_series(column: pa.ChunkedArray) -> pd.Series:
    """Numbers stay in Arrow's buffer, if they are in one piece. Whole ones stay whole."""
    if pa.types.is_integer(column.type) and column.null_count:
        return column.to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return pd.Series(column.to_numpy(), copy=False)
    return column.to_pandas()
