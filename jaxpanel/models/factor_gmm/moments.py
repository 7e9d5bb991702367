"""The moments Z'(y - Xβ) - S(F ⊗ I)g of equation 4, with each unit's share in the proxies F."""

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
from jaxpanel.core.summaries.sums import weighted_mean


class Extra(NamedTuple):
    """Which sources a unit has, and its terms v w of the proxies, (periods, R), NaN if missing."""

    seen: Shaped[Leaf, "*units sources"]
    proxies: Float[Leaf, "*units periods proxies"]


class Layout(NamedTuple):
    """The instruments and the loadings.

    Attributes
    ----------
    observed
        The observed factors, (periods, n). They precede the proxies among the factors.
    reference
        The sample's proxies, (periods, L). Principal components take their signs from it.
    member, factor
        Which moments each loading enters, (moments, loadings), and its factor, (loadings, n + L).
    """

    entries: Entries
    observed: Float[Leaf, "periods observed"]
    reference: Float[Leaf, "periods proxies"]
    member: Shaped[Leaf, "conditions loadings"]
    factor: Float[Leaf, "loadings factors"]


class Context(NamedTuple):
    """The sample's means that a unit's moments need."""

    shares: Array  # of the units that have each moment
    proxy_shares: Array
    raw: Array
    proxies: Array
    eigenvalues: Array


def available(units: Equations, entries: Entries) -> Array:
    """Which moments each unit has, (rows, entries)."""
    return units.extra.seen[:, entries.source] * units.used[:, entries.equation]


@dataclass(frozen=True)
class FactorMoments(LinearMoments):
    """With `regularized`, the proxies are the leading principal components of the raw ones.

    Each mean runs over the units that have its terms (section S1.1).
    """

    regularized: bool
    identity: bool

    def loading_columns(self, raw: Array, design: Layout) -> tuple[Array, Array, Array]:
        """The loadings' columns of the Jacobian; the proxies in them, and their eigenvalues."""
        periods, count = design.reference.shape
        proxies, eigenvalues = raw, jnp.ones(count)
        if self.regularized:
            vectors, values, _ = jnp.linalg.svd(raw, full_matrices=False)
            signs = jnp.sign((vectors[:, :count] * design.reference).sum(axis=0))
            proxies = periods**0.5 * vectors[:, :count] * signs
            eigenvalues = values[:count] ** 2 / periods
        factors = jnp.hstack([design.observed, proxies])
        columns = design.member * (factors[design.entries.equation] @ design.factor.T)
        return columns, proxies, eigenvalues

    def through_proxies(
        self, psi: Array, loadings: Array, design: Layout, context: Context
    ) -> Array:
        """What a unit adds to the factors' part of the moments, if it adds `psi` to raw proxies."""
        if self.regularized:
            scaled = context.proxies / context.eigenvalues / len(context.raw)
            psi = psi @ (context.raw.T @ scaled) + context.raw @ (psi.mT @ scaled)
        by_proxy = ((design.member * loadings) @ design.factor)[:, design.observed.shape[1] :]
        return (psi[:, design.entries.equation] * by_proxy).sum(axis=2)

    def products(self, sample: Sample, design: Layout) -> Products:
        """The regressors' columns, then the loadings'."""
        entries, periods = design.entries, len(design.reference)

        def sums(units: Equations, weights: Array) -> tuple[Array, ...]:
            terms = [
                available(units, entries),
                ~jnp.isnan(units.extra.proxies),
                jnp.nan_to_num(units.extra.proxies),
            ]
            return tuple(jnp.tensordot(weights, term, 1) for term in terms)

        shares, proxy_shares, totals = weighted_mean(sums, sample)
        raw = totals / proxy_shares
        loadings, proxies, eigenvalues = self.loading_columns(raw, design)
        cross, square = instrument_products(sample, entries, jnp.eye(periods))
        return Products(
            jnp.hstack([cross / shares[:, None], loadings]),
            square / jnp.outer(shares, shares),
            Context(shares, proxy_shares, raw, proxies, eigenvalues),
        )

    def paired(self, design: Layout) -> Layout:
        """Only the entries of one period meet."""
        return design._replace(entries=design.entries.paired(np.eye(len(design.reference))))

    def first_step(self, products: Products) -> Array:
        """The identity, as in the paper's application, or the weight of two-stage least squares."""
        return jnp.eye(len(products.cross)) if self.identity else products.first_variance

    def unit_moments(
        self, theta: Array, units: Equations, design: Layout, products: Products
    ) -> Array:
        """Equation 10, with Ψ from equation 13, or from equation 28 if regularized."""
        entries, context, size = design.entries, products.context, units.values.shape[-1] - 1
        slopes, loadings = theta[:size], theta[size:]
        mean = products.cross[:, 0] - products.cross[:, 1 : 1 + size] @ slopes
        own = entries.times(units, errors(slopes, units.values)) - available(units, entries) * mean

        psi = jnp.nan_to_num(units.extra.proxies - context.raw) / context.proxy_shares
        through_proxies = self.through_proxies(psi, loadings, design, context)
        return (
            mean - products.cross[:, 1 + size :] @ loadings + own / context.shares - through_proxies
        )
