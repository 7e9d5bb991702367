"""Linear GMM whose standard errors hold under misspecification (Hwang, Kang and Lee, 2022).

A unit moves the criterion ḡ'Wḡ by 2g'v - v'Sv, where v = Wḡ, g holds its moments and S is its term
in the inverse of W. The derivative of that in θ is its influence on the first-order condition.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxpanel.core.objectives.linear_gmm import LinearGmm, Steps, generalised_whitener, projector
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Reduction
from jaxpanel.core.summaries.sums import Scores, partners

# From v and a chunk's index to v'Sv for each unit.
Form = Callable[[Array, Array], Float[Array, " rows"]]


@dataclass(frozen=True)
class DoublyCorrected(LinearGmm):
    """The influences include the sampling error of the Jacobian and of every weight."""

    def _on_step(
        self, weight: Float[Array, "conditions conditions"], form: Form, summaries: Steps
    ) -> Scores:
        """The influences on the estimate of one step, at a fixed earlier estimate."""
        white = weight @ summaries.products.cross
        inverse = projector(jnp.eye(len(white)), white)[0]
        estimate, bread = inverse @ white[:, 0], inverse @ inverse.T

        def on_value(theta: Array, index: Array) -> Array:
            tilt = (white[:, 0] - white[:, 1:] @ theta) @ weight
            return 2 * self.scores(theta, summaries)(index) @ tilt - form(tilt, index)

        return lambda index: -jax.jacfwd(on_value)(estimate, index) @ bread / 2

    def _on_estimate(self, sample: Sample, summaries: Steps) -> Scores:
        def first_form(tilt: Array, index: Array) -> Array:
            return self.model.first_form(sample.chunk(index), summaries.design, tilt)

        weight = generalised_whitener(self.model.first_step(summaries.products))[0]
        first = self._on_step(weight, first_form, summaries)
        if not self.efficient:
            return first
        terms, weight = self.scores(summaries.anchor, summaries), summaries.efficient_weight
        others = partners(terms, sample)
        last = self._on_step(
            weight, lambda tilt, index: (terms(index) @ tilt) * (others(index) @ tilt), summaries
        )
        mapping = projector(weight, summaries.products.cross)[0]
        in_anchor = -mapping @ self.weight_slope(sample, summaries)
        if self.steps == 2:
            return lambda index: last(index) + first(index) @ in_anchor.T
        repeated = jnp.linalg.inv(jnp.eye(len(in_anchor)) - in_anchor)
        return lambda index: last(index) @ repeated.T

    def influence(
        self, sensitivity: Float[Array, "outputs conditions"], sample: Sample, summaries: Steps
    ) -> Scores:
        """Through the shift in the mean moments that would move the estimate as the unit does."""
        on_estimate = self._on_estimate(sample, summaries)
        mixing = sensitivity @ summaries.products.cross[:, 1:]
        return lambda index: on_estimate(index) @ mixing.T

    influence_variance = Reduction.influence_variance
