"""Weighted units in chunks, and the sums over them. Only these functions loop over units."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxpanel.engine import devices
from jaxpanel.engine.scratch import Scratch, Stored

PyTree = Any

CHUNK_ROWS = 1024
SMALL_CHUNK_ROWS = 256
ALIGNMENT = 64


class Sample(NamedTuple):
    """Units padded to a bucket size. Every array has the leading axes (chunks, rows).

    Attributes
    ----------
    units
        The data, or `Stored`. Padding repeats the first unit, so functions of it stay finite.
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
        if isinstance(self.units, Stored):
            return self.units.chunk(index)
        return jax.tree.map(lambda leaf: leaf[index], self.units)


def is_sample(node: Any) -> bool:
    """For `is_leaf`."""
    return isinstance(node, Sample)


def bucket(count: int) -> int:
    """Round up to 1, 2, 3, 4, 6, 8, 12, ..., so that similar sizes share compiled code."""
    power = 1 << max(count - 1, 0).bit_length()
    return power * 3 // 4 if power >= 4 and count <= power * 3 // 4 else power


def to_chunks(
    values: np.ndarray, fill: Any = None, shape: tuple[int, int] | None = None
) -> np.ndarray:
    """Pad the first axis with `fill` (by default the first row) and split it into chunks."""
    chunks, rows = shape or _chunk_shape(len(values))
    # XLA on a CPU takes over an aligned array without a copy.
    size = chunks * rows * prod(values.shape[1:]) * values.itemsize
    buffer = np.empty(size + ALIGNMENT, np.uint8)
    padded = buffer[-buffer.ctypes.data % ALIGNMENT :][:size].view(values.dtype)
    padded = padded.reshape(chunks * rows, *values.shape[1:])
    padded[: len(values)] = values
    padded[len(values) :] = values[0] if fill is None else fill
    return padded.reshape(chunks, rows, *values.shape[1:])


def _chunk_shape(count: int, shards: int = 1) -> tuple[int, int]:
    rows = shards * (SMALL_CHUNK_ROWS if count <= shards * SMALL_CHUNK_ROWS else CHUNK_ROWS)
    # Padding costs time in every pass, so large samples have finer buckets.
    chunks = -(-count // rows)
    step = 1 << max(chunks.bit_length() - 4, 0)
    return bucket(chunks) if chunks <= 16 else -(-chunks // step) * step, rows


def _around(count: int, clusters: np.ndarray | None, groups: int | None) -> tuple[Sample, Any]:
    """A sample without its units, and the function that chunks and places an array of units."""
    largest = max(int(each) for (each,) in devices.exchange([count]))
    shape, mesh = (
        _chunk_shape(largest, len(devices.chosen()) // devices.processes()),
        devices.mesh(),
    )

    def place(values: np.ndarray, fill: Any = None) -> Array:
        if mesh is None:
            return jax.device_put(to_chunks(values, fill, shape))
        by_row = NamedSharding(mesh, PartitionSpec(None, devices.AXIS))
        return jax.make_array_from_process_local_data(by_row, to_chunks(values, fill, shape))

    present = place(np.broadcast_to(1.0, count), 0.0)
    if clusters is None:
        return Sample(None, present, present), place
    slots: Any = np.arange(bucket(groups or int(clusters.max()) + 1))
    return Sample(None, present, present, place(clusters), slots), place


def make_sample(
    units: PyTree, clusters: np.ndarray | None = None, groups: int | None = None
) -> Sample:
    """Chunk arrays whose first axis runs over units, and move them to the devices.

    Several devices each take some rows of every chunk. `groups` counts all processes' clusters.
    """
    sample, place = _around(len(jax.tree.leaves(units)[0]), clusters, groups)
    return sample._replace(units=jax.tree.map(place, units))


def stored_sample(scratch: Scratch, clusters: np.ndarray | None, groups: int | None) -> Sample:
    """A sample whose units stay on disk."""
    sample, _ = _around(scratch.count, clusters, groups)
    return sample._replace(units=Stored.of(scratch, sample.weights.shape[1]))


def thinned(sample: Sample, chunks: int) -> Sample | None:
    """So many chunks from all over a large sample, if they are at hand on one device."""
    if len(sample.weights) < 4 * chunks or isinstance(sample.units, Stored) or devices.mesh():
        return None
    at = np.linspace(
        0, np.asarray(sample.present).sum() // sample.weights.shape[1] - 1, chunks
    ).astype(int)
    return Sample(*jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[at], sample[:3])))


def sum_chunks(term: Callable[[Array, Array], PyTree], sample: Sample) -> PyTree:
    """Add `term(index, weights)` over chunks. Derivatives recompute a chunk, to save memory."""
    weights = jnp.asarray(sample.weights)
    if len(weights) == 1:
        return term(jnp.asarray(0), weights[0])
    term = jax.checkpoint(term, prevent_cse=False)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, jnp.asarray(0), weights[0]))

    def add(total: PyTree, chunk: tuple[Array, Array]) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, total, term(*chunk)), None

    return jax.lax.scan(add, zero, (jnp.arange(len(weights)), weights))[0]


class View(NamedTuple):
    """A sample seen through `transform(units, weights)`, which gives a chunk's rows and weights."""

    sample: Sample
    transform: Callable[[PyTree, Array], tuple[PyTree, Array]]


def weighted_mean(sums: Callable[[PyTree, Array], PyTree], data: Sample | View) -> PyTree:
    """Average over units, given `sums(units, weights)`: the weighted sums of one chunk."""
    if isinstance(data, Sample):
        total = sum_chunks(lambda index, weights: sums(data.chunk(index), weights), data)
        return jax.tree.map(lambda leaf: leaf / data.size, total)

    def with_weight(units: PyTree, weights: Array) -> tuple[PyTree, Array]:
        rows, weights = data.transform(units, weights)
        return sums(rows, weights), weights.sum()

    total, size = weighted_mean(with_weight, data.sample)
    return jax.tree.map(lambda leaf: leaf / size, total)


def sum_over_clusters(
    sums: Callable[[Array, Array], PyTree], scores: Callable[[Array], Array], sample: Sample
) -> PyTree:
    """Add `sums(rows, weights)` over independent observations: clusters if any, else units.

    `scores(index)` gives one row for each unit of a chunk. A cluster's row is the total of its
    units' rows, and its weight is their common weight.
    """
    clusters, slots = sample.clusters, sample.slots
    if clusters is None or slots is None:
        return sum_chunks(lambda index, weights: sums(scores(index), weights), sample)

    def add(totals: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        index, weights = chunk
        present = sample.present[index][:, None]
        rows = jnp.hstack([scores(index) * present, weights[:, None], present])
        return totals.at[clusters[index]].add(rows), None

    zero = jnp.zeros((len(slots), jax.eval_shape(scores, 0).shape[1] + 2))
    totals = jax.lax.scan(jax.checkpoint(add), zero, (jnp.arange(len(clusters)), sample.weights))[0]
    return sums(totals[:, :-2], totals[:, -2] / jnp.maximum(totals[:, -1], 1.0))


def gram(rows: Array, weights: Array) -> Array:
    """The weighted sum of the rows' outer products."""
    # XLA on a CPU multiplies twice as fast when the left factor is really transposed.
    return jax.lax.optimization_barrier(rows.T * weights) @ rows


def second_moment(scores: Callable[[Array], Array], sample: Sample) -> Array:
    """N times the variance of the mean of scores that have mean zero, allowing for clusters."""
    return sum_over_clusters(gram, scores, sample) / sample.size
