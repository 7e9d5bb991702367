"""The moments with time effects: Cov(z[s], y[t] - x[t]'β) - f[t]'g[s], for each instrument z[s].

Each period also has E(y[t] - x[t]'β) - δ[t], which gives its time effect δ and restricts nothing
else. A proxy is Cov(v[t], w), or the plain mean of v[t]. Every mean is one over the units that
have all the terms beside it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from jaxpanel.core.objectives.linear_gmm import LinearMoments, Products
from jaxpanel.core.shapes import Leaf
from jaxpanel.core.summaries.instruments import Entries, Equations, errors, instrument_products
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import View, weighted_mean
from jaxpanel.models.factor_gmm.moments import Context, FactorMoments, Layout, available
from jaxpanel.models.factor_gmm.time_effects import TimeEffects

# An instrument whose variance is a smaller share of its mean square is constant.
CONSTANT = 1e-12


class CentredExtra(NamedTuple):
    """Which sources a unit has, and its proxies' variables and weights, NaN if missing."""

    seen: Shaped[Leaf, "*units sources"]
    variables: Float[Leaf, "*units periods proxies"]
    weights: Float[Leaf, "*units 1 proxies"]


class CentredLayout(NamedTuple):
    """The layout, and what is centred in it.

    Attributes
    ----------
    doubled
        The entries, and then the same with the marks of the sources that a unit has in their place.
    moments, proxies
        One for each that is a covariance, and zero for a plain mean.
    projection
        Takes out of the proxies what a unit effect absorbs.
    """

    base: Layout
    doubled: Entries
    moments: Float[Leaf, " conditions"]
    proxies: Float[Leaf, " _raw"]
    projection: Float[Leaf, "periods periods"]

    @classmethod
    def of(cls, base: Layout, effects: TimeEffects, columns: list[int]) -> "CentredLayout":
        """For the raw proxies in `columns`. The constant is the last source."""
        equation, source = base.entries.equation, base.entries.source
        doubled = Entries(np.tile(equation, 2), np.r_[source, source + effects.constant + 1], None)
        covariances = 1.0 * (source != effects.constant), 1.0 - effects.plain[columns]
        return cls(base, doubled, *covariances, effects.basis @ effects.basis.T)


class _Means(NamedTuple):
    """What each covariance subtracts. `proxies` are the raw ones before their projection."""

    sources: Array
    values: Array
    variables: Array
    weights: Array
    proxies: Array


def _with_marks(units: Equations, weights: Array) -> tuple[Equations, Array]:
    return units._replace(sources=jnp.hstack([units.sources, units.extra.seen])), weights


def _proxy_parts(units: Equations) -> tuple[Array, Array, Array]:
    """Where a unit has a proxy's term; and its variable and weight there, and else zero."""
    v, w = units.extra.variables, units.extra.weights
    present = ~jnp.isnan(v * w)
    return present, jnp.where(present, v, 0.0), jnp.where(present, w, 0.0)


def _proxy_sums(units: Equations, weights: Array) -> tuple[Array, ...]:
    present, v, w = _proxy_parts(units)
    return tuple(jnp.tensordot(weights, term, 1) for term in (present, v, w, v * w))


@dataclass(frozen=True)
class CentredMoments(LinearMoments):
    """The parameters are the slopes, the time effects and the loadings, in that order."""

    factors: FactorMoments

    def products(self, sample: Sample, design: CentredLayout) -> Products:
        """The covariances, from sums that are linear in the sample's weights."""
        proxy_shares, *totals = weighted_mean(_proxy_sums, sample)
        v, w, vw = (total / proxy_shares for total in totals)
        v, w = v * design.proxies, w * design.proxies
        raw = design.projection @ (vw - v * w)
        loadings, proxies, eigenvalues = self.factors.loading_columns(raw, design.base)

        periods, count = jnp.eye(len(raw)), len(design.moments)
        cross, square = instrument_products(View(sample, _with_marks), design.doubled, periods)
        shares = jnp.diag(square)[count:]
        sources = jnp.diag(square, count) / shares * design.moments
        values = cross[count:] / shares[:, None] * design.moments[:, None]

        def centred(rows: Array) -> Array:
            return (rows[:count] - sources[:, None] * rows[count:]) / shares[:, None]

        variance = centred(centred(square).T)
        varies = jnp.diag(variance) * shares**2 > CONSTANT * jnp.diag(square)[:count]
        effects = periods[design.base.entries.equation] * (1 - design.moments[:, None])
        return Products(
            jnp.hstack([centred(cross), effects, loadings]),
            variance * jnp.outer(varies, varies),
            (
                Context(shares, proxy_shares, raw, proxies, eigenvalues),
                _Means(sources, values, v, w, vw - v * w),
            ),
        )

    def paired(self, design: CentredLayout) -> CentredLayout:
        """Only the entries of one period meet."""
        return design._replace(doubled=design.doubled.paired(np.eye(len(design.projection))))

    def first_step(self, products: Products) -> Array:
        """As without time effects, for the centred instruments."""
        return self.factors.first_step(products)

    def unit_moments(
        self, theta: Array, units: Equations, design: CentredLayout, products: Products
    ) -> Array:
        """A unit moves a covariance by its product about both means, less that covariance."""
        entries, size = design.base.entries, units.values.shape[-1] - 1
        context, means = products.context
        slopes, loadings = theta[:size], theta[size + len(design.projection) :]
        z = units.sources[:, entries.source] - means.sources
        u = errors(slopes, units.values)[:, entries.equation] - errors(slopes, means.values)
        own = available(units, entries) * (z * u - errors(slopes, products.cross[:, : 1 + size]))

        present, v, w = _proxy_parts(units)
        terms = (v - means.variables) * (w - means.weights) - means.proxies
        psi = design.projection @ (present * terms / context.proxy_shares)
        through_proxies = self.factors.through_proxies(psi, loadings, design.base, context)
        return errors(theta, products.cross) + own / context.shares - through_proxies
