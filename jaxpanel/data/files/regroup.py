"""Sort rows by their unit, out of core. DuckDB does the sorting, and sees only plain types."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from jaxpanel.errors import DataError, FileError, JaxpanelError
from jaxpanel.runtime.batching import cores
from jaxpanel.runtime.memory import host_memory
from jaxpanel.runtime.scratch import Disk

# The column that keeps each row's number in the files, for messages.
ROW = "__row__"
# The memory for sorting, beyond which it uses the disk: so much for each core, at most 8 of them.
SORT_BYTES = 1 << 28


def _engine(unit: str) -> Any:
    try:
        import duckdb
    except ImportError:
        raise DataError(
            f"The rows are not grouped by {unit!r}: a unit appears again after others. To regroup "
            "them on disk, install the large extra (pip install duckdb). Or sort the data set by "
            f"{unit!r}. If it fits in memory, read_panel takes any order."
        ) from None
    return duckdb


def _plain(kind: pa.DataType) -> pa.DataType:
    """The type that holds the same values, with no time zone or other meaning to get lost."""
    kind = kind.storage_type if isinstance(kind, pa.ExtensionType) else kind
    if pa.types.is_temporal(kind):
        return pa.int64() if kind.bit_width == 64 else pa.int32()
    return kind


def all_numbers(ids: Iterable[pa.ChunkedArray]) -> bool:
    """Whether text ids sort as numbers, as they do in a `Panel` if all of them are."""
    try:
        return all(np.isfinite(each.drop_null().cast(pa.float64())).all() for each in ids)
    except pa.ArrowInvalid:
        return False


def regrouped(
    batches: Iterable[pa.Table], schema: pa.Schema, unit: str, rows: int, disk: Disk, digits: bool
) -> Iterator[pa.Table]:
    """The same rows, and their numbers in `ROW`, with the units in the order of a `Panel`'s.

    `digits` is whether the ids are text, and `all_numbers`.
    """
    duckdb, faults = _engine(unit), list[JaxpanelError]()
    numbered = schema.append(pa.field(ROW, pa.int64()))
    plain = pa.schema((f"c{at}", _plain(kind)) for at, kind in enumerate(numbered.types))

    def source() -> Iterator[pa.RecordBatch]:
        first = 0
        try:
            for batch in batches:
                numbers, first = pa.array(np.arange(first, first + len(batch))), first + len(batch)
                table = batch.append_column(ROW, numbers).rename_columns(plain.names)
                yield from table.cast(plain).to_batches()
        except JaxpanelError as error:
            faults.append(error)
            raise

    key = f"c{schema.get_field_index(unit)}"
    order = f"try_cast({key} AS DOUBLE), " * digits + key
    with disk.writing():
        folder = tempfile.TemporaryDirectory(dir=disk.folder)
    threads = min(cores(), 8)
    settings = {
        "temp_directory": folder.name,
        "memory_limit": f"{min(threads * SORT_BYTES, host_memory() // 4)}B",
        "threads": threads,
        "autoinstall_known_extensions": False,
    }
    with folder, duckdb.connect(config=settings) as connection:
        try:
            connection.execute("SET enable_progress_bar = false")
            connection.register("source", pa.RecordBatchReader.from_batches(plain, source()))
            query = connection.sql(f"SELECT * FROM source ORDER BY {order}, {plain.names[-1]}")
            for batch in query.to_arrow_reader(rows):
                table = pa.Table.from_batches([batch]).cast(plain)
                yield table.rename_columns(numbered.names).cast(numbered)
        except (duckdb.Error, OSError) as error:
            remedy = "Give scan_parquet a scratch= folder with more room, or sort the files."
            cause = str(error).splitlines()[0]
            raise (faults or [FileError(f"Cannot regroup the rows: {cause} {remedy}")])[0] from None
