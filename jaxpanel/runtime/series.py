"""Run a long series of members, such as bootstrap draws or replications, a batch at a time.

A batch is what lies between two reports of progress. On an accelerator it is one call under `vmap`,
as wide as the memory allows. On a CPU it is work for all cores.
"""

from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np
from jax import Array

from jaxpanel.runtime import admission, batching, devices
from jaxpanel.runtime.batching import Call, Each, batched, fitting
from jaxpanel.runtime.programs import MANY, Program, compiled, program
from jaxpanel.runtime.rows import Pipeline
from jaxpanel.runtime.trees import PyTree, any_on_disk, join, take

MAX_BATCH = 256
# A CPU gains nothing from large batches, and small ones show progress.
CPU_BATCH = 64
# So many members share one pass over the data on each core.
CPU_WIDTH = 32
# The most that the members' own arguments take in one batch.
MEMBER_BYTES = 1 << 27
# Under `vmap` on a CPU, more replications fall out of the cache, and more wait for the slowest.
CPU_REPLICATIONS, CALLS_PER_CORE = 16, 8


@program(repeats=MANY)
def _one_after_the_other(
    static: tuple[Program, Hashable, Program, Hashable],
    own: Array,
    shared: tuple[PyTree, ...],
    shared_ahead: tuple[PyTree, ...],
) -> PyTree:
    function, its_static, ahead, static_ahead = static
    return function(its_static, (own, ahead(static_ahead, own, *shared_ahead)), *shared)


class Series:
    """Maps a program `function(static, (own, prepared), *shared)` over members.

    `prepared` is None, or the result of a program `ahead(static, own, *shared)`. That is for work
    which the members share under `vmap`, and so it runs that way on every device. There will be
    about `count` members, in batches of up to `size`, each with an `own` array `like` this one.
    """

    def __init__(self, call: Call, ahead: Call | None, like: np.ndarray, count: int) -> None:
        self._call = _on_device(call)
        self._ahead = ahead and _on_device(ahead)
        self._in_turn: Pipeline | None = None
        room = max(MEMBER_BYTES // like.nbytes, 1)
        useful = 1 << (count - 1).bit_length()

        if devices.vectorised():
            most = fitting(1, room, min(MAX_BATCH, useful))
            self._width = batching.widest([self._whole(like[None])], most, devices.free_memory())
            self.size = self._width
            return
        self._width = fitting(2, room, min(CPU_WIDTH, useful))
        self.size = min(CPU_BATCH, room)
        if not any_on_disk(call[2]):
            self._in_turn = Pipeline([self._call], like.nbytes)
            return
        # Side by side, the members read each part of a file once for all. Several devices, or
        # processes, all take part in each call.
        threads = 1 if devices.divided() else batching.cores()
        budget = min(devices.free_memory() // threads, batching.FULL_BYTES)
        self._width = batching.widest([self._whole(like[None])], self._width, budget)
        self.size = max(self.size, min(self._width * threads, room))

    def _whole(self, members: np.ndarray) -> Call:
        """Both programs as one, so that nothing leaves the device between them."""
        function, static, shared = self._call
        if self._ahead is None:
            return function, static, ((Each(members), None), *shared)
        ahead, static_ahead, shared_ahead = self._ahead
        both = function, static, ahead, static_ahead
        return _one_after_the_other, both, (Each(members), shared, shared_ahead)

    def __call__(self, members: np.ndarray) -> PyTree:
        """The results of a batch, in NumPy."""
        if self._in_turn is None:
            function, static, arguments = self._whole(members)
            return batched(function, static, *arguments, width=self._width)
        prepared = None
        if self._ahead is not None:
            function, static, shared = self._ahead
            prepared = batched(function, static, Each(members), *shared, width=self._width)
        return self._in_turn((members, prepared))


def _on_device(call: Call) -> Call:
    """Move the shared arguments once, and not in every call. Several devices each want a copy."""
    function, static, shared = call
    if devices.divided():
        return call
    return function, static, jax.device_put(shared)


class Numbered:
    """Maps any JAX function of a member's number, under `vmap`, in batches of up to `size`."""

    def __init__(self, function: Callable[[Array], PyTree], count: int) -> None:
        if devices.vectorised():
            width, threads, calls = MAX_BATCH, 1, 1
        else:
            width, threads, calls = CPU_REPLICATIONS, batching.cores(), CALLS_PER_CORE
        width = min(width, count)
        budget = devices.memory_budget() // threads
        while True:
            code = compiled(jax.vmap(function), np.zeros(width, np.uint32))
            needed = admission.working_bytes(code)
            if needed <= budget or width == 1:
                break
            width = max(width * budget // needed, 1)
        self._run = admission.admitted(code)
        self._width = width
        self.size = width * calls * threads

    def __call__(self, numbers: Sequence[int]) -> PyTree:
        """The results of a batch, in NumPy."""
        # The last call is filled with repeats, so that all share one shape.
        shape = -(-len(numbers) // self._width), self._width
        rows = np.resize(np.array(numbers, np.uint32), shape)
        results = batching.in_threads(lambda row: jax.device_get(self._run(row)), rows)
        return take(join(results), slice(len(numbers)))
