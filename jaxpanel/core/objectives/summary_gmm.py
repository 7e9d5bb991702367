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
from jaxpanel.core.summaries.moments import Moments, MomentSummary, Weighted
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import second_moment
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree


def normal_variance(
    slopes: Float[Array, "outputs _ columns"], covariance: Float[Array, "columns columns"]
) -> Float[Array, "outputs outputs"]:
    """N times the variance of statistics of normal data, from their slopes in the coordinates."""
    linear = slopes[:, 0]
    square = (slopes[:, 1:] + slopes[:, 1:].mT) @ covariance
    traces = namespace(square).tensordot(square, square, ([1, 2], [2, 1]))
    return linear @ covariance @ linear.T + traces / 2


@runtime_checkable
class MomentFunction(Protocol):
    """Conditions on the moments."""

    def __call__(
        self, theta: Theta, moments: Moments, source: Moments
    ) -> Float[Array, " conditions"]:
        """Evaluate them, with any first step from `source`."""

    def initial(self, moments: Moments) -> Theta:
        """A consistent estimate."""


@program()
def condition_slopes(
    conditions: MomentFunction, theta: Theta, moments: Moments
) -> Float[Array, "conditions _ columns"]:
    """Their derivatives in the mean and then in the covariance, with the first step held."""
    slopes = jax.jacrev(conditions, 1)(theta, moments._replace(weight=None), moments)
    return jnp.concatenate([slopes.mean[:, None], slopes.covariance], axis=1)


@program(static=2, portable=True)
def _weight(
    base: MomentSummary,
    normal: bool,
    slopes: Float[Array, "conditions _ columns"],
    sample: Sample,
    moments: Moments,
) -> Float[Array, "conditions conditions"]:
    if normal:
        return whitener(normal_variance(slopes, moments.covariance))
    return whitener(second_moment(base.influence(slopes, sample, moments), sample))


@dataclass(frozen=True)
class ConditionWeight(Weighted):
    """The moments of `base`, with the optimal weight for `conditions` at their initial estimate.

    It inverts their variance under normality if `normal`, and else across the units.
    """

    conditions: MomentFunction
    normal: bool

    @property
    def portable(self) -> bool:
        """If the moments are."""
        return self.base.portable

    def weighted(
        self, slopes: Float[Array, "conditions _ columns"], sample: Sample, moments: Moments
    ) -> Moments:
        """Add the weight, given the `condition_slopes`."""
        return moments._replace(weight=_weight(self.base, self.normal, slopes, sample, moments))

    def compute(self, sample: Sample, guess: PyTree) -> tuple[Moments, Flag]:
        """The moments, and then the weight."""
        moments, converged = self.base.compute(sample, guess)
        slopes = condition_slopes(self.conditions, self.conditions.initial(moments), moments)
        moments = self.weighted(slopes, sample, moments)
        return moments, converged & namespace(moments).isfinite(moments.weight).all()


@dataclass(frozen=True)
class SummaryGmm(Distance):
    """The quadratic form in `conditions(theta, summaries, source)`.

    The conditions take any first step from `source`. The summaries have the root of a `weight`,
    which may be `optimal`. The by-products are `extras(theta, summaries)`.
    """

    conditions: Callable[[Theta, PyTree, PyTree], Float[Array, " conditions"]]
    optimal: bool = True
    extras: Callable[[Theta, PyTree], Float[Array, " extras"]] | None = None

    @property
    def efficient(self) -> bool:
        """As the weight is."""
        return self.optimal

    @property
    def extended(self) -> bool:
        """Whether there are `extras`."""
        return self.extras is not None

    def by_products(self, theta: Theta, summaries: PyTree) -> Float[Array, " extras"]:
        """Their values."""
        if self.extras is None:
            return theta[:0]
        return self.extras(theta, summaries)

    def value(self, theta: Theta, summaries: PyTree) -> Scalar:
        """The first step moves with the summaries."""
        return (self.residuals(theta, summaries, unchanged) ** 2).sum()

    def residuals(
        self, theta: Theta, summaries: PyTree, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The weighted conditions, with the first step held."""
        return summaries.weight @ self.conditions(theta, summaries, hold(summaries))
