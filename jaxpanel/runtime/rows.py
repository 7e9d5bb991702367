"""Call programs again and again from Python, for members that come and go.

A solver asks for a few of its starts at every step, so a call must cost microseconds. Each member
is therefore one row of numbers, the programs are looked up once, and one compiled size serves any
number of members.
"""

import time
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.runtime import batching, devices
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.batching import Call, Each
from jaxpanel.runtime.programs import Program
from jaxpanel.runtime.trees import PyTree, join, take

# On a CPU, a call has room for at most so many members, and for so many bytes of them.
MOST_MEMBERS, MOST_BYTES = 8, 1 << 18
# A thread pays only if it gets work for at least so many seconds.
THREAD_SECONDS = 5e-4


class Packing:
    """Lays the leaves of a pytree side by side, as floats. Both directions keep leading axes."""

    def __init__(self, like: PyTree) -> None:
        self.leaves, self.tree = jax.tree.flatten(like)
        self.edges = np.cumsum([0, *(prod(leaf.shape) for leaf in self.leaves)]).tolist()

    def pack(self, members: PyTree) -> PyTree:
        """One row for each member."""
        xp, leaves = namespace(members), jax.tree.leaves(members)
        batch = leaves[0].shape[: leaves[0].ndim - self.leaves[0].ndim]
        return xp.concatenate([xp.reshape(leaf, (*batch, -1)) * 1.0 for leaf in leaves], axis=-1)

    def views(self, rows: PyTree) -> PyTree:
        """The pytree, all in floats. NumPy's leaves follow later changes of `rows`."""
        batch = rows.shape[:-1]
        places = zip(self.leaves, self.edges, self.edges[1:], strict=False)
        return self.tree.unflatten(
            rows[..., first:last].reshape(*batch, *like.shape) for like, first, last in places
        )

    def unpack(self, rows: PyTree) -> PyTree:
        """The pytree, with its own types."""
        like = self.tree.unflatten(self.leaves)
        return jax.tree.map(lambda leaf, own: leaf.astype(own.dtype), self.views(rows), like)


def _first_members(
    function: Program, static: Hashable, count: jax.Array, members: PyTree, *shared: PyTree
) -> PyTree:
    """The results of the first `count` members, and zeros for the others."""

    def one(index: jax.Array) -> PyTree:
        own = jax.tree.map(
            partial(jax.lax.dynamic_index_in_dim, index=index, keepdims=False), members
        )
        return function(static, own, *shared)

    def fill(index: jax.Array, results: PyTree) -> PyTree:
        put = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(put, results, one(index))

    width = len(jax.tree.leaves(members)[0])
    like = jax.eval_shape(one, count)
    blank = jax.tree.map(lambda leaf: jnp.zeros((width, *leaf.shape), leaf.dtype), like)
    return jax.lax.fori_loop(0, count, fill, blank)


_in_turn = Program(_first_members, static=2)


def _filled(rows: np.ndarray, width: int) -> np.ndarray:
    """The last row fills the batch, so that the spare members stay finite and end as soon."""
    return rows.take(np.arange(width), axis=0, mode="clip")


class Pipeline:
    """Programs `function(static, own, *shared)`, each of whose results is the next one's `own`.

    `member_bytes` sets how many members a CPU takes in one call. It must not depend on the model,
    for the later programs to serve many models.
    """

    def __init__(self, calls: Sequence[Call], member_bytes: int) -> None:
        self.calls = calls
        self.devices = devices.chosen()
        self.in_turn = len(self.devices) == 1 and not devices.vectorised()
        self.width = batching.fitting(member_bytes, MOST_BYTES, MOST_MEMBERS) if self.in_turn else 0
        self._bound: dict[int, Callable[..., PyTree]] = {}
        # The time of one member. Until it is known, the work is taken to be worth all cores.
        self._seconds = THREAD_SECONDS

    def __call__(self, members: PyTree) -> PyTree:
        """The last program's results, in NumPy, for `members` along the leading axes."""
        count = len(jax.tree.leaves(members)[0])
        if not self.in_turn:
            return self._side_by_side(members, count)
        # A member's result does not depend on its group, so timing cannot change a number.
        threads = min(int(count * self._seconds / THREAD_SECONDS), batching.cores(), count)
        groups = max(threads, -(-count // self.width))
        if groups == 1 and self._bound:
            return self._group(members)
        parts = [take(members, own) for own in np.array_split(np.arange(count), groups)]
        if threads < 2 and self._bound:
            return join([self._group(part) for part in parts])
        with devices.placed(self.devices):
            return join(batching.in_threads(self._group, parts))

    def _group(self, members: PyTree) -> PyTree:
        began = time.perf_counter()
        count = len(jax.tree.leaves(members)[0])
        own = jax.tree.map(lambda rows: _filled(rows, self.width), members)
        for stage, (function, static, shared) in enumerate(self.calls):
            arguments = np.int32(count), own, *shared
            if stage not in self._bound:
                self._bound[stage] = _in_turn.bound(function, static, *arguments)
            own = self._bound[stage](*arguments)
        results = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], own)
        self._seconds = (time.perf_counter() - began) / count
        return results

    def _widest(self, members: PyTree) -> int:
        """For an accelerator, or for several devices, each of which takes a share."""
        own, calls = take(members, slice(1)), []
        for function, static, shared in self.calls:
            calls.append((function, static, (Each(own), *shared)))
            own = batching.result_like(*calls[-1])
        return batching.batch_size(calls)

    def _side_by_side(self, members: PyTree, count: int) -> PyTree:
        with devices.placed(self.devices):
            self.width = self.width or self._widest(members)
            groups = []
            for first in range(0, count, self.width):
                own = jax.tree.map(
                    partial(_filled, width=self.width), take(members, slice(first, None))
                )
                for function, static, shared in self.calls:
                    own = batching.at_once(function, static, Each(own), *shared)
                groups.append(own)
            return take(join(jax.device_get(groups)), slice(count))
