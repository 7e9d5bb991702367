"""Weighted units in chunks, in memory or on disk."""

from collections.abc import Callable, Iterable
from itertools import chain
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, Real, Shaped

from jaxpanel.core.shapes import AnyArray, Count, Leaf, Scalar
from jaxpanel.core.summaries.poisson import Poisson
from jaxpanel.runtime import batching, devices
from jaxpanel.runtime.arrays import map_over, namespace
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.scratch import Scratch
from jaxpanel.runtime.stored import Stored
from jaxpanel.runtime.trees import PyTree

CHUNK_ROWS = 1024
SMALL_CHUNK_ROWS = 256
# On an accelerator a chunk has as many rows as fit. A row is taken to need so many bytes, or so
# many for each pair of its numbers, or what `RowBytes` finds, whichever is most.
MAX_CHUNK_ROWS, ROW_BYTES, PAIR_BYTES = 1 << 17, 1 << 17, 128
ALIGNMENT = 64
# From about this size on, threads save more than they cost.
SPLIT_BYTES = 1 << 25
# One byte for each unit. A bootstrap draw picks a unit 256 times with a chance below 1e-500.
COUNT = np.uint8
# Finds the memory that a user's function takes for each unit. Only an accelerator asks.
RowBytes = Callable[[], int] | None


class Sample(NamedTuple):
    """Units padded to a bucket size. Every array of units has the leading axes (chunks, rows).

    Attributes
    ----------
    units
        The data, or `Stored`. Padding repeats the first unit, so functions of it stay finite.
    weights
        How often each unit counts: one in the data, a count in a bootstrap draw. `Poisson`
        counts are no array, so read weights with `weights_at`.
    present
        One for a unit, zero for padding.
    n_units, groups
        The numbers of units and of independent observations: clusters if any, else units.
    clusters
        Cluster numbers from zero, or None if units are independent.
    slots
        The cluster numbers that may occur, padded to a bucket size.
    sampling
        Sampling weights with a mean of one, or None. A count repeats a unit, whereas a sampling
        weight scales its terms. So both enter a mean once, but this one enters a variance squared.
    """

    units: PyTree
    weights: Real[Leaf, "chunks rows"] | Poisson
    present: Real[Array, "chunks rows"]
    n_units: Int[Leaf, ""] = None
    groups: Int[Leaf, ""] = None
    clusters: Int[Array, "chunks rows"] | None = None
    slots: Int[AnyArray, " clusters"] | None = None
    sampling: Float[Leaf, "chunks rows"] | None = None

    @property
    def simple(self) -> bool:
        """Whether this is a simple random sample: one without clusters or sampling weights."""
        return self.clusters is None and self.sampling is None

    @property
    def size(self) -> Scalar:
        """The weighted number of units."""
        if self.sampling is None:
            return self.weights.sum(dtype=float)
        return map_over(lambda chunk: self.weights_at(*chunk).sum(), self.listed_chunks).sum()

    def chunk(self, index: Count) -> PyTree:
        """The units of one chunk."""
        if isinstance(self.units, Stored):
            return self.units.chunk(index)
        return jax.tree.map(lambda leaf: leaf[index], self.units)

    @property
    def listed_weights(self) -> Real[Array, "chunks _rows"]:
        """What a loop over chunks scans for `weights_at`. Poisson weights list nothing."""
        xp = namespace(self)
        if isinstance(self.weights, Poisson):
            return xp.zeros((len(self.weights), 0))
        return xp.asarray(self.weights)

    @property
    def listed_chunks(self) -> tuple[Int[Array, " chunks"], Real[Array, "chunks _rows"]]:
        """The same, after the chunks' numbers."""
        return namespace(self).arange(len(self.weights)), self.listed_weights

    def counts_at(self, index: Count, listed: Real[Array, " _rows"]) -> Float[Array, " rows"]:
        """The `weights` of one chunk, given its row of `listed_weights`."""
        own = self.weights.chunk(index) if isinstance(self.weights, Poisson) else listed
        return own.astype(float)

    def weights_at(self, index: Count, listed: Real[Array, " _rows"]) -> Float[Array, " rows"]:
        """The same times any sampling weights. These are the weights of a mean."""
        return self.scaled(index, self.counts_at(index, listed))

    def scaled(
        self, index: Count, rows: Float[Array, " rows *shape"]
    ) -> Float[Array, " rows *shape"]:
        """One chunk's rows, each times its unit's sampling weight."""
        if self.sampling is None:
            return rows
        return (rows.T * namespace(index, self.sampling).asarray(self.sampling)[index]).T

    @property
    def all_counts(self) -> Real[Leaf, "chunks rows"]:
        """The `weights` as one array."""
        return self.weights.whole() if isinstance(self.weights, Poisson) else self.weights

    @property
    def all_weights(self) -> Real[Leaf, "chunks rows"]:
        """The same times any sampling weights."""
        return self.all_counts if self.sampling is None else self.all_counts * self.sampling


def is_sample(node: object) -> bool:
    """For `is_leaf`."""
    return isinstance(node, Sample)


def bucket(count: int) -> int:
    """Round up to 1, 2, 3, 4, 6, 8, 12, ..., so that similar sizes share compiled code."""
    power = 1 << max(count - 1, 0).bit_length()
    return power * 3 // 4 if power >= 4 and count <= power * 3 // 4 else power


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> Shaped[np.ndarray, "..."]:
    """An empty array that XLA on a CPU takes over without a copy."""
    size = prod(shape) * dtype.itemsize
    buffer = np.empty(size + ALIGNMENT, np.uint8)
    return buffer[-buffer.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def to_chunks(
    values: Shaped[np.ndarray, " units *shape"],
    fill: ArrayLike | None = None,
    shape: tuple[int, int] | None = None,
) -> Shaped[np.ndarray, "chunks rows *shape"]:
    """Pad the first axis with `fill` (by default the first row) and split it into chunks."""
    chunks, rows = shape or _chunk_shape(len(values))
    padded = _aligned((chunks * rows, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    padded[len(values) :] = values[0] if fill is None else fill
    return padded.reshape(chunks, rows, *values.shape[1:])


def _step(chunks: int) -> int:
    """Padding costs time in every pass, so large samples have buckets that are this far apart."""
    return 1 << max(chunks.bit_length() - 4, 0)


def _chunk_shape(count: int, shards: int = 1, most: int = CHUNK_ROWS) -> tuple[int, int]:
    """The numbers of chunks and rows. Each shard has up to `most` rows, a power of two."""
    rows = shards * (SMALL_CHUNK_ROWS if count <= shards * SMALL_CHUNK_ROWS else CHUNK_ROWS)
    chunks = -(-count // rows)
    step = _step(chunks)
    chunks = bucket(chunks) if chunks <= 16 else -(-chunks // step) * step
    fewer = -(-chunks * CHUNK_ROWS // most)
    return fewer, -(-chunks // fewer) * rows


def _most_rows(numbers: int, row_bytes: RowBytes) -> int:
    """For units that hold so many numbers."""

    def needed() -> int:
        usual = max(ROW_BYTES, PAIR_BYTES * numbers**2)
        if row_bytes is None:
            return usual
        return max(usual, row_bytes())

    return batching.rows_that_fit(needed, CHUNK_ROWS, MAX_CHUNK_ROWS)


def _around(
    count: int,
    numbers: int,
    clusters: Int[np.ndarray, " units"] | None,
    groups: int | None,
    sampling: Float[np.ndarray, " units"] | None,
    row_bytes: RowBytes,
) -> Sample:
    """A sample without its units, each of which holds so many `numbers`."""
    counts = [int(each) for (each,) in devices.exchange([count])]
    shape = _chunk_shape(max(counts), devices.own_shares(), _most_rows(numbers, row_bytes))

    def place(values: np.ndarray, fill: ArrayLike | None = None) -> Array:
        return devices.share_out(to_chunks(values, fill, shape), 1)

    present, total = place(np.broadcast_to(COUNT(1), count), 0), sum(counts)
    sample = Sample(None, present, present, total, total)
    if sampling is not None:
        sample = sample._replace(sampling=place(sampling, 0))
    if clusters is None:
        return sample
    groups = groups or int(clusters.max()) + 1
    slots = np.arange(bucket(groups))
    placed = place(clusters.astype(np.int32, copy=False))
    return sample._replace(groups=groups, clusters=placed, slots=slots)


def sample_of_blocks(
    blocks: Iterable[PyTree],
    count: int,
    clusters: Int[np.ndarray, " units"] | None,
    groups: int | None,
    sampling: Float[np.ndarray, " units"] | None = None,
    row_bytes: RowBytes = None,
) -> Sample:
    """Chunk `count` units that come in blocks, and move them to the devices.

    Several devices each take some rows of every chunk. `groups` counts all processes' clusters.
    """
    first, tree = jax.tree.flatten(next(rest := iter(blocks)))
    numbers = sum(prod(leaf.shape[1:]) for leaf in first)
    sample = _around(count, numbers, clusters, groups, sampling, row_bytes)
    chunks, rows = len(sample.present), sample.present.shape[1] // devices.processes()
    padded, filled = [_aligned((chunks * rows, *x.shape[1:]), x.dtype) for x in first], 0
    for leaves in chain([first], map(jax.tree.leaves, rest)):
        for whole, leaf in zip(padded, leaves, strict=True):
            whole[filled : filled + len(leaf)] = leaf
        filled += len(leaves[0])
    for whole in padded:
        whole[count:] = whole[0]
    placed = (devices.share_out(x.reshape(chunks, rows, *x.shape[1:]), 1) for x in padded)
    return sample._replace(units=jax.tree.unflatten(tree, placed))


def make_sample(
    units: PyTree, clusters: Int[np.ndarray, " units"] | None = None, groups: int | None = None
) -> Sample:
    """The same from arrays whose first axis runs over all units."""
    return sample_of_blocks([units], len(jax.tree.leaves(units)[0]), clusters, groups)


def traced_sample(units: PyTree, weights: Float[AnyArray, " units"]) -> Sample:
    """The same as a portable pure function, for independent units with any weights."""
    xp = namespace(units, weights)
    count = len(weights)
    chunks = -(-count // CHUNK_ROWS)
    spare = -count % chunks

    def chunked(values: AnyArray, fill: AnyArray) -> Array:
        return xp.concatenate([values, fill[:spare]]).reshape(chunks, -1, *values.shape[1:])

    units = jax.tree.map(lambda leaf: chunked(leaf, leaf), units)
    zeros = xp.zeros(count)
    return Sample(units, chunked(weights, zeros), chunked(zeros + 1, zeros), count, count)


def reweighted(sample: Sample, weights: Real[AnyArray, " units"]) -> Sample:
    """The sample of one process, with a new count for each unit."""
    padded = namespace(weights).pad(weights, (0, sample.present.size - len(weights)))
    return sample._replace(weights=padded.reshape(sample.weights.shape))


def own_rows(
    values: Shaped[Array, "chunks rows *shape"], sample: Sample
) -> Shaped[np.ndarray, " units *shape"]:
    """From an array (chunks, rows, ...), the row of each unit of this process."""

    def own(chunked: Array) -> np.ndarray:
        return np.split(devices.to_host(chunked), devices.processes(), axis=1)[devices.process()]

    return own(values)[own(sample.present) > 0]


def stored_sample(
    scratch: Scratch,
    clusters: Int[np.ndarray, " units"] | None,
    groups: int | None,
    sampling: Float[np.ndarray, " units"] | None = None,
    row_bytes: RowBytes = None,
) -> Sample:
    """A sample whose units stay on disk."""
    numbers = sum(prod(shape) for shape, _ in scratch.types)
    sample = _around(scratch.count, numbers, clusters, groups, sampling, row_bytes)
    return sample._replace(units=Stored.of(scratch, sample.weights.shape))


@program(static=0)
def _stretches(sample: Sample, at: Int[Array, " chunks"]) -> PyTree:
    each = sample.present.shape[1] // CHUNK_ROWS

    def stretch(number: Array) -> PyTree:
        index, within = jnp.divmod(number, each)
        whole = sample.chunk(index), sample.all_weights[index], sample.present[index]
        return jax.tree.map(lambda x: x.reshape(each, CHUNK_ROWS, *x.shape[1:])[within], whole)

    return jax.lax.map(stretch, at)


def thinned(sample: Sample, chunks: int) -> Sample | None:
    """So many stretches of `CHUNK_ROWS` units from all over a large sample, if it is on one device.

    They are the same units whatever the size of the sample's own chunks. They serve for means
    only: they have no clusters, and any sampling weights count as repetitions.
    """
    if _chunk_shape(int(sample.n_units))[0] < 4 * chunks or devices.divided():
        return None
    last = sample.n_units // CHUNK_ROWS - 1
    bare = Sample(*sample[:3], sampling=sample.sampling)
    return Sample(*_stretches(bare, np.linspace(0, last, chunks).astype(int)))


def parts(sample: Sample) -> list[Sample]:
    """A large sample that a CPU reads in place, cut into views of one shape; or else none."""
    if isinstance(units := sample.units, Stored):
        units = units.mapped
    if isinstance(sample.weights, Poisson):
        return []
    if sum(leaf.nbytes for leaf in jax.tree.leaves(units)) < SPLIT_BYTES:
        return []
    bare = Sample(units, sample.weights, sample.present, sampling=sample.sampling)
    return batching.views(bare, _step(len(sample.weights)))


def numbers_of(
    sample: Sample, positions: Int[np.ndarray, " units"]
) -> Float[np.ndarray, "units _"]:
    """All numbers that the sample of one process holds for some of its units, side by side."""
    chunks, rows = np.divmod(positions, sample.weights.shape[1])
    read = {at: jax.tree.leaves(jax.device_get(sample.chunk(at))) for at in set(chunks.tolist())}
    units = zip(chunks.tolist(), rows.tolist(), strict=True)
    return np.array([np.hstack([np.ravel(x[row]) for x in read[at]]) for at, row in units], float)
