"""Run one jitted function for many members: starts, bootstrap draws or replications.

On an accelerator the members go through `vmap`, in batches sized to memory. On a CPU each core
takes one member at a time: batched LAPACK is no faster there, and no member waits for the slowest.
Several devices each take a share of every batch.
"""

import os
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, partial
from threading import local
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef

from jaxpanel.runtime import devices
from jaxpanel.runtime.trees import PyTree, join, stack, take

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_BATCH = 256
_worker = local()


def vectorised() -> bool:
    """Whether members run under `vmap`."""
    return devices.chosen()[0].platform != "cpu"


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map on all cores, in order. Compiled code releases the interpreter lock."""
    items = list(items)
    # Programs that span devices must start in the same order on all of them.
    if len(items) < 2 or getattr(_worker, "busy", False) or len(devices.chosen()) > 1:
        return [function(item) for item in items]
    futures = [_pool(os.getpid()).submit(devices.keeping_devices(function), item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        wait([future for future in futures if not future.cancel()])


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), initializer=setattr, initargs=(_worker, "busy", True))


class Each:
    """Marks the part of an argument that has one entry for each member, on a leading axis."""

    def __init__(self, members: PyTree) -> None:
        self.members = members


def _fill(arguments: PyTree, index: int | np.ndarray) -> PyTree:
    return jax.tree.map(lambda a: take(a.members, index) if isinstance(a, Each) else a, arguments)


@cache
def _for_members(
    function: Callable[..., PyTree],
    static: Hashable,
    tree: PyTreeDef,
    axes: tuple[int | None, ...],
    mesh: Mesh | None,
    vectorise: bool,
) -> Callable[..., PyTree]:
    """The function of a batch. On a mesh, each device takes an equal share of the members."""

    def one(arguments: PyTree, own: list[PyTree]) -> PyTree:
        parts = zip(axes, tree.flatten_up_to(arguments), own, strict=True)
        return function(static, *tree.unflatten([a if axis is None else b for axis, a, b in parts]))

    def each(*arguments: PyTree) -> PyTree:
        parts = zip(axes, tree.flatten_up_to(arguments), strict=True)
        own = [None if axis is None else part for axis, part in parts]
        member = partial(one, arguments)
        return jax.vmap(member)(own) if vectorise else jax.lax.map(member, own)

    if mesh is None:
        return jax.jit(each)
    whole, shared_out = PartitionSpec(), PartitionSpec(devices.AXIS)
    specs = tree.unflatten([whole if axis is None else shared_out for axis in axes])
    sharded = jax.shard_map(each, mesh=mesh, in_specs=specs, out_specs=shared_out, check_vma=False)
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, whole))


def _is_shared_out(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not leaf.is_fully_replicated


def batched(function: Any, static: Hashable, *arguments: PyTree) -> PyTree:
    """Call the jitted `function(static, *arguments)` for each member, and stack the results.

    Parts of the arguments that are wrapped in `Each` vary by member; the rest are shared.
    """
    leaves, tree = jax.tree.flatten(arguments)
    varying = [leaf.members for leaf in leaves if isinstance(leaf, Each)]
    count, mesh, size = len(jax.tree.leaves(varying)[0]), devices.mesh(), 1
    # Where the devices already share out the units, they work on each member together.
    if mesh is not None and any(map(_is_shared_out, leaves)):
        mesh = None
    if vectorised():
        usage = function.lower(static, *_fill(arguments, 0)).compile().memory_analysis()
        each = max(usage.temp_size_in_bytes + usage.output_size_in_bytes, 1)
        fitting = 1 << max((devices.memory_budget() // each).bit_length() - 1, 0)
        size = min(MAX_BATCH, fitting, 1 << (count - 1).bit_length())
    elif mesh is None:

        def member(index: int) -> PyTree:
            return jax.tree.map(np.asarray, function(static, *_fill(arguments, index)))

        return stack(in_threads(member, range(count)))

    size *= 1 if mesh is None else mesh.size
    axes = tuple(0 if isinstance(leaf, Each) else None for leaf in leaves)
    run = _for_members(function, static, tree, axes, mesh, vectorised())
    # The last batch repeats its last member, so that all batches share one shape.
    indices = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    return take(join([jax.device_get(run(*_fill(arguments, i))) for i in indices]), slice(count))
