"""Estimators that depend on the data through a mean and a covariance, and their own first steps.

A first step is a function of those moments too, so autodiff carries it into the standard errors.
"""

from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxpanel.core.criterion import Distance
from jaxpanel.core.linalg import whitener
from jaxpanel.core.summaries.moments import Moments, Weighted
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import second_moment
from jaxpanel.runtime.trees import PyTree


def normal_variance(slopes: Array, covariance: Array) -> Array:
    """N times the variance of statistics of normal data, from their slopes in the coordinates."""
    linear, square = slopes[:, 0], (slopes[:, 1:] + slopes[:, 1:].mT) @ covariance
    return linear @ covariance @ linear.T + jnp.einsum("jab,kba->jk", square, square) / 2


class MomentFunction(Protocol):
    """Conditions on the moments."""

    def __call__(self, theta: Array, moments: Moments, source: Moments) -> Array:
        """Evaluate them, with any first step from `source`."""

    def initial(self, moments: Moments) -> Array:
        """A consistent estimate."""


@dataclass(frozen=True)
class Conditions(Distance, Weighted):
    """Two-step GMM on `conditions`, weighted at their initial estimate.

    The weight inverts their variance under normality if `normal`, and else across the units.
    """

    conditions: MomentFunction
    normal: bool

    @property
    def efficient(self) -> bool:
        """The normal-theory weight is optimal only for normal data."""
        return not self.normal

    def variance(self, sample: Sample, moments: Moments) -> Array:
        """N times the variance of the conditions at the initial estimate."""
        theta = self.conditions.initial(moments)
        slopes = jax.jacrev(lambda at: self.conditions(theta, self.moved(moments, at), moments))(
            self.coordinates(moments)
        )
        if self.normal:
            return normal_variance(slopes, moments.covariance)
        return second_moment(self.base.influence(slopes, sample, moments), sample)

    def compute(self, sample: Sample, guess: PyTree) -> tuple[Moments, Array]:
        """The moments of `base`, and the weight."""
        moments, converged = self.base.compute(sample, guess)
        weight = whitener(self.variance(sample, moments))
        return moments._replace(weight=weight), converged & jnp.isfinite(weight).all()

    def value(self, theta: Array, summaries: Moments) -> Array:
        """The quadratic form."""
        return (self._weighted(theta, summaries, summaries) ** 2).sum()

    def _weighted(self, theta: Array, summaries: Moments, source: Moments) -> Array:
        offset = 0.0 if summaries.offset is None else summaries.offset
        return summaries.weight @ (self.conditions(theta, summaries, source) - offset)

    def residuals(self, theta: Array, summaries: Moments) -> Array:
        """The weighted conditions, with the first step held fixed."""
        return self._weighted(theta, summaries, stop_gradient(summaries))

    def null_shift(self, theta: Array, summaries: Moments) -> Array:
        """The conditions at the estimate."""
        return self.conditions(theta, summaries, summaries)

    def impose(self, shift: Array, summaries: Moments) -> tuple[Moments, Array]:
        """Recentre the conditions."""
        return summaries._replace(offset=shift), jnp.asarray(True)
