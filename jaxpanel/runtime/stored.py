"""Units in temporary files, which compiled code reads chunk by chunk.

A CPU reads the files in place, through a memory map. That copies nothing, and leaves the programs
free of callbacks, so that the disk cache can keep them. Other devices call back for each chunk.
"""

import mmap
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from math import prod
from threading import Lock, Thread

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import PyTreeDef

from jaxpanel.runtime import batching, devices
from jaxpanel.runtime.scratch import Scratch
from jaxpanel.runtime.trees import OnDisk, PyTree

# A map above this size gives its pages back to the system's cache, after so many seconds.
RELEASED_BYTES, RELEASE_SECONDS = 1 << 25, 0.02
_readers: dict[int, "_Reader"] = {}
_keys = count()


class _Reader:
    """Reads the next chunk in a thread, while the device works on the last."""

    def __init__(self, scratch: Scratch, rows: int, step: int) -> None:
        self.scratch, self.rows, self.step = scratch, rows, step
        self._coming: dict[int, Future[PyTree]] = {}
        self._thread, self._lock = ThreadPoolExecutor(1), Lock()

    def chunk(self, index: int, offset: int) -> PyTree:
        """The rows from `offset` on, of one chunk."""
        first, read = index * self.step + offset, self.scratch.read
        with self._lock:
            ready = self._coming.pop(first, None)
            if (following := first + self.step) < self.scratch.count:
                if following not in self._coming:
                    self._coming[following] = self._thread.submit(read, following, self.rows)
                # Passes that run side by side each have one chunk waiting. Others were left.
                if len(self._coming) > batching.cores() + self.step // self.rows:
                    del self._coming[next(iter(self._coming))]
        return read(first, self.rows) if ready is None else ready.result()


def _release(view: "weakref.ref[mmap.mmap]") -> None:
    """Pages that were read count as the process's memory, for which a scheduler may kill it."""
    while (alive := view()) is not None:
        alive.madvise(mmap.MADV_DONTNEED)
        del alive
        time.sleep(RELEASE_SECONDS)


def _in_place(values: np.ndarray) -> bool:
    return jax.device_put(values).unsafe_buffer_pointer() == values.ctypes.data


def _mapped(scratch: Scratch, shape: tuple[int, ...]) -> PyTree | None:
    """The files as arrays (chunks, rows, ...), or None if that would copy them into memory."""
    if devices.divided() or devices.vectorised():
        return None
    scratch.pad(prod(shape))
    leaves = []
    for file, (own, dtype) in zip(scratch.files, scratch.types, strict=True):
        if not prod(own):
            leaves.append(np.empty((*shape, *own), dtype))
            continue
        try:
            view = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError:  # A limit on the address space.
            return None
        leaves.append(np.ndarray((*shape, *own), dtype, view))
        if not _in_place(leaves[-1][:1]):
            return None
        if len(view) > RELEASED_BYTES and hasattr(mmap, "MADV_DONTNEED"):
            Thread(target=_release, args=[weakref.ref(view)], daemon=True).start()
    return jax.device_put(jax.tree.unflatten(scratch.tree, leaves))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stored(OnDisk):
    """Stands for a `Sample`'s units.

    The units are `mapped`, or else there is a `key`. It has a row for each device: the number of
    its process's reader, and where the device's own `rows` begin in that process's part of a chunk.
    """

    mapped: PyTree | None
    key: Array | None
    tree: PyTreeDef = field(metadata={"static": True})
    types: tuple[tuple[tuple[int, ...], np.dtype], ...] = field(metadata={"static": True})
    rows: int = field(metadata={"static": True})
    mesh: Mesh | None = field(metadata={"static": True})

    @classmethod
    def of(cls, scratch: Scratch, shape: tuple[int, ...]) -> "Stored":
        """For so many chunks and rows. The files stay open for as long as the result lives."""
        own, rows = shape[1] // devices.processes(), shape[1] // len(devices.chosen())
        layout = scratch.tree, scratch.types, rows, devices.mesh()
        if (mapped := _mapped(scratch, shape)) is not None:
            return cls(mapped, None, *layout)
        number = next(_keys)
        key = devices.share_out(np.array([(number, at) for at in range(0, own, rows)]), 0)
        _readers[number] = _Reader(scratch, rows, own)
        weakref.finalize(key, _readers.pop, number)
        return cls(None, key, *layout)

    def _fetch(self, index: Array | int) -> PyTree:
        def read(key: Array, index: Array) -> PyTree:
            ((number, offset),) = np.asarray(key).tolist()
            return _readers[number].chunk(np.asarray(index).item(), offset)

        shapes = [jax.ShapeDtypeStruct((self.rows, *shape), dtype) for shape, dtype in self.types]
        fetch: Callable[..., PyTree] = partial(
            jax.pure_callback, read, jax.tree.unflatten(self.tree, shapes)
        )
        if self.mesh is not None:
            each, shared = PartitionSpec(devices.AXIS), PartitionSpec()
            fetch = jax.shard_map(
                fetch, mesh=self.mesh, in_specs=(each, shared), out_specs=each, check_vma=False
            )
        return fetch(self.key, jnp.asarray(index))

    def chunk(self, index: Array | int) -> PyTree:
        """Read one chunk, from inside a trace. Each device reads its own rows."""
        if self.mapped is None:
            return self._fetch(index)
        return jax.tree.map(lambda leaf: leaf[index], self.mapped)
