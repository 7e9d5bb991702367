"""The moments E[Z'(y - Xθ)] = 0, and the sums behind the tests of serial correlation."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxpanel.core.objectives.linear_gmm import LinearGmm, LinearMoments, Products, Steps, projector
from jaxpanel.core.shapes import Leaf
from jaxpanel.core.summaries.instruments import Entries, Equations, errors, instrument_products
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import second_moment, weighted_mean
from jaxpanel.runtime.programs import program

AR_ORDERS = (1, 2)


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

    def unit_moments(
        self, theta: Array, units: Equations, design: Layout, products: Products
    ) -> Array:
        """Z'(y - Xθ)."""
        return design.entries.collect(design.entries.times(units, errors(theta, units.values)))

    def tilted(
        self,
        theta: Array,
        units: Equations,
        design: Layout,
        products: Products,
        tilt: Array,
        weights: Array,
    ) -> Array:
        """With g = Z'u, it is Z'u times u'Z `tilt`, which needs no row of moments for each unit."""
        residuals = errors(theta, units.values)
        along = (residuals * design.entries.combined(units, tilt)) @ jnp.ones(residuals.shape[1])
        return design.entries.total(units, residuals * (weights * along)[:, None])

    def dispersion(self, theta: Array, sample: Sample) -> Array:
        """σ², from the transformed equations. With it, N times the first criterion is Sargan's."""

        def sums(units: Equations, weights: Array) -> tuple[Array, Array]:
            squares = errors(theta, units.values[:, : self.periods]) ** 2
            return weights @ squares.sum(axis=1), weights @ units.used[:, : self.periods].sum(
                axis=1
            )

        squares, count = weighted_mean(sums, sample)
        return squares / count / self.inflation


@program(static=2)
def serial_sums(
    gmm: LinearGmm, periods: int, theta: Array, summaries: Steps
) -> tuple[Array, Array, Array]:
    """For each order, with d a unit's sum of products of differenced residuals that far apart:

    the mean of d; the mean of the regressors times the lagged residuals; and the second moment of
    d beside each unit's influence on the estimate.
    """
    sample, moments = summaries.sample, gmm.scores(theta, summaries)
    mapping = projector(gmm.weight(summaries), summaries.products.cross)[0]

    def lagged_products(units: Equations) -> Array:
        changes = units.values[:, :periods] if units.extra is None else units.extra
        residuals = errors(theta, changes)[:, :, None]
        both = jnp.concatenate([residuals, changes[:, :, 1:]], axis=2)
        return jnp.stack(
            [(both[:, lag:] * residuals[:, :-lag]).sum(axis=1) for lag in AR_ORDERS], axis=1
        )

    def scores(index: Array) -> Array:
        return jnp.hstack(
            [lagged_products(sample.chunk(index))[:, :, 0], moments(index) @ mapping.T]
        )

    means = weighted_mean(
        lambda units, weights: jnp.tensordot(weights, lagged_products(units), 1), sample
    )
    return means[:, 0], means[:, 1:], second_moment(scores, sample)
