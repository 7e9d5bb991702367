"""The moments Z'(y - Xβ) - S(F ⊗ I)g of equation 4, with each unit's share in the proxies F.

With time effects they are Cov(z[s], y[t] - x[t]'β) - f[t]'g[s], for each instrument z[s]. Each
period also has E(y[t] - x[t]'β) - δ[t], which gives its time effect δ and restricts nothing else.
A proxy is then Cov(v[t], w), or the plain mean of v[t].

The parameters are the slopes β, any time effects, and the loadings g. Each mean runs over the units
that have all the terms beside it (section S1.1).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from jaxpanel.core.linalg import svd
from jaxpanel.core.objectives.linear_gmm import LinearMoments, Products, Terms
from jaxpanel.core.shapes import Leaf
from jaxpanel.core.summaries.instruments import Entries, Equations, errors, instrument_products
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import View, weighted_mean
from jaxpanel.models.factor_gmm.time_effects import TimeEffects
from jaxpanel.runtime.arrays import barrier, namespace, row_products

# An instrument whose variance is a smaller share of its mean square is constant.
CONSTANT = 1e-12


class Extra(NamedTuple):
    """Which sources a unit has, and the v and w of its proxies' terms v w, NaN if missing."""

    seen: Shaped[Leaf, "*units sources"]
    variables: Float[Leaf, "*units periods proxies"]
    weights: Float[Leaf, "*units 1 proxies"]


class Centring(NamedTuple):
    """What time effects add to the layout.

    Attributes
    ----------
    doubled
        The entries, and then the same with the marks of the sources that a unit has in their place.
    moments, proxies
        One for each that is a covariance, and zero for a plain mean.
    projection
        Takes out of the proxies what a unit effect absorbs.
    """

    doubled: Entries
    moments: Float[Leaf, " conditions"]
    proxies: Float[Leaf, " _raw"]
    projection: Float[Leaf, "periods periods"]

    @classmethod
    def of(cls, entries: Entries, effects: TimeEffects, columns: list[int]) -> "Centring":
        """For the raw proxies in `columns`. The constant is the last source."""
        marks = entries.source + effects.constant + 1
        return cls(
            Entries(np.tile(entries.equation, 2), np.r_[entries.source, marks], None),
            1.0 * (entries.source != effects.constant),
            1.0 - effects.plain[columns],
            effects.basis @ effects.basis.T,
        )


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
    centring: Centring | None

    @property
    def period(self) -> Float[Array, "conditions periods"]:
        """Marks the period of each moment."""
        return 1.0 * (self.entries.equation[:, None] == np.arange(len(self.reference)))


class Proxies(NamedTuple):
    """The sample's proxies, each with a row for each period.

    Attributes
    ----------
    shares
        Those of the units that have each term.
    variables, weights, means
        What is subtracted from v and w, and the mean of the product of what remains.
    raw
        Those means, less what a unit effect absorbs.
    factors, eigenvalues
        The raw proxies or their principal components, and the sizes of those.
    """

    shares: Float[Leaf, "periods raw"]
    variables: Float[Leaf, "periods raw"]
    weights: Float[Leaf, "periods raw"]
    means: Float[Leaf, "periods raw"]
    raw: Float[Leaf, "periods raw"]
    factors: Float[Leaf, "periods proxies"]
    eigenvalues: Float[Leaf, " proxies"]


class Context(NamedTuple):
    """For each moment: the share of the units that have it, and what its covariance subtracts."""

    shares: Float[Leaf, " conditions"]
    sources: Float[Leaf, " conditions"]
    values: Float[Leaf, "conditions _variables"]
    proxies: Proxies


def _available(units: Equations, entries: Entries) -> Array:
    """Which moments each unit has, (rows, entries)."""
    return units.extra.seen[:, entries.source] * units.used[:, entries.equation]


def _proxy_parts(units: Equations) -> tuple[Array, Array, Array]:
    """Where a unit has a proxy's term; and its variable and weight there, and else zero."""
    xp = namespace(units)
    _, v, w = units.extra
    present = ~xp.isnan(v * w)
    return present, xp.where(present, v, 0.0), xp.where(present, w, 0.0)


def _with_marks(units: Equations, weights: Array) -> tuple[Equations, Array]:
    sources = namespace(units).hstack([units.sources, units.extra.seen])
    return units._replace(sources=sources), weights


def _covariances(sample: Sample, design: Layout, shares: Array) -> tuple[Array, ...]:
    """`instrument_products` about the means, and those means of the instruments and the values.

    They come from sums that are linear in the sample's weights, which a batch of draws can share.
    """
    assert design.centring is not None
    doubled, covariances, _, projection = design.centring
    count = len(shares)
    apart = namespace(shares).eye(len(projection))
    cross, square = instrument_products(View(sample, _with_marks), doubled, apart)
    sources = square.diagonal(count) / shares * covariances
    values = cross[count:] * (covariances / shares)[:, None]

    def centred(rows: Array) -> Array:
        return rows[:count] - sources[:, None] * rows[count:]

    variance = centred(centred(square).T)
    varies = variance.diagonal() > CONSTANT * square.diagonal()[:count]
    return centred(cross), variance * (varies[:, None] & varies), sources, values


@dataclass(frozen=True)
class FactorMoments(LinearMoments):
    """With `regularized`, the factors are the leading principal components of the raw proxies.

    With `identity`, that is the first weight, as in the paper's application.
    """

    regularized: bool
    identity: bool

    def _proxies(self, shares: Array, totals: list[Array], design: Layout) -> Proxies:
        """From the means of v, w and v w over all units."""
        xp = namespace(shares)
        periods, count = design.reference.shape
        v, w, vw = (total / shares for total in totals)
        covariances = 0.0 if design.centring is None else design.centring.proxies
        v = v * covariances
        w = w * covariances
        means = raw = vw - v * w
        if design.centring is not None:
            raw = design.centring.projection @ means
        if not self.regularized:
            return Proxies(shares, v, w, means, raw, raw, xp.ones(count))
        vectors, values, _ = svd(raw)
        signs = xp.sign((vectors[:, :count] * design.reference).sum(axis=0))
        factors = periods**0.5 * vectors[:, :count] * signs
        return Proxies(shares, v, w, means, raw, factors, values[:count] ** 2 / periods)

    def _on_factors(self, units: Equations, design: Layout, proxies: Proxies) -> Array:
        """Each unit's influence Ψ, (rows, periods, L): equation 13, or 28 if regularized."""
        present, v, w = _proxy_parts(units)
        terms = (v - proxies.variables) * (w - proxies.weights) - proxies.means
        psi = present * terms / proxies.shares
        if design.centring is not None:
            psi = design.centring.projection @ psi
        if not self.regularized:
            return psi
        scaled = proxies.factors / proxies.eigenvalues / len(proxies.raw)
        return psi @ (proxies.raw.T @ scaled) + proxies.raw @ (psi.mT @ scaled)

    def products(self, sample: Sample, design: Layout) -> Products:
        """The columns of the outcome and the regressors, the time effects and the loadings."""
        xp = namespace(sample)
        entries = design.entries

        def sums(units: Equations, weights: Array) -> list[Array]:
            present, v, w = _proxy_parts(units)
            terms = _available(units, entries), present, v, w, v * w
            return [xp.tensordot(weights, term, 1) for term in terms]

        shares, proxy_shares, *totals = weighted_mean(sums, sample)
        proxies = self._proxies(proxy_shares, totals, design)
        factors = xp.hstack([design.observed, proxies.factors])
        loadings = design.member * (factors[entries.equation] @ design.factor.T)

        if design.centring is None:
            cross, square = instrument_products(sample, entries, xp.eye(len(factors)))
            sources, values = xp.zeros_like(shares), xp.zeros_like(cross)
            effects = xp.zeros((len(shares), 0))
        else:
            cross, square, sources, values = _covariances(sample, design, shares)
            effects = design.period * (1 - design.centring.moments[:, None])
        return Products(
            xp.hstack([cross / shares[:, None], effects, loadings]),
            square / xp.outer(shares, shares),
            Context(shares, sources, values, proxies),
        )

    def paired(self, design: Layout) -> Layout:
        """Only the entries of one period meet."""
        apart = np.eye(len(design.reference))
        if design.centring is None:
            return design._replace(entries=design.entries.paired(apart))
        doubled = design.centring.doubled.paired(apart)
        return design._replace(centring=design.centring._replace(doubled=doubled))

    def first_step(self, products: Products) -> Array:
        """The identity, or the weight of two-stage least squares."""
        if self.identity:
            return namespace(products).eye(len(products.cross))
        return products.first_variance

    def terms(self, units: Equations, design: Layout, products: Products) -> Terms:
        """Equation 10: the mean products, plus a unit's influence on them.

        It moves a covariance by its product about both means, less that covariance. It moves the
        loadings' columns through the factors, and the time effects' columns not at all.
        """
        xp = namespace(units)
        cross, _, context = products
        entries, period, width = design.entries, design.period, units.values.shape[-1]
        marks = _available(units, entries) / context.shares
        z = marks * (units.sources[:, entries.source] - context.sources)
        covariances = cross[:, :width]
        psi = self._on_factors(units, design, context.proxies)
        proxy = design.factor[:, design.observed.shape[1] :]
        effects = cross.shape[1] - width - len(proxy)

        def moments(theta: Array) -> Array:
            slopes, loadings = theta[: width - 1], theta[width - 1 + effects :]
            u = errors(slopes, units.values)[:, entries.equation] - errors(slopes, context.values)
            by_proxy = design.member * loadings @ proxy
            through_factors = xp.tensordot(psi, period.T[:, None] * by_proxy.T, 2)
            own = z * u - marks * errors(slopes, covariances)
            return errors(theta, cross) + own - through_factors

        def tilted(tilt: Array) -> Array:
            own = row_products(z @ (tilt[:, None] * period), units.values)
            own -= z @ (tilt[:, None] * context.values) + marks @ (tilt[:, None] * covariances)
            by_loading = period.T * tilt @ design.member
            through_factors = xp.tensordot(psi, by_loading[:, None] * proxy.T, 2)
            return tilt @ cross + xp.hstack([own, xp.zeros((len(z), effects)), through_factors])

        def total(weights: Array) -> Array:
            by_period = xp.tensordot(barrier(z.T * weights), units.values, 1)
            own = (period[:, :, None] * by_period).sum(axis=1)
            own -= (weights @ z * context.values.T + weights @ marks * covariances.T).T
            through_factors = design.member * (period @ xp.tensordot(weights, psi, 1) @ proxy.T)
            moves = xp.hstack([own, xp.zeros((len(own), effects)), through_factors])
            return weights.sum() * cross + moves

        return Terms(moments, tilted, total)
