"""GMM on conditions that are functions of a few summaries, so that no step visits the units.

A first step is a function of the summaries too, so autodiff carries it into the standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from jaxpanel.core.criterion import Distance, Hold, unchanged
from jaxpanel.core.linalg import whitener
from jaxpanel.core.shapes import Flag, Scalar, Theta
from jaxpanel.core.summaries.moments import Moments, Weighted
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import second_moment
from jaxpanel.runtime.trees import PyTree


def normal_variance(
    slopes: Float[Array, "outputs _ columns"], covariance: Float[Array, "columns columns"]
) -> Float[Array, "outputs outputs"]:
    """N times the variance of statistics of normal data, from their slopes in the coordinates."""
    linear, square = slopes[:, 0], (slopes[:, 1:] + slopes[:, 1:].mT) @ covariance
    return linear @ covariance @ linear.T + jnp.einsum("jab,kba->jk", square, square) / 2


@runtime_checkable
class MomentFunction(Protocol):
    """Conditions on the moments."""

    def __call__(
        self, theta: Theta, moments: Moments, source: Moments
    ) -> Float[Array, " conditions"]:
        """Evaluate them, with any first step from `source`."""

    def initial(self, moments: Moments) -> Theta:
        """A consistent estimate."""


@dataclass(frozen=True)
class ConditionWeight(Weighted):
    """The moments of `base`, with the optimal weight for `conditions` at their initial estimate.

    It inverts their variance under normality if `normal`, and else across the units.
    """

    conditions: MomentFunction
    normal: bool

    def variance(
        self, sample: Sample | None, moments: Moments
    ) -> Float[Array, "conditions conditions"]:
        """N times the variance of the conditions. Normal theory needs no `sample`."""
        theta = self.conditions.initial(moments)
        slopes = jax.jacrev(lambda at: self.conditions(theta, self.moved(moments, at), moments))(
            self.coordinates(moments)
        )
        if self.normal or sample is None:
            return normal_variance(slopes, moments.covariance)
        return second_moment(self.base.influence(slopes, sample, moments), sample)

    def compute(self, sample: Sample, guess: PyTree) -> tuple[Moments, Flag]:
        """Add the weight."""
        moments, converged = self.base.compute(sample, guess)
        weight = whitener(self.variance(sample, moments))
        return moments._replace(weight=weight), converged & jnp.isfinite(weight).all()


@dataclass(frozen=True)
class SummaryGmm(Distance):
    """The quadratic form in `conditions(theta, summaries, source)`.

    The conditions take any first step from `source`. The summaries have the root of a `weight`,
    which may be `optimal`.
    """

    conditions: Callable[[Theta, PyTree, PyTree], Float[Array, " conditions"]]
    optimal: bool = True

    @property
    def efficient(self) -> bool:
        """As the weight is."""
        return self.optimal

    def value(self, theta: Theta, summaries: PyTree) -> Scalar:
        """The first step moves with the summaries."""
        return (self.residuals(theta, summaries, unchanged) ** 2).sum()

    def residuals(
        self, theta: Theta, summaries: PyTree, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The weighted conditions, with the first step held."""
        return summaries.weight @ self.conditions(theta, summaries, hold(summaries))
