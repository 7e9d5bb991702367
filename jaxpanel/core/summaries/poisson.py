"""A bootstrap draw's Poisson weights, computed where they are needed and never stored.

The weight of unit or cluster number n is a function of n and the draw's key: output n of the
SplitMix64 generator, put through the quantile function of the Poisson distribution with mean one.
So it does not depend on how the units are cut into chunks, or on where they are.
"""

from dataclasses import dataclass
from math import factorial

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Int, Real, Shaped, UInt8, UInt64

from jaxpanel.core.shapes import Count, Leaf
from jaxpanel.runtime.arrays import map_over, namespace

# A count is the number of these that 32 random bits reach. One above 12 has a chance below 1e-10.
THRESHOLDS = (np.cumsum([np.exp(-1) / factorial(k) for k in range(12)]) * 2**32).astype(np.uint32)


def poisson_counts(key: UInt64[Array, ""], numbers: Int[Array, " rows"]) -> UInt8[Array, " rows"]:
    """The counts at these positions of the key's stream."""
    bits = key + (numbers.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    high = ((bits ^ (bits >> 31)) >> 32).astype(np.uint32)
    # XLA stores the result of a sum. It would redo other steps for each number that they weight.
    return (high >= THRESHOLDS[:, None]).sum(axis=0, dtype=np.uint8)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Poisson:
    """Stands for a `Sample`'s weights.

    Attributes
    ----------
    present, clusters
        The sample's.
    first, step
        The numbers of the first chunk's units, and how much they rise from chunk to chunk.
    """

    key: UInt64[Leaf, ""]
    present: Real[Leaf, "chunks rows"]
    clusters: Int[Leaf, "chunks rows"] | None
    first: Int[Leaf, " rows"]
    step: Int[Leaf, ""]

    @property
    def shape(self) -> tuple[int, ...]:
        """Chunks and rows."""
        return self.present.shape

    def __len__(self) -> int:
        return len(self.present)

    def chunk(self, index: Count) -> UInt8[Array, " rows"]:
        """The weights of one chunk."""
        numbers = self.first + index * self.step if self.clusters is None else self.clusters[index]
        return poisson_counts(namespace(self).asarray(self.key), numbers) * self.present[index]

    def sum(self, dtype: DTypeLike) -> Shaped[Array, ""]:
        """The total weight."""
        chunks = namespace(self).arange(len(self))
        return map_over(lambda index: self.chunk(index).sum(dtype=dtype), chunks).sum()

    def whole(self) -> UInt8[Array, "chunks rows"]:
        """All weights, for code that can take only an array."""
        return map_over(self.chunk, namespace(self).arange(len(self)))
