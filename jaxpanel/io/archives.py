"""Undo compression, and open the data inside zip and tar archives. Nothing is written to disk."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any, NamedTuple, cast

import pyarrow as pa

from jaxpanel.data.columns import folded
from jaxpanel.errors import DataError, FileError, listing
from jaxpanel.io import text
from jaxpanel.io.kinds import START, Kind, kind_of
from jaxpanel.io.members import Member, is_clutter, may_be_data, named_file
from jaxpanel.io.room import check_size, read_all

_DECOMPRESSORS: dict[Kind, Callable[[IO[bytes]], Any]] = {
    Kind.GZIP: gzip.open,
    Kind.BZIP2: bz2.open,
    Kind.XZ: lzma.open,
    Kind.ZSTD: lambda file: pa.input_stream(_Borrowed(file), "zstd"),
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_MOST_LAYERS = 6
# How much of a text file is searched for the names of the columns.
_HEAD = 1 << 18


class _Borrowed(io.RawIOBase):
    """A file that stays open when Arrow closes it."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return self.file.read(size)


class Content(NamedTuple):
    """A file, or what some layers of packing hold.

    Attributes
    ----------
    open
        Gives the bytes from their beginning. A stream that it gave before is then spent.
    size
        How many they are, if that is known without unpacking them.
    """

    open: Callable[[], IO[bytes]]
    name: str
    member: Member
    size: int | None = None
    packed: bool = True
    kind: Kind = Kind.TEXT

    def read(self) -> bytes:
        """All bytes, if the memory has room for them."""
        if self.size is None:
            return read_all(self.open(), self.name)
        check_size(self.size, self.name)
        return self.open().read(self.size)


def _lacks(content: Content, wanted: Sequence[str]) -> bool:
    """Whether this is text, in whose beginning one of the wanted names does not occur."""
    with suppress(FileError):
        head = content.open().read(_HEAD)
        if kind_of(head[:START], content.name) is Kind.TEXT:
            words = folded(head.decode(text.detect_encoding(head), "replace"))
            # Only ASCII is sure to read the same in whichever encoding the file has.
            return any(name.isascii() and folded(name) not in words for name in wanted)
    return False


def _choose(
    archive: Content, files: Iterator[tuple[str, Content]], wanted: Sequence[str]
) -> tuple[str, Member]:
    """The given file; or else the only one that could be the data."""
    names, likely, member = [], [], archive.member
    for name, content in files:
        if not is_clutter(name):
            names.append(name)
            if member.name is None and may_be_data(name) and not _lacks(content, wanted):
                likely.append(name)
    if not names:
        raise DataError(f"The archive {archive.name} holds no file.")
    if member.name is not None:
        return named_file(names, member, archive.name)
    found = likely or list(filter(may_be_data, names)) or names[: len(names) == 1]
    if not found:
        raise DataError(
            f"By their names, no file in {archive.name} is a table: {listing(names, 20)}. If one "
            "is, choose it with member=."
        )
    if len(found) > 1:
        raise member.several(found, archive.name)
    return found[0], member.into(found[0])


def _in_zip(outer: Content, wanted: Sequence[str]) -> Content:
    """A workbook is a zip archive too, and stays as it is."""
    file = io.BytesIO(outer.read()) if outer.packed else outer.open()
    archive = zipfile.ZipFile(file)
    entries = {each.filename: each for each in archive.infolist() if not each.is_dir()}
    if _WORKBOOK_PARTS & set(entries):
        check_size(sum(each.file_size for each in entries.values()), outer.name)
        return outer._replace(kind=Kind.WORKBOOK)

    def opened(name: str) -> IO[bytes]:
        try:
            return archive.open(name)
        except RuntimeError:
            raise FileError(
                f"{outer.name} has a password, or an unusual kind of compression. Unpack it first."
            ) from None

    def inner(name: str, member: Member) -> Content:
        size = entries[name].file_size
        return Content(partial(opened, name), f"{outer.name}/{name}", member, size)

    return inner(*_choose(outer, ((name, inner(name, outer.member)) for name in entries), wanted))


def _tar_files(outer: Content) -> Iterator[tuple[str, Content]]:
    """Each file in passing, since a compressed archive can be read only from its beginning."""
    stream = outer.open()
    archive = tarfile.open(fileobj=stream, mode="r|")  # noqa: SIM115  (it outlives the search)
    for entry in (entry for entry in archive if entry.isfile()):
        opened = cast(Callable[[], IO[bytes]], partial(archive.extractfile, entry))
        name = entry.name.removeprefix("./")
        yield name, Content(opened, f"{outer.name}/{name}", outer.member, entry.size)
    # The compression's checksum is at the very end.
    while stream.read(_HEAD):
        pass


def _in_tar(outer: Content, wanted: Sequence[str]) -> Content:
    sizes: dict[str, int | None] = {}

    def files() -> Iterator[tuple[str, Content]]:
        for name, content in _tar_files(outer):
            sizes[name] = content.size
            yield name, content

    def opened() -> IO[bytes]:
        return next(content for name, content in _tar_files(outer) if name == chosen).open()

    chosen, member = _choose(outer, files(), wanted)
    return Content(opened, f"{outer.name}/{chosen}", member, sizes[chosen])


def _decompressed(outer: Content) -> Content:
    return Content(lambda: _DECOMPRESSORS[outer.kind](outer.open()), outer.name, outer.member)


def unpack(file: IO[bytes], name: str, member: str | None, wanted: Sequence[str] = ()) -> Content:
    """The data in a file, under all layers of packing. `wanted` names columns that they have."""
    if not file.seekable():
        file = io.BytesIO(read_all(file, name))

    def rewound() -> IO[bytes]:
        file.seek(0)
        return file

    content = Content(rewound, name, Member(member), file.seek(0, io.SEEK_END), packed=False)
    for _ in range(_MOST_LAYERS):
        content = content._replace(kind=kind_of(content.open().read(START), content.name))
        if content.kind in _DECOMPRESSORS:
            content = _decompressed(content)
        elif content.kind is Kind.TAR:
            content = _in_tar(content, wanted)
        elif content.kind is Kind.ZIP:
            content = _in_zip(content, wanted)
        else:
            return content
        if content.kind is Kind.WORKBOOK:
            return content
    raise FileError(f"{name} holds archives within archives. Unpack it first.")
