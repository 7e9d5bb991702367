"""Minimum distance for conditions that are smooth functions of means, and not means themselves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.linalg import jacobian_and_value
from jaxpanel.core.objectives.unit_gmm import Staged, UnitGmm
from jaxpanel.core.shapes import Flag, Scalar, Theta
from jaxpanel.core.summaries.influence import chunk_influence, hoisted
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores
from jaxpanel.runtime.trees import PyTree


class Statistic(ABC):
    """Conditions that are zero at the truth."""

    @property
    def linear(self) -> bool:
        """Whether they are linear in the parameters."""
        return False

    @property
    def extended(self) -> bool:
        """Whether there are `by_products`."""
        return False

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

    def by_products(self, theta: Theta, summaries: Staged) -> Float[Array, " extras"]:
        """See `Criterion.by_products`."""
        return jnp.zeros(0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StatisticGmm(UnitGmm):
    """The conditions of a `statistic`, in one step or two.

    The summaries hold its `stage` and `tuning`. Their `spread` is N times the variance of a typical
    condition, for stopping rules.
    """

    statistic: Statistic

    @property
    def quadratic(self) -> bool:
        """Linear conditions have a closed form."""
        return self.statistic.linear

    @property
    def extended(self) -> bool:
        """As the statistic says."""
        return self.statistic.extended

    def by_products(self, theta: Theta, summaries: Staged) -> Float[Array, " extras"]:
        """The statistic's."""
        return self.statistic.by_products(theta, summaries)

    def errors(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        """The statistic's conditions."""
        return self.statistic.conditions(theta, summaries) - summaries.offset

    def expansion(
        self, theta: Theta, summaries: Staged
    ) -> tuple[Scalar, Theta, Float[Array, "params params"]]:
        """All three from one pass over the units."""
        jacobian, residuals = jacobian_and_value(self.residuals, theta, summaries)
        return residuals @ residuals, 2 * residuals @ jacobian, 2 * jacobian.T @ jacobian

    def minimiser(self, summaries: Staged) -> Theta:
        """Weighted least squares, for linear conditions."""
        origin = jnp.zeros_like(summaries.anchor)
        jacobian, residuals = jacobian_and_value(self.residuals, origin, summaries)
        return -jnp.linalg.lstsq(jacobian, residuals)[0]

    def magnitude(self, theta: Theta, summaries: Staged) -> Scalar:
        """An arbitrary weight leaves the criterion in the conditions' units."""
        if self.efficient:
            return jnp.ones(())
        return summaries.spread * (jnp.diag(summaries.weight) ** 2).mean()

    def compute(self, sample: Sample, guess: Staged) -> tuple[Staged, Flag]:
        """Redo the stage, the tuning and any first step, from the guess's anchor."""
        summaries = guess._replace(sample=sample, stage=self.statistic.prepare(sample))
        tuning, root = self.statistic.tune(summaries)
        first = jnp.diag(root)
        return self.take_steps(summaries._replace(tuning=tuning, weight=first, first_weight=first))

    def omits_terms(self, sample: Sample) -> bool:
        """They take the tuning as given, and a part of the weight."""
        return True

    def only_at(self, theta: Theta, summaries: Staged) -> Staged:
        """A second step also evaluates the conditions at its anchor, and so shares nothing."""
        if self.efficient:
            return summaries
        return summaries._replace(known=self.statistic.remember(theta, summaries))

    def _on(
        self,
        function: Callable[[Staged], Float[Array, "*shape"]],
        summaries: Staged,
        index: Int[Array, ""],
    ) -> Float[Array, " rows *shape"]:
        def restaged(sample: Sample) -> Array:
            stage = self.statistic.restage(summaries.stage, sample)
            return function(summaries._replace(sample=sample, stage=stage))

        return chunk_influence(restaged, summaries.sample, index)

    def on_errors(self, theta: Theta, summaries: Staged) -> Scores:
        """Through the stage too."""
        return hoisted(partial(self._on, partial(self.errors, theta), summaries))

    def on_value(
        self, theta: Theta, summaries: Staged, index: Int[Array, ""]
    ) -> Float[Array, " rows"]:
        """Through the stage too."""
        return self._on(partial(self.value, theta), summaries, index)

    def on_gradient(
        self, theta: Theta, summaries: Staged, index: Int[Array, ""]
    ) -> Float[Array, "rows params"]:
        """With a fixed weight the gradient is itself a function of sums, which is cheaper."""
        if self.efficient:
            return super().on_gradient(theta, summaries, index)
        return self._on(partial(jax.grad(self.value), theta), summaries, index)

    def on_by_products(
        self, theta: Theta, summaries: Staged, index: Int[Array, ""]
    ) -> Float[Array, "rows extras"]:
        """Through the stage, if there are any."""
        if not self.extended:
            return super().on_by_products(theta, summaries, index)
        return self._on(partial(self.by_products, theta), summaries, index)

    def anchor_slope(self, summaries: Staged) -> Float[Array, "params params"]:
        """The first step's Gauss-Newton matrix, which needs no higher derivative."""
        return self.curvature(summaries.anchor, summaries._replace(weight=summaries.first_weight))
