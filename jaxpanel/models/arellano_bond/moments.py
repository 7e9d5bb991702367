"""The moments E[Z'(y - Xθ)] = 0, and the nonlinear ones that may join them."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from jax import Array
from jaxtyping import Float, Real

from jaxpanel.core.objectives.linear_gmm import LinearMoments, Products, Terms
from jaxpanel.core.shapes import Leaf
from jaxpanel.core.summaries.instruments import Entries, Equations, errors, instrument_products
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import weighted_mean
from jaxpanel.runtime.arrays import row_products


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
            return row_products(entries.combined(units, tilt), units.values)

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
