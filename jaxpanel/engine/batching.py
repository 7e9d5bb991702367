"""Run one jitted function for many members: starts, bootstrap draws or replications.

On an accelerator the members go through `vmap`, in batches sized to memory. On a CPU each core
takes one member at a time: batched LAPACK is no faster there, and no member waits for the slowest.
"""

import os
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import local
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpanel.engine.sample import PyTree

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_BATCH = 256
_worker = local()


def memory_budget() -> int:
    """The bytes that one computation may take: half of the device's or the machine's memory."""
    statistics = jax.devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"] // 2
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    return 4 << 30


def vectorised() -> bool:
    """Whether members run under `vmap`."""
    return jax.default_backend() != "cpu"


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map on all cores, in order. Compiled code releases the interpreter lock."""
    items = list(items)
    if len(items) < 2 or getattr(_worker, "busy", False):
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(cores(), initializer=setattr, initargs=(_worker, "busy", True))
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def take(members: PyTree, index: Any) -> PyTree:
    """Select along the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], members)


def stack(members: list[PyTree]) -> PyTree:
    """Join pytrees along a new leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def join(batches: list[PyTree]) -> PyTree:
    """Join pytrees along their leading axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


class Each:
    """Marks the part of an argument that has one entry for each member, on a leading axis."""

    def __init__(self, members: PyTree) -> None:
        self.members = members


def _fill(arguments: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda a: take(a.members, index) if isinstance(a, Each) else a, arguments)


@cache
def _vmapped(
    function: Callable[..., PyTree], static: Hashable, tree: Any, axes: tuple[int | None, ...]
) -> Any:
    in_axes = jax.tree.unflatten(tree, axes)
    return jax.jit(jax.vmap(lambda *arguments: function(static, *arguments), in_axes))


def batched(function: Any, static: Hashable, *arguments: PyTree) -> PyTree:
    """Call the jitted `function(static, *arguments)` for each member, and stack the results.

    Parts of the arguments that are wrapped in `Each` vary by member; the rest are shared.
    """
    leaves, tree = jax.tree.flatten(arguments)
    varying = [leaf.members for leaf in leaves if isinstance(leaf, Each)]
    count = len(jax.tree.leaves(varying)[0])
    if not vectorised():
        return stack(
            in_threads(
                lambda i: jax.device_get(function(static, *_fill(arguments, i))), range(count)
            )
        )

    usage = function.lower(static, *_fill(arguments, 0)).compile().memory_analysis()
    fitting = memory_budget() // max(usage.temp_size_in_bytes + usage.output_size_in_bytes, 1)
    size = min(MAX_BATCH, 1 << max(fitting.bit_length() - 1, 0), 1 << (count - 1).bit_length())
    axes = tuple(0 if isinstance(leaf, Each) else None for leaf in leaves)
    run = _vmapped(function, static, tree, axes)
    # The last batch repeats its last member, so that all batches share one shape.
    indices = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    return take(join([jax.device_get(run(*_fill(arguments, i))) for i in indices]), slice(count))
