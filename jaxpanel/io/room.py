"""Refuse a file whose contents would not fit in memory, before they are unpacked."""

import io
from typing import IO

from jaxpanel.errors import DataError
from jaxpanel.runtime.memory import host_memory, shortage

# A table exists twice while it is read: as the file has it, and as pandas does.
_COPIES = 2
_BLOCK = 1 << 22
REMEDY = "Save fewer rows or columns; or save the table as Parquet or CSV, and use scan_parquet."


def largest() -> int:
    """The bytes of the largest table. Like any computation, reading may take half the memory."""
    return host_memory() // 2 // _COPIES


def check_size(size: float, what: str) -> None:
    """Refuse a table of so many bytes, if it is too large."""
    if size > largest():
        text = shortage(_COPIES * size / 8, _COPIES * largest(), f"Reading {what}")
        raise DataError(f"{text} {REMEDY}")


def read_all(stream: IO[bytes], name: str) -> bytes:
    """The rest of a stream, whose size is not known in advance."""
    content = io.BytesIO()
    while block := stream.read(_BLOCK):
        check_size(content.tell() + len(block), f"just the first part of {name}")
        content.write(block)
    return content.getvalue()
