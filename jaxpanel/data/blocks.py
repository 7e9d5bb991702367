"""Units in blocks, which are small enough for a core's cache and need not fit in memory together.

In a block's arrays the units are the first axis, and lie next to each other in memory (Fortran's
order). NumPy's loops then run over many units at once, and not over a few periods.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import call
from typing import Generic, TypeVar

import jax
import numpy as np

from jaxpanel.data.statistics import merge
from jaxpanel.runtime import devices
from jaxpanel.runtime.scratch import Disk
from jaxpanel.runtime.streaming import mapped, progress_bar
from jaxpanel.runtime.trees import PyTree

Block = TypeVar("Block")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Blocks(Generic[Block]):
    """This process's units. Each of the `makers` gives one block, and does so again in every pass.

    `disk` is None if the units are in memory.
    """

    makers: Sequence[Callable[[], Block]]
    disk: Disk | None = None

    def map(self, function: Callable[..., Result], *more: Sequence[object]) -> "Blocks[Result]":
        """A function of each block, and of that block's entry in any further sequences."""

        def make(maker: Callable[[], Block], *own: object) -> Result:
            return function(maker(), *own)

        each = zip(self.makers, *more, strict=True)
        return Blocks([partial(make, *arguments) for arguments in each], self.disk)

    def first(self) -> "Blocks[Block]":
        """Only the first block of each process."""
        return Blocks(self.makers[:1], self.disk)

    def __iter__(self) -> Iterator[Block]:
        """One pass, in order, on all cores."""
        if self.disk is None:
            yield from (mapped if len(self.makers) > 1 else map)(call, self.makers)
            return
        with progress_bar("Preparing", len(self.makers), "blocks", self.disk.progress) as bar:
            for block in mapped(call, self.makers):
                yield block
                bar.update()

    def total(self, statistics: Callable[[Block], PyTree]) -> PyTree:
        """In one pass, the `statistics` of all units of all processes."""
        return over_processes(reduce(merge, self.map(statistics)))


def over_processes(own: PyTree) -> PyTree:
    """Merge this process's statistics with the others'."""
    if devices.processes() == 1:
        return own
    leaves, tree = jax.tree.flatten(own)
    return reduce(merge, map(partial(jax.tree.unflatten, tree), devices.exchange(leaves)))


def select(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The entries of the first axis, or the first few, that a mask keeps. The order stays."""
    flat = values.reshape(kept.size, *values.shape[kept.ndim :], order="F")
    return flat if kept.all() else np.compress(kept.ravel("F"), flat.T, axis=-1).T


def side_by_side(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays of one shape, along a new last axis."""
    joined = np.empty((*columns[0].shape, len(columns)), columns[0].dtype, order="F")
    for at, column in enumerate(columns):
        joined[..., at] = column
    return joined


def zero_filled(values: np.ndarray) -> np.ndarray:
    """The same array, with zeros written over its NaN."""
    np.copyto(values, 0.0, where=np.isnan(values))
    return values
