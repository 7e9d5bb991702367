"""The mean and covariance of a vector observed for each unit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel.engine.criterion import Summary
from jaxpanel.engine.linalg import unvech, vech, whitener
from jaxpanel.engine.sample import PyTree, Sample, gram, second_moment, weighted_mean


class Moments(NamedTuple):
    """A mean (p,) and a covariance (p, p) with divisor N, and any weight for the latter."""

    mean: Array
    covariance: Array
    weight: Array | None = None

    def flat(self) -> Array:
        """The mean, then the covariance's lower triangle."""
        return jnp.concatenate([self.mean, vech(self.covariance)])

    def with_flat(self, flat: Array) -> "Moments":
        """The inverse of `flat`."""
        size = len(self.mean)
        return self._replace(mean=flat[:size], covariance=unvech(flat[size:]))


def products(deviations: Array) -> Array:
    """The lower triangle of each row's outer product."""
    size = deviations.shape[1]
    return jnp.hstack([deviations[:, row, None] * deviations[:, : row + 1] for row in range(size)])


class MomentSummary(Summary):
    """A summary that yields `Moments`."""

    def sensitivity(self, function: Callable[[Moments], Array], summaries: Moments) -> Array:
        """The Jacobian in `summaries.flat()`."""
        return jax.jacrev(lambda flat: function(summaries.with_flat(flat)))(summaries.flat())


@dataclass(frozen=True)
class SampleMoments(MomentSummary):
    """The moments of complete rows."""

    def compute(self, sample: Sample, guess: PyTree) -> tuple[Moments, Array]:
        """Take two passes, so that a large mean costs no digits."""
        mean = weighted_mean(lambda rows, weights: weights @ rows, sample)
        covariance = weighted_mean(lambda rows, weights: gram(rows - mean, weights), sample)
        return Moments(mean, covariance), jnp.asarray(True)

    def influence(
        self, sensitivity: Array, sample: Sample, summaries: Moments
    ) -> Callable[[Array], Array]:
        """A unit moves the moments by its deviation and the deviation's products."""

        def scores(index: Array) -> Array:
            deviations = sample.chunk(index) - summaries.mean
            spread = products(deviations) - vech(summaries.covariance)
            return jnp.hstack([deviations, spread]) @ sensitivity.T

        return scores


@dataclass(frozen=True)
class WeightedMoments(MomentSummary):
    """The moments of `base`, with a weight from the sampling variance of the covariances.

    The weight is the whitener of that variance, or of its diagonal alone.
    """

    base: MomentSummary
    diagonal: bool

    def compute(self, sample: Sample, guess: PyTree) -> tuple[Moments, Array]:
        """Take the variance from the influences, so that it follows clusters and first stages."""
        moments, converged = self.base.compute(sample, guess)
        covariances = jnp.eye(len(moments.flat()))[len(moments.mean) :]
        variance = second_moment(self.base.influence(covariances, sample, moments), sample)
        weight = jnp.diag(jnp.diag(variance) ** -0.5) if self.diagonal else whitener(variance)
        return moments._replace(weight=weight), converged

    def influence(
        self, sensitivity: Array, sample: Sample, summaries: Moments
    ) -> Callable[[Array], Array]:
        """The influence with the weight held fixed."""
        return self.base.influence(sensitivity, sample, summaries)
