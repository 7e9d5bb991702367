"""Weighted sums of the products of pairs of columns, for a batch of draws at once.

`gram` weights the rows and then multiplies, so under `vmap` each draw pays for a whole product.
Here the columns are multiplied first, which all draws share. Their weights then enter in one matrix
product, which has a term only for the pairs that are needed.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpanel.core.shapes import Leaf
from jaxpanel.runtime.arrays import barrier, namespace

# So many products take 64 MB in a CPU's chunk.
MAX_PAIRS = 8192


class Pairs(NamedTuple):
    """Pair n has the columns `first[n]` and `second[n]`.

    `position` gives the pair of each entry of a symmetric matrix, or one past the last for a zero.
    """

    first: Int[Leaf, " pairs"]
    second: Int[Leaf, " pairs"]
    position: Int[Leaf, "columns columns"]

    @classmethod
    def where(cls, needed: Bool[np.ndarray, "columns columns"]) -> "Pairs":
        """The pairs at which a symmetric pattern is true."""
        first, second = np.nonzero(np.tril(needed))
        position = np.full(needed.shape, len(first))
        position[first, second] = position[second, first] = np.arange(len(first))
        return cls(first, second, position)

    def sums(
        self, rows: Float[Array, "rows columns"], weights: Float[Array, " rows"]
    ) -> Float[Array, " pairs"]:
        """The weighted sum of each pair's products."""
        # Really transposed, a column is one piece of memory.
        columns = barrier(rows.T)
        return (columns[self.first] * columns[self.second]) @ weights

    def square(self, sums: Float[Array, " pairs"]) -> Float[Array, "columns columns"]:
        """The symmetric matrix of those sums."""
        return namespace(sums).append(sums, 0.0)[self.position]
