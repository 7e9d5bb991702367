"""Minimum distance for conditions that are smooth functions of means, and not means themselves."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxpanel.core.linalg import jacobian_and_value
from jaxpanel.core.objectives.conditions import Conditions, Local, Staged
from jaxpanel.core.shapes import Theta
from jaxpanel.core.summaries.influence import influence
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores
from jaxpanel.runtime.trees import PyTree


class Statistic(Conditions):
    """Conditions that are zero at the truth."""

    @property
    def approximate(self) -> bool:
        """The standard errors take the tuning as given, and a part of the weight."""
        return True

    def prepare(self, sample: Sample) -> PyTree:
        """The `stage`: sums that do not depend on the parameters."""
        return None

    def restage(self, stage: PyTree, sample: Sample) -> PyTree:
        """`prepare`, for the same sample with a probe. The `stage` may save some passes."""
        return self.prepare(sample)

    def tune(self, summaries: Staged) -> tuple[PyTree, Float[Array, " conditions"]]:
        """The `tuning`, such as a bandwidth, and the root of each condition's first weight.

        The conditions hold at any value of these, so the standard errors take them as given.
        """
        return None, jnp.ones_like(summaries.offset)

    def remember(self, theta: Theta, summaries: Staged) -> PyTree:
        """What is `known` at `theta`: sums that the conditions and their derivatives share."""
        return None

    @abstractmethod
    def conditions(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        """The conditions, as a real vector."""

    def prepared(self, summaries: Staged) -> Staged:
        """Redo the stage and the tuning."""
        summaries = summaries._replace(stage=self.prepare(summaries.sample))
        tuning, root = self.tune(summaries)
        return summaries._replace(tuning=tuning, first_weight=jnp.diag(root))

    def only_at(self, theta: Theta, summaries: Staged) -> Staged:
        """With what it remembers."""
        return summaries._replace(known=self.remember(theta, summaries))

    def errors(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        """The conditions."""
        return self.conditions(theta, summaries)

    def _on(self, function: Callable[[Staged], Array], summaries: Staged) -> Scores:
        def restaged(sample: Sample) -> Array:
            stage = self.restage(summaries.stage, sample)
            return function(summaries._replace(sample=sample, stage=stage))

        return influence(restaged, summaries.sample)

    def influences(self, theta: Theta, summaries: Staged) -> Scores:
        """Through the stage too."""
        return self._on(partial(self.errors, theta), summaries)

    def near(self, theta: Theta, summaries: Staged) -> Local:
        """A gradient is itself a function of sums, with fewer outputs than the conditions."""

        def on_gradient(matrix: Array, tilt: Array) -> Scores:
            def gradient(own: Staged) -> Array:
                errors, pull = jax.vjp(lambda at: self.errors(at, own), theta)
                return matrix @ errors + pull(tilt)[0]

            return self._on(gradient, summaries)

        return super().near(theta, summaries)._replace(on_gradient=on_gradient)

    def near_by_products(
        self, theta: Theta, summaries: Staged
    ) -> tuple[Float[Array, " extras"], Float[Array, "extras params"], Scores]:
        """Through the stage too."""
        slopes, values = jacobian_and_value(self.by_products, theta, summaries)
        return values, slopes, self._on(partial(self.by_products, theta), summaries)
