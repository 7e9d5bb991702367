"""Weighted units in chunks, and the sums over them. Only these functions loop over units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree = Any

CHUNK_ROWS = 1024
SMALL_CHUNK_ROWS = 256


class Sample(NamedTuple):
    """Units padded to a bucket size. Every array has the leading axes (chunks, rows).

    Attributes
    ----------
    units
        The data. Padding repeats the first unit, so any function of a unit stays finite.
    weights
        How often each unit counts: one in the data, a multinomial count in a bootstrap draw.
    present
        One for a unit, zero for padding.
    clusters
        Cluster numbers from zero, or None if units are independent.
    slots
        The cluster numbers that may occur, padded to a bucket size.
    """

    units: PyTree
    weights: Array
    present: Array
    clusters: Array | None = None
    slots: Array | None = None

    @property
    def size(self) -> Array:
        """The weighted number of units."""
        return self.weights.sum()

    def chunk(self, index: Array) -> PyTree:
        """The units of one chunk."""
        return jax.tree.map(lambda leaf: leaf[index], self.units)


def bucket(count: int) -> int:
    """Round up to 1, 2, 3, 4, 6, 8, 12, ..., so that similar sizes share compiled code."""
    power = 1 << max(count - 1, 0).bit_length()
    return power * 3 // 4 if power >= 4 and count <= power * 3 // 4 else power


def to_chunks(values: np.ndarray, fill: Any = None) -> np.ndarray:
    """Pad the first axis with `fill` (by default the first row) and split it into chunks."""
    count = len(values)
    rows = SMALL_CHUNK_ROWS if count <= SMALL_CHUNK_ROWS else CHUNK_ROWS
    padded = np.empty((bucket(-(-count // rows)) * rows, *values.shape[1:]), values.dtype)
    padded[:count] = values
    padded[count:] = values[0] if fill is None else fill
    return padded.reshape(len(padded) // rows, rows, *values.shape[1:])


def make_sample(units: PyTree, clusters: np.ndarray | None = None) -> Sample:
    """Chunk arrays whose first axis runs over units, and move them to the device."""
    present = to_chunks(np.ones(len(jax.tree.leaves(units)[0])), 0.0)
    sample = Sample(jax.tree.map(to_chunks, units), present, present)  # type: ignore[arg-type]
    if clusters is not None:
        slots = np.arange(bucket(int(clusters.max()) + 1))
        sample = sample._replace(clusters=to_chunks(clusters), slots=slots)  # type: ignore[arg-type]
    return jax.device_put(sample)


def sum_chunks(term: Callable[[Array], PyTree], sample: Sample) -> PyTree:
    """Add `term(index)` over chunks. Derivatives recompute a chunk, so memory stays flat."""
    count = sample.weights.shape[0]
    if count == 1:
        return term(jnp.asarray(0))
    term = jax.checkpoint(term)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0))

    def add(total: PyTree, index: Array) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, total, term(index)), None

    return jax.lax.scan(add, zero, jnp.arange(count))[0]


def weighted_mean(sums: Callable[[PyTree, Array], PyTree], sample: Sample) -> PyTree:
    """Average over units, given `sums(units, weights)`: the weighted sums of one chunk."""
    total = sum_chunks(lambda index: sums(sample.chunk(index), sample.weights[index]), sample)
    return jax.tree.map(lambda leaf: leaf / sample.size, total)


def sum_over_clusters(
    sums: Callable[[Array, Array], PyTree], scores: Callable[[Array], Array], sample: Sample
) -> PyTree:
    """Add `sums(rows, weights)` over independent observations: clusters if any, else units.

    `scores(index)` gives one row for each unit of a chunk. A cluster's row is the total of its
    units' rows, and its weight is their common weight.
    """
    clusters, slots = sample.clusters, sample.slots
    if clusters is None or slots is None:
        return sum_chunks(lambda index: sums(scores(index), sample.weights[index]), sample)

    def add(totals: Array, index: Array) -> tuple[Array, None]:
        present = sample.present[index][:, None]
        rows = jnp.hstack([scores(index) * present, sample.weights[index][:, None], present])
        return totals.at[clusters[index]].add(rows), None

    zero = jnp.zeros((len(slots), jax.eval_shape(scores, 0).shape[1] + 2))
    totals = jax.lax.scan(jax.checkpoint(add), zero, jnp.arange(len(clusters)))[0]
    return sums(totals[:, :-2], totals[:, -2] / jnp.maximum(totals[:, -1], 1.0))


def gram(rows: Array, weights: Array) -> Array:
    """The weighted sum of the rows' outer products."""
    # XLA on a CPU multiplies twice as fast when the left factor is really transposed.
    return jax.lax.optimization_barrier(rows.T * weights) @ rows


def second_moment(scores: Callable[[Array], Array], sample: Sample) -> Array:
    """N times the variance of the mean of scores that have mean zero, allowing for clusters."""
    return sum_over_clusters(gram, scores, sample) / sample.size
