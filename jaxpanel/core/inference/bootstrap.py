"""The weights of bootstrap draws. A draw depends only on the seed and on its number."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import UInt8, UInt64

from jaxpanel.core.summaries.poisson import Poisson
from jaxpanel.core.summaries.sample import COUNT, Sample
from jaxpanel.runtime.batching import in_threads
from jaxpanel.runtime.devices import processes, to_host

RESAMPLES = ("multinomial", "poisson")
PIECE = 1 << 20
THREADED_UNITS = 1 << 16


def _counts(groups: int, seed: int, draw: int) -> UInt8[np.ndarray, " clusters"]:
    """A multinomial draw, made in pieces."""
    rng, counts = np.random.default_rng([seed, draw]), np.zeros(groups, COUNT)
    for first in range(0, groups, PIECE):
        np.add.at(counts, rng.integers(groups, size=min(PIECE, groups - first)), COUNT(1))
    return counts


def draw_weights(
    sample: Sample, seed: int, draws: Sequence[int]
) -> UInt8[np.ndarray, "draws chunks rows"]:
    """Multinomial weights: how often each draw picks each unit's cluster."""
    present = to_host(sample.present)
    clusters = None if sample.clusters is None else to_host(sample.clusters)
    weights = np.zeros((len(draws), *present.shape), COUNT)

    def by_process(values: np.ndarray) -> np.ndarray:
        # Each process holds a slice of every chunk, and units are numbered process by process.
        return values.reshape(len(values), processes(), -1).swapaxes(0, 1)

    places = by_process(present > 0)

    def fill(row: int) -> None:
        counts = _counts(sample.groups, seed, draws[row])
        if clusters is None:
            by_process(weights[row])[places] = counts
        else:
            np.multiply(counts[clusters], present, out=weights[row])

    # An accelerator would wait as long for one thread's weights as it takes for their draws.
    if present.size >= THREADED_UNITS:
        in_threads(fill, range(len(draws)))
    else:
        for row in range(len(draws)):
            fill(row)
    return weights


def poisson_keys(seed: int, draws: Sequence[int]) -> UInt64[np.ndarray, " draws"]:
    """The key of each draw's `Poisson` weights."""
    streams = (np.random.SeedSequence([seed, draw]) for draw in draws)
    return np.concatenate([stream.generate_state(1, np.uint64) for stream in streams])


def with_poisson_weights(sample: Sample) -> Sample:
    """With weights that are independent from cluster to cluster. A draw puts in its own key."""
    step, counts = sample.present.shape[1] // processes(), np.zeros(1, int)
    if processes() > 1:
        counts = to_host(sample.present).reshape(-1, processes(), step).sum(axis=(0, 2), dtype=int)
    first = (np.cumsum(counts) - counts)[:, None] + np.arange(step)
    weights = Poisson(np.uint64(0), sample.present, sample.clusters, first.ravel(), step)
    return sample._replace(weights=weights)
