"""Sums over a sample's units. Only these portable functions loop over its chunks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.shapes import Scalar
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.runtime.arrays import added_at, barrier, fold_over, namespace, shape_of, sum_over
from jaxpanel.runtime.devices import keeping_devices
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.streaming import mapped
from jaxpanel.runtime.trees import PyTree

# The map from a chunk's index to a row for each of its units.
Scores = Callable[[Int[Array, ""]], Float[Array, "rows outputs"]]
# The map from a chunk's units and weights to sums that are linear in the weights.
Sums = Callable[[PyTree, Float[Array, " rows"]], PyTree]


def sum_chunks(
    term: Callable[[Int[Array, ""], Float[Array, " rows"]], PyTree], sample: Sample
) -> PyTree:
    """Add `term(index, weights)` over chunks. Derivatives recompute a chunk, to save memory."""

    def part(chunk: tuple[Int[Array, ""], Array]) -> PyTree:
        return term(chunk[0], sample.weights_at(*chunk))

    weights = sample.listed_weights
    if len(weights) == 1:
        return part((namespace(weights).asarray(0), weights[0]))
    return sum_over(part, sample.listed_chunks)


class View(NamedTuple):
    """A sample seen through `transform(units, weights)`, which gives a chunk's rows and weights."""

    sample: Sample
    transform: Callable[[PyTree, Float[Array, " rows"]], tuple[PyTree, Float[Array, " rows"]]]


def weighted_sum(sums: Sums, data: Sample | View) -> tuple[PyTree, Scalar]:
    """The total of `sums` over the chunks, and that of the weights."""
    sample = data if isinstance(data, Sample) else data.sample

    def term(index: Int[Array, ""], weights: Array) -> tuple[PyTree, Array]:
        units = sample.chunk(index)
        if isinstance(data, View):
            units, weights = data.transform(units, weights)
        return sums(units, weights), weights.sum()

    return sum_chunks(term, sample)


def weighted_mean(sums: Sums, data: Sample | View) -> PyTree:
    """The average over units."""
    total, size = weighted_sum(sums, data)
    return jax.tree.map(lambda leaf: leaf / size, total)


@program()
def _part_sum(sums: Callable[..., PyTree], part: Sample, *shared: PyTree) -> tuple[PyTree, Scalar]:
    return weighted_sum(partial(sums, *shared), part)


def mean_over_parts(sums: Callable[..., PyTree], parts: list[Sample], *shared: PyTree) -> PyTree:
    """`weighted_mean` of `sums(*shared, units, weights)` on all cores. XLA would use only one."""
    each = keeping_devices(lambda part: jax.device_get(_part_sum(sums, part, *shared)))
    totals, sizes = zip(*mapped(each, parts), strict=True)
    return jax.tree.map(lambda *leaves: sum(leaves) / sum(sizes), *totals)


def squares_over_parts(sums: Callable[..., PyTree], parts: list[Sample], *shared: PyTree) -> PyTree:
    """The same for products of two influences, which have the square of a sampling weight."""
    if parts[0].sampling is None:
        return mean_over_parts(sums, parts, *shared)
    squared = [part._replace(sampling=np.asarray(part.sampling) ** 2) for part in parts]
    once, twice = (sum(map(size_on_host, each)) for each in (parts, squared))
    return jax.tree.map(lambda mean: mean * twice / once, mean_over_parts(sums, squared, *shared))


def size_on_host(sample: Sample) -> float:
    """`Sample.size` without a program, for counts that are an array."""
    counts = np.asarray(sample.weights)
    return (counts if sample.sampling is None else counts * np.asarray(sample.sampling)).sum(
        dtype=float
    )


def cluster_totals(
    scores: Scores, sample: Sample
) -> tuple[Float[Array, "clusters outputs"], Float[Array, " clusters"], Float[Array, " clusters"]]:
    """For each cluster: the total of its units' rows, their common count, and their number.

    Counts c that differ within a cluster act relative to Σc²/Σc. So a unit with a count of zero is
    left out, and a cluster whose units all count twice is two clusters. Sampling weights enter
    every one of these sums.
    """
    clusters: Any = sample.clusters
    slots: Any = sample.slots
    xp = namespace(sample)

    def add(totals: Array, chunk: tuple[Array, Array]) -> Array:
        index = chunk[0]
        counts = sample.counts_at(*chunk)[:, None]
        rows = xp.hstack([scores(index), counts, xp.ones_like(counts)]) * counts
        return added_at(totals, clusters[index], sample.scaled(index, rows))

    zero = xp.zeros((len(slots), shape_of(scores, xp.asarray(0))[1] + 2))
    totals = fold_over(add, zero, sample.listed_chunks)
    used = totals[:, -1] > 0
    common = xp.where(used, totals[:, -2], 1.0) / xp.where(used, totals[:, -1], 1.0)
    return totals[:, :-2] / common[:, None], common * used, totals[:, -1] / common


def partners(terms: Scores, sample: Sample) -> Scores:
    """What multiplies each unit's row in `second_moment`: that row, or its cluster's total.

    Both include any sampling weights.
    """
    if (clusters := sample.clusters) is None:
        return lambda index: sample.scaled(index, terms(index))
    totals = cluster_totals(terms, sample)[0]
    return lambda index: totals[clusters[index]]


def sum_over_clusters(
    sums: Callable[[Float[Array, "rows outputs"], Float[Array, " rows"]], PyTree],
    scores: Scores,
    sample: Sample,
) -> PyTree:
    """Add `sums(rows, counts)` over independent observations: clusters if any, else units.

    The rows come multiplied by any sampling weights.
    """
    if sample.clusters is None:
        return sum_chunks(
            lambda index, counts: sums(sample.scaled(index, scores(index)), counts),
            sample._replace(sampling=None),
        )
    return sums(*cluster_totals(scores, sample)[:2])


def gram(
    rows: Float[Array, "rows columns"], weights: Float[Array, " rows"]
) -> Float[Array, "columns columns"]:
    """The weighted sum of the rows' outer products."""
    if namespace(rows, weights) is np and weights.min(initial=0) >= 0:
        # NumPy computes only one triangle of a matrix's product with itself.
        scaled = rows * np.sqrt(weights)[:, None]
        return scaled.T @ scaled
    # XLA on a CPU multiplies twice as fast when the left factor is really transposed.
    return barrier(rows.T * weights) @ rows


def second_moment(scores: Scores, sample: Sample) -> Float[Array, "outputs outputs"]:
    """N times the variance of the mean of scores with mean zero, under the sample's design."""
    return sum_over_clusters(gram, scores, sample) / sample.size
