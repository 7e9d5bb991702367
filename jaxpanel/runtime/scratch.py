"""Units that do not fit in memory, in temporary files that compiled code reads chunk by chunk."""

import mmap
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from io import BufferedRandom
from itertools import count
from math import prod
from os import PathLike
from threading import Lock
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import PyTreeDef

from jaxpanel.errors import FileError
from jaxpanel.runtime import devices
from jaxpanel.runtime.trees import PyTree

_open: dict[int, "Scratch"] = {}
_keys = count()
_MAP_STEP, _ALIGNMENT = mmap.ALLOCATIONGRANULARITY, 64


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
        self.close = self._file.close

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


class Scratch:
    """A file of rows for each array of a pytree. They have no name, and end with the process."""

    def __init__(self, units: PyTree, disk: Disk) -> None:
        leaves, self.tree = jax.tree.flatten(units)
        self.types = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
        self.files = [disk.file() for _ in leaves]
        self.disk = disk
        self.count, self._lock = 0, Lock()
        for file in self.files:
            weakref.finalize(self, file.close)

    def append(self, units: PyTree) -> None:
        """Add units."""
        leaves = jax.tree.leaves(units)
        for file, leaf, kind in zip(self.files, leaves, self.types, strict=True):
            assert (leaf.shape[1:], leaf.dtype) == kind, "the blocks differ in layout"
            with self.disk.writing():
                file.write(leaf.ravel().view(np.uint8).data)
                file.flush()
        self.count += len(leaves[0])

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stored:
    """Stands for a `Sample`'s units. With a `group`, for that entry of each unit's first axis.

    `key` has a row for each device: the number of its process's files, the rows that this process
    holds of each chunk, and where the device's own `rows` begin among them.
    """

    key: Array
    group: Array | int | None
    tree: PyTreeDef = field(metadata={"static": True})
    types: tuple[tuple[tuple[int, ...], np.dtype], ...] = field(metadata={"static": True})
    rows: int = field(metadata={"static": True})
    mesh: Mesh | None = field(metadata={"static": True})

    @classmethod
    def of(cls, scratch: Scratch, chunk_rows: int) -> "Stored":
        """The files stay open for as long as the returned object's key lives."""
        number, own = next(_keys), chunk_rows // devices.processes()
        rows = chunk_rows // len(devices.chosen())
        key = devices.share_out(np.array([(number, own, at) for at in range(0, own, rows)]), 0)
        _open[number] = scratch
        weakref.finalize(key, _open.pop, number)
        return cls(key, None, scratch.tree, scratch.types, rows, devices.mesh())

    def select(self, group: Array | int) -> "Stored":
        """Keep one group."""
        return replace(self, group=group)

    def chunk(self, index: Array | int) -> PyTree:
        """Read one chunk, from inside a trace. Each device reads its own rows."""
        rows = self.rows

        def read(key: Array, index: Array) -> PyTree:
            ((number, step, first),) = np.asarray(key).tolist()
            return _open[number].read(np.asarray(index).item() * step + first, rows)

        shapes = [jax.ShapeDtypeStruct((rows, *shape), dtype) for shape, dtype in self.types]
        fetch: Callable[..., PyTree] = partial(
            jax.pure_callback, read, jax.tree.unflatten(self.tree, shapes)
        )
        if self.mesh is not None:
            each, shared = PartitionSpec(devices.AXIS), PartitionSpec()
            fetch = jax.shard_map(
                fetch, mesh=self.mesh, in_specs=(each, shared), out_specs=each, check_vma=False
            )
        units = fetch(self.key, jnp.asarray(index))
        if self.group is None:
            return units
        return jax.tree.map(lambda leaf: leaf[:, self.group, None], units)
