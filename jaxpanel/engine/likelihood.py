"""Maximum likelihood, for any log-likelihood of one unit."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpanel.engine.criterion import Criterion, Summary
from jaxpanel.engine.sample import PyTree, Sample, weighted_mean


class Unreduced(Summary):
    """A summary that keeps the units, because the parameters act inside the sum over them.

    Its coordinates are the units' weights.
    """

    def influence(
        self, sensitivity: Array, sample: Sample, summaries: PyTree
    ) -> Callable[[Array], Array]:
        """The sensitivity already holds each unit's share."""
        return lambda index: sensitivity[:, index].T * sample.size


@dataclass(frozen=True)
class Units(Unreduced):
    """The sample itself."""

    def compute(self, sample: Sample, guess: PyTree) -> tuple[Sample, Array]:
        """There is nothing to compute."""
        return sample, jnp.asarray(True)

    def coordinates(self, summaries: Sample) -> Array:
        """The units' weights."""
        return summaries.weights

    def moved(self, summaries: Sample, coordinates: Array) -> Sample:
        """Replace the weights."""
        return summaries._replace(weights=coordinates)


def unit_mean(function: Callable[[Array, PyTree], Array], theta: Array, sample: Sample) -> Array:
    """The weighted mean of `function(theta, units)`, which has a row for each unit of a chunk."""
    return weighted_mean(lambda units, weights: weights @ function(theta, units), sample)


@dataclass(frozen=True)
class Likelihood(Criterion):
    """Minus the mean of `loglik(theta, units)`, which maps over a chunk."""

    loglik: Callable[[Array, PyTree], Array]

    @property
    def deviance(self) -> float:
        """The likelihood-ratio statistic is twice the difference."""
        return 2.0

    def value(self, theta: Array, summaries: Sample) -> Array:
        """Minus the mean log-likelihood."""
        return -unit_mean(self.loglik, theta, summaries)
