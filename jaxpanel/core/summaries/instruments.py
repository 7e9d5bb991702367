"""Instrument products without the instrument matrix.

A unit's matrix Z has one row for each equation and is nearly empty. Each entry that is not zero
is one of the unit's few source values, so a table of entries describes Z for all units at once.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int, Real

from jaxpanel.core.shapes import Leaf, Theta
from jaxpanel.core.summaries.pairs import Pairs
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import View, gram, weighted_mean
from jaxpanel.runtime.arrays import added_at, barrier, namespace
from jaxpanel.runtime.trees import PyTree


class Equations(NamedTuple):
    """Each unit's data, with zeros where they are missing.

    Attributes
    ----------
    values
        The outcome and the regressors, (equations, 1 + regressors). Zero in unused equations.
    used
        One for each equation that the unit has.
    sources
        The values that serve as instruments.
    extra
        What a model needs beyond these.
    """

    values: Float[Leaf, "*units equations _variables"]
    used: Real[Leaf, "*units equations"]
    sources: Float[Leaf, "*units _sources"]
    extra: PyTree = None


class Entries(NamedTuple):
    """Entry n puts `source[n]` into `equation[n]` of the moment that row n of `moment` marks.

    `moment` is None if each entry is a moment of its own. `pairs` is set for a batch of draws.
    """

    equation: Int[Leaf, " entries"]
    source: Int[Leaf, " entries"]
    moment: Float[Leaf, "entries conditions"] | None
    pairs: Pairs | None = None

    def paired(self, covariance: Float[Leaf, "equations equations"]) -> "Entries":
        """With the pairs of entries whose equations are correlated. Z'HZ needs no others."""
        equation = np.asarray(self.equation)
        needed = np.asarray(covariance)[np.ix_(equation, equation)] != 0
        return self._replace(pairs=Pairs.where(needed))

    def collect(
        self, by_entry: Float[Array, "*batch entries"]
    ) -> Float[Array, "*batch conditions"]:
        """Add up the last axis, from entries to moments."""
        return by_entry if self.moment is None else by_entry @ self.moment

    def times(
        self, units: Equations, by_equation: Real[Array, "rows equations"]
    ) -> Float[Array, "rows entries"]:
        """Each entry's instrument times its equation's value, (rows, entries)."""
        return units.sources[:, self.source] * by_equation[:, self.equation]

    def combined(
        self, units: Equations, mixing: Float[Array, " conditions"]
    ) -> Float[Array, "rows equations"]:
        """Each unit's Z times a vector."""
        by_entry = mixing if self.moment is None else self.moment @ mixing
        table = np.zeros((units.sources.shape[1], units.used.shape[1]))
        return units.sources @ added_at(table, (self.source, self.equation), by_entry)

    def total(
        self, units: Equations, weights: Float[Array, " rows"]
    ) -> Float[Array, "conditions _variables"]:
        """The weighted sum of Z'[y X]."""
        return self.picked(_source_products(units, weights))

    def picked(
        self, products: Float[Array, "_sources equations _variables"]
    ) -> Float[Array, "conditions _variables"]:
        """Z'[y X], from the products of every source with every equation's values."""
        return self.collect(products[self.source, self.equation].T).T


def _source_products(
    units: Equations, weights: Float[Array, " rows"]
) -> Float[Array, "_sources equations _variables"]:
    return namespace(units).tensordot(barrier(units.sources.T * weights), units.values, 1)


def errors(theta: Theta, values: Float[Leaf, "*batch params+1"]) -> Float[Leaf, "*batch"]:
    """y - Xθ in each equation."""
    xp = namespace(theta, values)
    return xp.tensordot(values, xp.append(1.0, -theta), 1)


def instrument_products(
    sample: Sample | View, entries: Entries, covariance: Float[Array, "equations equations"]
) -> tuple[Float[Array, "conditions _variables"], Float[Array, "conditions conditions"]]:
    """The means of Z'[y X] and of Z'HZ, for the equations' `covariance` H."""

    def sums(units: Equations, weights: Array) -> tuple[Array, Array]:
        products = gram if entries.pairs is None else entries.pairs.sums
        return _source_products(units, weights), products(entries.times(units, units.used), weights)

    cross, square = weighted_mean(sums, sample)
    square = square if entries.pairs is None else entries.pairs.square(square)
    square *= covariance[entries.equation][:, entries.equation]
    return entries.picked(cross), entries.collect(entries.collect(square).T)
