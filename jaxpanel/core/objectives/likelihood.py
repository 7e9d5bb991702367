"""Maximum likelihood, for any log-likelihood of one unit."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.shapes import Flag, Scalar, Theta
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, weighted_mean
from jaxpanel.runtime.trees import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood(Unreduced):
    """Minus the mean of `loglik(theta, units)`, which maps over a chunk."""

    loglik: Callable[[Theta, PyTree], Float[Array, " rows"]]

    @property
    def deviance(self) -> float:
        """The likelihood-ratio statistic is twice the difference."""
        return 2.0

    def compute(self, sample: Sample, guess: PyTree) -> tuple[Sample, Flag]:
        """The summaries are the sample itself."""
        return sample, jnp.asarray(True)

    def value(self, theta: Theta, summaries: Sample) -> Scalar:
        """Minus the mean log-likelihood."""
        return -weighted_mean(lambda units, weights: weights @ self.loglik(theta, units), summaries)

    def on_equations(self, theta: Theta, summaries: Sample) -> Scores:
        """The centred scores, all in reverse mode."""
        mean = self.equations(theta, summaries)

        def gradient(weights: Array, units: PyTree) -> Array:
            return jax.grad(lambda at: -weights @ self.loglik(at, units))(theta)

        ones = jnp.ones(summaries.weights.shape[1])
        return lambda index: jax.jacrev(gradient)(ones, summaries.chunk(index)).T - mean
