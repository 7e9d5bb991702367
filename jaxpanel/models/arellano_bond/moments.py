"""The moments E[Z'(y - Xθ)] = 0, and the nonlinear ones that may join them."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Real

from jaxpanel.core.linalg import jacobian_and_value
from jaxpanel.core.objectives.linear_gmm import LinearMoments, Products, Terms
from jaxpanel.core.objectives.mean_gmm import DesignedGmm
from jaxpanel.core.objectives.unit_gmm import Staged
from jaxpanel.core.shapes import Leaf
from jaxpanel.core.summaries.instruments import Entries, Equations, errors, instrument_products
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import weighted_mean
from jaxpanel.runtime.programs import program


class Extra(NamedTuple):
    """What a unit holds beside its equations.

    `changes` has the first differences, if the equations do not begin with them. For the nonlinear
    moments, the residual of `multiplier` multiplies the differenced residuals that `paired` marks.
    """

    changes: Float[Leaf, "*units periods _variables"] = None
    multiplier: Float[Leaf, "*units _variables"] = None
    paired: Real[Leaf, "*units periods"] = None


def first_differences(units: Equations, periods: int) -> Array:
    """Those of the outcome and the regressors."""
    return units.values[:, :periods] if units.extra.changes is None else units.extra.changes


class Layout(NamedTuple):
    """The instruments, and the equations' covariance H under white noise."""

    entries: Entries
    covariance: Float[Leaf, "equations equations"]


@dataclass(frozen=True)
class PanelMoments(LinearMoments):
    """The first `periods` equations are transformed, which multiplies a variance by `inflation`."""

    periods: int
    inflation: float

    def products(self, sample: Sample, design: Layout) -> Products:
        """Z'[y X] and Z'HZ."""
        return Products(*instrument_products(sample, *design))

    def paired(self, design: Layout) -> Layout:
        """H says which equations are correlated."""
        return design._replace(entries=design.entries.paired(design.covariance))

    def terms(self, units: Equations, design: Layout, products: Products) -> Terms:
        """Z'[y X]."""
        entries = design.entries

        def moments(theta: Array) -> Array:
            return entries.collect(entries.times(units, errors(theta, units.values)))

        def tilted(tilt: Array) -> Array:
            return (entries.combined(units, tilt)[:, :, None] * units.values).sum(axis=1)

        return Terms(moments, tilted, partial(entries.total, units))

    def first_terms(self, units: Equations, design: Layout, tilt: Array) -> Array:
        """Z'HZ `tilt`."""
        entries = design.entries
        by_equation = entries.combined(units, tilt) * units.used @ design.covariance
        return entries.collect(entries.times(units, by_equation * units.used))

    def dispersion(self, theta: Array, sample: Sample) -> Array:
        """σ², from the transformed equations. With it, N times the first criterion is Sargan's."""

        def sums(units: Equations, weights: Array) -> tuple[Array, Array]:
            squares = errors(theta, units.values[:, : self.periods]) ** 2
            used = units.used[:, : self.periods]
            return weights @ squares.sum(axis=1), weights @ used.sum(axis=1)

        squares, count = weighted_mean(sums, sample)
        return squares / count / self.inflation


class Extended(NamedTuple):
    """The instruments, and a matrix that adds up the periods' nonlinear moments, if any."""

    entries: Entries
    mixing: Float[Leaf, "periods _nonlinear"] | None


def all_moments(theta: Array, units: Equations, design: Extended) -> Array:
    """Z'(y - Xθ), and then the nonlinear moments."""
    linear = design.entries.collect(design.entries.times(units, errors(theta, units.values)))
    if design.mixing is None:
        return linear
    changes = errors(theta, first_differences(units, len(design.mixing))) * units.extra.paired
    products = errors(theta, units.extra.multiplier)[:, None] * changes
    return jnp.hstack([linear, products @ design.mixing])


@program()
def linearised(gmm: DesignedGmm, theta: Array, summaries: Staged) -> tuple[Array, Array]:
    """The `cross` products of the moments' tangent at θ, and the optimal weight's inverse."""
    jacobian, mean = jacobian_and_value(gmm.errors, theta, summaries)
    anchor = theta if gmm.method in ("one-step", "cue") else summaries.anchor
    return jnp.column_stack([mean - jacobian @ theta, -jacobian]), gmm.variance(anchor, summaries)
