"""Run one program for many members: starts, bootstrap draws or replications.

On an accelerator the members go through `vmap`, in batches sized to memory. On a CPU each core
takes one member at a time: batched LAPACK is no faster there, and no member waits for the slowest.
Several devices each take a share of every batch.
"""

import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import cache, partial
from threading import local
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpanel.runtime import devices
from jaxpanel.runtime.programs import Program, program
from jaxpanel.runtime.trees import PyTree, join, stack, take

Item = TypeVar("Item")
Result = TypeVar("Result")
# A program, its static argument, and the others.
Call = tuple[Program, Hashable, tuple[PyTree, ...]]

# A program has one batch size however few members are left, so that it compiles once. These bound
# the work that the padding wastes: members that need so many bytes keep an accelerator busy.
MAX_STARTS, FULL_BYTES = 64, 1 << 28
_worker = local()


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Each:
    """Marks the part of an argument that has one entry for each member, on a leading axis."""

    members: PyTree


def _is_each(node: object) -> bool:
    return isinstance(node, Each)


def map_members(function: Callable[[PyTree], PyTree], arguments: PyTree) -> PyTree:
    """Replace each `Each` by a function of its members."""
    return jax.tree.map(
        lambda node: function(node.members) if _is_each(node) else node, arguments, is_leaf=_is_each
    )


def member(arguments: PyTree, index: int) -> PyTree:
    """The arguments of one member."""
    return map_members(lambda members: take(members, index), arguments)


def among(arguments: PyTree, indices: np.ndarray) -> PyTree:
    """The arguments of some members."""
    return map_members(lambda members: Each(take(members, indices)), arguments)


def _varying(arguments: PyTree) -> list[PyTree]:
    found: list[PyTree] = []
    map_members(found.append, arguments)
    return found


def count_members(arguments: PyTree) -> int:
    """How many members the arguments have."""
    return len(jax.tree.leaves(_varying(arguments))[0])


def _each(function: Program, static: Hashable, vectorise: bool, *arguments: PyTree) -> PyTree:
    def one(own: list[PyTree]) -> PyTree:
        parts = iter(own)
        return function(static, *map_members(lambda _: next(parts), arguments))

    own = _varying(arguments)
    return jax.vmap(one)(own) if vectorise else jax.lax.map(one, own)


_on_one_device = Program(_each, static=3)


@program(static=5)
def _on_mesh(
    function: Program,
    static: Hashable,
    vectorise: bool,
    mesh: Mesh,
    sharing: bool,
    *arguments: PyTree,
) -> PyTree:
    """Every device gets all results. With `sharing`, each computes an equal share of them."""
    whole, shared_out = PartitionSpec(), PartitionSpec(devices.AXIS)
    run = partial(_each, function, static, vectorise)
    if sharing:
        specs = jax.tree.map(
            lambda node: shared_out if _is_each(node) else whole, arguments, is_leaf=_is_each
        )
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=shared_out, check_vma=False)
    return jax.lax.with_sharding_constraint(run(*arguments), NamedSharding(mesh, whole))


def _sharers(arguments: PyTree) -> int:
    """How many devices share out the members. Those that share out the units work as one."""
    if len(devices.chosen()) == 1:
        return 1
    leaves = jax.tree.leaves(arguments)
    split = any(isinstance(leaf, jax.Array) and not leaf.is_fully_replicated for leaf in leaves)
    return 1 if split else len(devices.chosen())


def _at_once(function: Program, static: Hashable, vectorise: bool, *arguments: PyTree) -> PyTree:
    if (mesh := devices.mesh()) is None:
        return _on_one_device(function, static, vectorise, *arguments)
    sharing = _sharers(arguments) > 1 and count_members(arguments) % mesh.size == 0
    return _on_mesh(function, static, vectorise, mesh, sharing, *arguments)


def at_once(function: Program, static: Hashable, *arguments: PyTree) -> PyTree:
    """`batched` as one call for a `batch_size` of members, whose results stay on the device."""
    return _at_once(function, static, devices.vectorised(), *arguments)


def result_like(function: Program, static: Hashable, arguments: tuple[PyTree, ...]) -> PyTree:
    """The shapes of that call's results."""
    return jax.eval_shape(partial(_on_one_device, function, static, True), *arguments)


def fitting(each: int, budget: int, most: int) -> int:
    """How many things of `each` bytes fit: a power of two, so that few sizes compile."""
    return min(1 << max((budget // max(each, 1)).bit_length() - 1, 0), most)


def rows_that_fit(row_bytes: Callable[[], int], least: int, most: int) -> int:
    """How many rows to work on at once. A CPU is fastest if they stay in its cache."""
    if not devices.vectorised():
        return least
    return max(fitting(row_bytes(), devices.free_memory(), most), least)


def views(arrays: PyTree, step: int) -> list[PyTree]:
    """The arrays cut along their leading axis, for a CPU's cores. Other devices would copy them,
    and get no pieces."""
    if devices.divided() or devices.vectorised():
        return []
    whole = jax.tree.map(np.asarray, arrays)
    length = len(jax.tree.leaves(whole)[0])
    return [jax.device_put(take(whole, slice(at, at + step))) for at in range(0, length, step)]


def widest(calls: Sequence[Call], most: int, budget: int) -> int:
    """For how many members at once, up to `most`, all these calls fit in `budget` bytes.

    Only the shapes of their arguments count, and not how many members those have.
    """

    def needed(width: int) -> int:
        def widened(leaf: jax.Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((width, *leaf.shape[1:]), leaf.dtype)

        wide = partial(map_members, lambda members: Each(jax.tree.map(widened, members)))
        return sum(_on_one_device.footprint(*call[:2], True, *wide(call[2])) for call in calls)

    width = most
    while width > 1 and (size := needed(width)) > budget:
        width = fitting(size // width, budget, width // 2)
    return width


def batch_size(calls: Sequence[Call]) -> int:
    """For how many starts to make these calls `at_once`."""
    sharers = _sharers([call[2] for call in calls])
    if not devices.vectorised():
        return sharers
    return sharers * widest(calls, MAX_STARTS, min(devices.free_memory(), FULL_BYTES))


def batched(
    function: Program, static: Hashable, *arguments: PyTree, width: int | None = None
) -> PyTree:
    """Call the program `function(static, *arguments)` for each member, and stack the results.

    Parts of the arguments that are wrapped in `Each` vary by member; the rest are shared. With a
    `width`, so many members go through `vmap` on a CPU too, and do their shared work once.
    """
    count, sharers = count_members(arguments), _sharers(arguments)
    if width is None and devices.vectorised():
        width = batch_size([(function, static, arguments)]) // sharers
    if width is None and sharers == 1:
        run = function.bound(static, *member(arguments, 0))

        def one(index: int) -> PyTree:
            return jax.tree.map(np.asarray, run(*member(arguments, index)))

        return stack(in_threads(one, range(count)))

    def group(indices: np.ndarray) -> PyTree:
        own = among(arguments, indices)
        return jax.device_get(_at_once(function, static, width is not None, *own))

    # The last group repeats its last member, so that all groups share one shape.
    size = (width or 1) * sharers
    groups = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    results = list(map(group, groups)) if devices.vectorised() else in_threads(group, groups)
    return take(join(results), slice(count))
