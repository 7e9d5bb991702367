"""Temporary files for units that do not fit in memory.

None has a name, so no data stay behind, however the process ends.
"""

import mmap
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from io import BufferedRandom
from math import prod
from os import SEEK_END, PathLike
from threading import Lock
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpanel.errors import FileError
from jaxpanel.runtime.trees import PyTree

_MAP_STEP, _ALIGNMENT = mmap.ALLOCATIONGRANULARITY, 64
_PADDING_ROWS = 4096


class Disk(NamedTuple):
    """The folder for temporary files, and whether long passes over them show their progress."""

    folder: str | PathLike[str] | None
    progress: bool

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Explain a failure to make or fill a temporary file."""
        try:
            yield
        except OSError as error:
            remedy = "Give scan_parquet a scratch= folder with more room."
            raise FileError(f"Cannot write a temporary file: {error.strerror}. {remedy}") from None

    def file(self) -> BufferedRandom:
        """A file that has no name, and ends with the process."""
        with self.writing():
            return tempfile.TemporaryFile(dir=self.folder)


class Shelf:
    """Arrays that are put aside in a file, and come back in their own layout."""

    def __init__(self, disk: Disk) -> None:
        self._disk, self._file, self._lock = disk, disk.file(), Lock()
        self.close = weakref.finalize(self, self._file.close)

    def put(self, arrays: Sequence[np.ndarray]) -> Callable[[], list[np.ndarray]]:
        """Returns the function that gives the arrays again, for reading."""
        places = []
        with self._lock, self._disk.writing():
            start = self._file.seek(self._file.tell() + -self._file.tell() % _MAP_STEP)
            for array in arrays:
                at = self._file.seek(self._file.tell() + -self._file.tell() % _ALIGNMENT)
                order: Any = "F" if array.flags.f_contiguous else "C"
                self._file.write(array.ravel(order).view(np.uint8).data)
                places.append((array.shape, array.dtype, at - start, order))
            self._file.flush()
            length = self._file.tell() - start

        def fetch() -> list[np.ndarray]:
            view = mmap.mmap(self._file.fileno(), length, offset=start, access=mmap.ACCESS_READ)
            return [
                np.ndarray(shape, kind, view, at, None, order) for shape, kind, at, order in places
            ]

        return fetch

    def put_bytes(self, content: Any) -> Callable[[], bytes]:
        """The same for bytes. They come back as a copy, which keeps no part of the file mapped."""
        fetch = self.put([np.frombuffer(content, np.uint8)])
        return lambda: fetch()[0].tobytes()


class Scratch:
    """A file of rows for each array of a pytree."""

    def __init__(self, units: PyTree, disk: Disk) -> None:
        leaves, self.tree = jax.tree.flatten(units)
        self.types = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
        self.files, self.disk = [disk.file() for _ in leaves], disk
        self.count, self._lock = 0, Lock()
        for file in self.files:
            weakref.finalize(self, file.close)

    def _write(self, units: PyTree) -> None:
        for file, leaf, kind in zip(self.files, jax.tree.leaves(units), self.types, strict=True):
            assert (leaf.shape[1:], leaf.dtype) == kind, "the blocks differ in layout"
            with self.disk.writing():
                file.seek(0, SEEK_END)
                file.write(leaf.ravel().view(np.uint8).data)
                file.flush()

    def append(self, units: PyTree) -> None:
        """Add units."""
        self._write(units)
        self.count += len(jax.tree.leaves(units)[0])

    def pad(self, total: int) -> None:
        """Repeat the first unit until the files have so many rows. No unit may follow."""
        for first in range(self.count, total, _PADDING_ROWS):
            self._write(self.read(self.count, min(total - first, _PADDING_ROWS)))

    def read(self, first: int, rows: int) -> PyTree:
        """So many units from `first` on. Past the end, the first unit repeats."""
        leaves, present = [], min(max(self.count - first, 0), rows)
        for file, (shape, dtype) in zip(self.files, self.types, strict=True):
            values, width = np.empty((rows, *shape), dtype), prod(shape) * dtype.itemsize
            flat = values.reshape(-1).view(np.uint8)
            with self._lock:
                file.seek(first * width)
                file.readinto(flat[: present * width].data)
                file.seek(0)
                file.readinto(flat[present * width :][:width].data)
            values[present + 1 :] = values[present : present + 1]
            leaves.append(values)
        return jax.tree.unflatten(self.tree, leaves)
