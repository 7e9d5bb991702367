"""Call programs again and again from Python, for members that come and go.

A solver asks for a few of its starts at every step, so a call must cost microseconds. Each member
is therefore one row of numbers, the programs are looked up once, and one compiled size serves any
number of members.
"""

import time
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import pairwise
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
MOST_MEMBERS, MOST_BYTES = 8, 1 << 19
# A thread pays only if it gets work for at least so many seconds.
THREAD_SECONDS = 5e-4


class Packing:
    """Lays the leaves of a pytree side by side, as floats. Both directions keep leading axes."""

    def __init__(self, like: PyTree) -> None:
        self.like = like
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
        return jax.tree.unflatten(
            self.tree,
            [rows[..., first:last].reshape(*batch, *like.shape) for like, first, last in places],
        )

    def unpack(self, rows: PyTree) -> PyTree:
        """The pytree, with its own types."""
        return jax.tree.map(lambda leaf, own: leaf.astype(own.dtype), self.views(rows), self.like)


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


def _filled(members: PyTree, width: int) -> PyTree:
    """The first so many members. The last fills the batch, so that spare ones stay finite."""
    places = np.arange(width)
    return jax.tree.map(lambda rows: rows.take(places, axis=0, mode="clip"), members)


def _count(members: PyTree) -> int:
    return len(jax.tree.leaves(members)[0])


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
        # The time of one member, once it is known.
        self._seconds: float | None = None

    def __call__(self, members: PyTree) -> PyTree:
        """The last program's results, in NumPy, for `members` along the leading axes."""
        if not self.in_turn:
            return self._side_by_side(members)
        return self._in_groups(self.start, members)

    def then(self, other: "Pipeline", members: PyTree, more: PyTree) -> PyTree:
        """`other((more, self(members)))`. On one CPU, Python waits for the two only once."""
        if not self.in_turn or (self.devices, self.width) != (other.devices, other.width):
            return other((more, self(members)))

        def both(count: int, own: PyTree) -> PyTree:
            return other.start(count, (own[1], self.start(count, own[0])))

        return self._in_groups(both, (members, more))

    def start(self, count: int, own: PyTree) -> PyTree:
        """On a CPU, set the programs going for the first `count` members of a full batch."""
        for stage, (function, static, shared) in enumerate(self.calls):
            arguments = np.int32(count), own, *shared
            if stage not in self._bound:
                with devices.placed(self.devices):
                    self._bound[stage] = _in_turn.bound(function, static, *arguments)
            own = self._bound[stage](*arguments)
        return own

    def _in_groups(self, start: Callable[[int, PyTree], PyTree], members: PyTree) -> PyTree:
        """A member's result does not depend on its group, so timing cannot change a number."""

        def group(own: PyTree) -> PyTree:
            began, count = time.perf_counter(), _count(own)
            results = start(count, _filled(own, self.width))
            results = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)
            self._seconds = (time.perf_counter() - began) / count
            return results

        count = threads = _count(members)
        if self._seconds is not None:
            threads = min(int(count * self._seconds / THREAD_SECONDS), count)
        groups = max(min(threads, batching.cores()), -(-count // self.width))
        if groups == 1:
            return group(members)
        edges = np.arange(groups + 1) * count // groups
        parts = [take(members, slice(*ends)) for ends in pairwise(edges)]
        return join(batching.in_threads(group, parts) if threads > 1 else list(map(group, parts)))

    def _widest(self, members: PyTree) -> int:
        """For an accelerator, or for several devices, each of which takes a share."""
        own, calls = take(members, slice(1)), []
        for function, static, shared in self.calls:
            calls.append((function, static, (Each(own), *shared)))
            own = batching.result_like(*calls[-1])
        return batching.batch_size(calls)

    def _side_by_side(self, members: PyTree) -> PyTree:
        count, groups = _count(members), []
        with devices.placed(self.devices):
            self.width = self.width or self._widest(members)
            for first in range(0, count, self.width):
                own = _filled(take(members, slice(first, None)), self.width)
                for function, static, shared in self.calls:
                    own = batching.at_once(function, static, Each(own), *shared)
                groups.append(own)
        return take(join(jax.device_get(groups)), slice(count))
