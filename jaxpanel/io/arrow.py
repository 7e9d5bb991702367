"""Parquet and Feather files.

Arrow builds only the extension types that a program has registered, and reads any other as the
plain values that store it. What pandas notes in a file is JSON. So no code in a file is run.
"""

import io
import struct
import warnings
from collections.abc import Iterator
from contextlib import suppress

import pandas as pd
import pandas.core.arrays.arrow.extension_types  # (or Arrow reads periods as numbers)
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq

from jaxpanel.io.room import check_size
from jaxpanel.io.stored import Request, Stored, report_left_out

_BAD_VALUE = (pa.ArrowInvalid, NotImplementedError, ValueError, OverflowError, TypeError, KeyError)
_FILE, _VERSION_1 = b"ARROW1", b"FEA1"


class _Record:
    """A table of FlatBuffers, in which Arrow describes its data. Fields go by their numbers.

    pyarrow does not tell the size of a compressed batch before it has unpacked it.
    """

    def __init__(self, data: pa.Buffer, pointer: int = 0) -> None:
        self.data = data
        self.start = pointer + self._number("<I", pointer)

    def _number(self, form: str, at: int) -> int:
        return int(struct.unpack_from(form, self.data, at)[0])

    def place(self, field: int) -> int | None:
        fields = self.start - self._number("<i", self.start)
        at = 4 + 2 * field
        offset = self._number("<H", fields + at) if at < self._number("<H", fields) else 0
        return self.start + offset if offset else None

    def record(self, field: int) -> "_Record":
        return _Record(self.data, self.place(field) or 0)

    def rows(self, field: int, form: str) -> Iterator[tuple[int, ...]]:
        if (at := self.place(field)) is None:
            return iter(())
        at += self._number("<I", at)
        length = self._number("<I", at) * struct.calcsize(form)
        return struct.iter_unpack(form, self.data.slice(at + 4, length))


def _messages(content: bytes) -> Iterator[pa.ipc.Message]:
    data = pa.py_buffer(content)
    if not content.startswith(_FILE):
        yield from pa.ipc.MessageReader.open_stream(data)
        return
    end = len(content) - len(_FILE) - 4
    (length,) = struct.unpack_from("<i", content, end)
    footer = _Record(data.slice(end - length, length))
    dictionaries, batches = footer.rows(2, "<qqq"), footer.rows(3, "<qqq")
    yield from (pa.ipc.read_message(data.slice(at)) for at, _, _ in (*dictionaries, *batches))


def _unpacked_size(message: pa.ipc.Message) -> int:
    """The bytes of a batch in memory, where each value takes at least eight."""
    if message.type not in ("record batch", "dictionary"):
        return 0
    batch = _Record(message.metadata).record(2)
    batch = batch.record(1) if message.type == "dictionary" else batch
    values = sum(length for length, _ in batch.rows(1, "<qq"))
    if batch.place(3) is None:
        return max(8 * values, message.body.size)
    # A compressed buffer begins with its full length.
    starts = [at for at, length in batch.rows(2, "<qq") if length]
    sizes = (max(struct.unpack_from("<q", message.body, at)[0], 0) for at in starts)
    return max(8 * values, sum(sizes))


def _as_pandas(table: pa.Table) -> pd.DataFrame:
    table.validate(full=True)
    return table.to_pandas(date_as_object=False)


def _sound_columns(table: pa.Table) -> pd.DataFrame:
    """Convert the columns one by one, without the notes of pandas."""
    columns, unsound = [], []
    for at, name in enumerate(table.column_names):
        try:
            columns.append(_as_pandas(table.select([at]).replace_schema_metadata()))
        except _BAD_VALUE:
            unsound.append(name)
    report_left_out(unsound)
    return pd.concat(columns, axis=1)


def _with_index_as_columns(frame: pd.DataFrame) -> Stored:
    levels = [name for name in frame.index.names if name and name not in frame.columns]
    return Stored(frame.reset_index(levels) if levels else frame, {})


def read_feather(request: Request) -> Stored:
    """Either version of Feather, or a stream of Arrow's batches."""
    content = request.content
    if content.startswith(_VERSION_1):
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            table = pyarrow.feather.read_table(pa.BufferReader(content))
    else:
        check_size(sum(map(_unpacked_size, _messages(content))), request.name)
        opener = pa.ipc.open_file if content.startswith(_FILE) else pa.ipc.open_stream
        table = opener(content).read_all()
    with suppress(*_BAD_VALUE):
        return _with_index_as_columns(_as_pandas(table))
    return Stored(_sound_columns(table), {})


def read_parquet(request: Request) -> Stored:
    """The whole of a Parquet file."""
    file = pq.ParquetFile(pa.BufferReader(request.content))
    about = file.metadata
    size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
    check_size(max(size, 8 * about.num_rows * about.num_columns), request.name)
    with suppress(*_BAD_VALUE):
        return _with_index_as_columns(pd.read_parquet(io.BytesIO(request.content)))
    return Stored(_sound_columns(file.read()), {})
