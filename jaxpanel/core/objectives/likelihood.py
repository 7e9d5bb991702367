"""Maximum likelihood, for any log-likelihood of one unit."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, weighted_mean
from jaxpanel.runtime.trees import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood(Unreduced):
    """Minus the mean of `loglik(theta, units)`, which maps over a chunk."""

    loglik: Callable[[Array, PyTree], Array]

    @property
    def deviance(self) -> float:
        """The likelihood-ratio statistic is twice the difference."""
        return 2.0

    def compute(self, sample: Sample, guess: PyTree) -> tuple[Sample, Array]:
        """The summaries are the sample itself."""
        return sample, jnp.asarray(True)

    def value(self, theta: Array, summaries: Sample) -> Array:
        """Minus the mean log-likelihood."""
        return -weighted_mean(lambda units, weights: weights @ self.loglik(theta, units), summaries)

    def on_equations(self, theta: Array, summaries: Sample) -> Scores:
        """The centred scores, all in reverse mode."""
        mean = self.equations(theta, summaries)

        def gradient(weights: Array, units: PyTree) -> Array:
            return jax.grad(lambda at: -weights @ self.loglik(at, units))(theta)

        ones = jnp.ones(summaries.weights.shape[1])
        return lambda index: jax.jacrev(gradient)(ones, summaries.chunk(index)).T - mean
