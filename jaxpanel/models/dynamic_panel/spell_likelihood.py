"""The quasi-likelihood of spells. It needs only the products of b, for each pattern."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.linalg import jacobian_and_value
from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, weighted_mean
from jaxpanel.models.dynamic_panel.initial import LARGEST_GAMMA
from jaxpanel.models.dynamic_panel.parameters import serial_mean
from jaxpanel.models.dynamic_panel.spell_structure import Layout, Residuals, SpellStructure
from jaxpanel.models.dynamic_panel.spells import Spell
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree


class Sums(NamedTuple):
    """Each pattern's part of a mean over units: of bb', and of each period's changes' products."""

    products: Array
    changes: Array
    sample: Sample

    @property
    def shares(self) -> Array:
        """The patterns' shares of the units."""
        return self.products[:, 0, 0]


def spell_sums(layout: Layout, sample: Sample) -> Sums:
    """The summaries, which serve every model of these spells."""
    products, changes = _means(layout, sample)
    return Sums(products, changes, sample)


@program()
def _means(layout: Layout, sample: Sample) -> tuple[Array, Array]:
    def sums(spells: Spell, weights: Array) -> Array:
        patterns, vectors = jax.vmap(layout.read)(spells)
        squares = (weights[:, None] * vectors)[:, :, None] * vectors[:, None]
        return jax.ops.segment_sum(squares, patterns, len(layout.patterns))

    products = weighted_mean(sums, sample)
    return products, jnp.einsum("tja,gab,tkb->gtjk", layout.changes, products, layout.changes)


def _squares(own: Residuals, products: Array, changes: Array) -> tuple[Array, Array]:
    """From a pattern's sums: the deviations' weighted squares, and the products between units."""
    squares = jnp.einsum("tj,tjk,tk->t", own.steps, changes, own.steps)
    return _split(own, squares, own.rows @ products @ own.rows.T)


def _split(own: Residuals, squares: Array, products: Array) -> tuple[Array, Array]:
    """The same from the squares of eₜ - e₁, and the products of what the `rows` give."""
    return own.weights @ squares - own.weights.sum() * products[0, 0], products[1:, 1:]


def _deviance(own: Residuals, within: Array, between: Array, share: Array | float) -> Array:
    """That of a `share` of the units, which have these squares."""
    logs = (own.weights > 0) @ jnp.log(own.variances) + jnp.log(own.weights.sum())
    variance = own.between[0, 0]
    total = within + between[0, 0] / variance + share * (logs + jnp.log(variance))
    if len(between) == 1:
        return total
    # With random effects, what the first residual leaves of the mean is uncorrelated with it.
    rest = jnp.array([-own.between[0, 1] / variance, 1.0])
    variance = rest @ own.between @ rest
    return total + rest @ between @ rest / variance + share * jnp.log(variance)


@dataclass(frozen=True)
class SpellLikelihood(Unreduced):
    """Minus twice the mean log-likelihood, without its constant. Only its scores visit the units.

    With `serial`, the moment that tests serial correlation is a by-product.
    """

    structure: SpellStructure
    serial: bool = False

    @property
    def extended(self) -> bool:
        """Whether there is that by-product."""
        return self.serial

    def known_information(self, theta: Array) -> np.ndarray:
        """The regressors were checked for collinearity. One may well be a single unit's dummy."""
        at = np.arange(len(theta))
        return np.diag((at > 0) & (at < self.structure.coefficients)) * 1.0

    def compute(self, sample: Sample, guess: PyTree) -> tuple[Sums, Array]:
        """One pass."""
        return spell_sums(self.structure.layout, sample), jnp.asarray(True)

    def value(self, theta: Array, summaries: Sums) -> Array:
        """From the sums alone."""

        def deviance(pattern: Array, products: Array, changes: Array) -> Array:
            own = self.structure.residuals(theta, pattern)
            return _deviance(own, *_squares(own, products, changes), products[0, 0])

        patterns = np.arange(len(summaries.products))
        return jax.vmap(deviance)(patterns, summaries.products, summaries.changes).sum()

    def _unit(self, theta: Array, spell: Spell) -> tuple[Residuals, Array, Array]:
        """One unit's pattern of residuals, its eₜ - e₁, and what the `rows` give."""
        layout = self.structure.layout
        pattern, vector = layout.read(spell)
        own = self.structure.residuals(theta, pattern)
        return own, (own.steps * (layout.changes @ vector)).sum(axis=1), own.rows @ vector

    def _serial(self, theta: Array, spell: Spell) -> Array:
        """Σ dₜdₜ₋₁ + Σ dₜ²/T less its mean, where d is the unit's residuals less their mean."""
        own, changes, _ = self._unit(theta, spell)
        inside = own.weights > 0
        length = inside.sum()
        gaps = inside * (changes - inside @ changes / length)
        moment = gaps[1:] @ gaps[:-1] + gaps @ gaps / length
        return (moment - serial_mean(own.variances, length))[None]

    def by_products(self, theta: Array, summaries: Sums) -> Array:
        """The mean of that, if `serial`."""
        if not self.serial:
            return jnp.zeros(0)
        each = jax.vmap(self._serial, (None, 0))
        return weighted_mean(lambda units, weights: weights @ each(theta, units), summaries.sample)

    def on_equations(self, theta: Array, summaries: Sums) -> Scores:
        """Each unit's score and by-product, less their means."""
        mean = self.equations(theta, summaries)

        def deviance(theta: Array, spell: Spell) -> Array:
            own, changes, parts = self._unit(theta, spell)
            return _deviance(own, *_split(own, changes**2, jnp.outer(parts, parts)), 1.0)

        def terms(spell: Spell) -> Array:
            score = jax.grad(deviance)(theta, spell)
            return jnp.append(score, self._serial(theta, spell)) if self.serial else score

        return lambda index: jax.vmap(terms)(summaries.sample.chunk(index)) - mean


@program()
def complete(structure: SpellStructure, gamma: Array, sums: Sums) -> Array:
    """All parameters at the given γ, by least squares."""
    if structure.stationary:
        gamma = jnp.clip(gamma, -LARGEST_GAMMA, LARGEST_GAMMA)
    lengths = structure.layout.lengths

    def squares(others: Array) -> tuple[Array, Array]:
        ones = jnp.ones(structure.count - structure.coefficients)
        theta = jnp.concatenate([gamma[None], others, ones])
        own = jax.vmap(partial(structure.residuals, theta))(np.arange(len(lengths)))
        within, between = jax.vmap(_squares)(own, sums.products, sums.changes)
        return within.sum(), between.sum(axis=0)

    def total(others: Array) -> Array:
        within, between = squares(others)
        return within + jnp.trace(between)

    others = jnp.zeros(structure.coefficients - 1)
    bend, slope = jacobian_and_value(jax.grad(total), others)
    others = -jnp.linalg.solve(bend, slope)
    within, between = squares(others)
    noise = within / (sums.shares @ lengths - 1)
    # One period's residual has the shock's whole variance, and their mean only a part.
    between = between.at[-1, -1].add(noise * sums.shares @ (1 - 1 / lengths))
    variances = structure.variances(gamma, noise, between[0, 0], between[0, -1], between[-1, -1])
    return jnp.concatenate([gamma[None], others, variances])
