"""A function of one unit and its derivatives, a chunk at a time. This is where such a model ends.

The two programs here hold the function and nothing else. Portable code calls them for each chunk,
so that NumPy can take all sums over the units, and neither those nor another N compile anything.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.shapes import Theta
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, sum_chunks
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

# Maps the parameters, a chunk's units and the arrays that all units share to a row for each unit.
UnitFunction = Callable[[Theta, PyTree, PyTree], Float[Array, "rows ..."]]
# NumPy keeps the chunks' rows between its passes, up to this size.
KEPT_BYTES = 1 << 26
# A pass in NumPy takes about five times as long as a compiled one, and GMM makes a dozen.
FEW_CHUNKS = 16


def _rows(function: UnitFunction, theta: Theta, units: PyTree, design: PyTree) -> Array:
    rows = function(theta, units, design)
    return rows.reshape(len(rows), -1)


@program(repeats=10)
def _tangent(
    function: UnitFunction, theta: Theta, units: PyTree, design: PyTree
) -> tuple[Float[Array, "rows outputs"], Float[Array, "params rows outputs"]]:
    def push(direction: Theta) -> tuple[Array, Array]:
        return jax.jvp(lambda at: _rows(function, at, units, design), (theta,), (direction,))

    return jax.vmap(push, out_axes=(None, 0))(jnp.eye(len(theta)))


@program()
def _bends(
    function: UnitFunction,
    theta: Theta,
    units: PyTree,
    design: PyTree,
    weights: Float[Array, " rows"],
) -> Float[Array, "outputs params params"]:
    slopes = jax.jacfwd(lambda at: weights @ _rows(function, at, units, design))

    def push(direction: Theta) -> Array:
        return jax.jvp(slopes, (theta,), (direction,))[1]

    # One direction at a time needs no more memory than the first derivatives do.
    return jax.lax.map(push, np.eye(len(theta))).transpose(1, 0, 2)


class UnitRows(NamedTuple):
    """Each unit's `values` and `slopes` at one point, by the chunk's number.

    `bends` gives the mean of the second derivatives, each unit's times its entry of any `factors`.
    """

    values: Scores
    slopes: Callable[[Int[Array, ""]], Float[Array, "params rows outputs"]]
    bends: Callable[..., Float[Array, "outputs params params"]]


def _chunk_bytes(sample: Sample, outputs: int, params: int) -> int:
    return 8 * sample.present.shape[1] * outputs * (1 + params)


def is_small(sample: Sample, outputs: int, params: int) -> bool:
    """Whether many passes in NumPy cost so little that compiling them would not pay."""
    chunks = len(sample.present)
    return chunks <= FEW_CHUNKS and chunks * _chunk_bytes(sample, outputs, params) <= KEPT_BYTES


def unit_rows(
    function: UnitFunction, theta: Theta, sample: Sample, design: PyTree, outputs: int
) -> UnitRows:
    """For a function with so many `outputs`. NumPy's arrays give NumPy's."""
    xp = namespace(theta, sample)

    def bends(factors: Scores | None = None) -> Array:
        def total(index: Int[Array, ""], weights: Array) -> Array:
            if factors is not None:
                weights = weights * factors(index)
            return xp.asarray(_bends(function, theta, sample.chunk(index), design, weights))

        return sum_chunks(total, sample) / sample.size

    if xp is not np:
        return UnitRows(
            lambda index: _rows(function, theta, sample.chunk(index), design),
            lambda index: _tangent(function, theta, sample.chunk(index), design)[1],
            bends,
        )
    compiled = _tangent.bound(function, theta, sample.chunk(0), design)

    @lru_cache(1 + KEPT_BYTES // _chunk_bytes(sample, outputs, len(theta)))
    def kept(index: int) -> PyTree:
        return list(map(np.asarray, compiled(theta, sample.chunk(index), design)))

    return UnitRows(lambda index: kept(int(index))[0], lambda index: kept(int(index))[1], bends)


def mean_of(rows: Callable[[Int[Array, ""]], Array], sample: Sample) -> Array:
    """The mean of the units' values, or of their slopes."""
    return sum_chunks(lambda index, weights: weights @ rows(index), sample) / sample.size
