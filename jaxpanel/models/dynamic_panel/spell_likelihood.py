"""The quasi-likelihood of spells.

It needs only the products of their deviations, and for each length T those of b.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, weighted_mean
from jaxpanel.models.dynamic_panel.initial import LARGEST_GAMMA
from jaxpanel.models.dynamic_panel.spell_structure import Layout, SpellStructure
from jaxpanel.models.dynamic_panel.spells import Spell
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

# So small a weight on the part between units leaves the within estimator, and identifies the rest.
NEARLY_WITHIN = 1e-4


class Sums(NamedTuple):
    """Means over units: of the deviations' products; and for each T, of bb' and of one."""

    within: Array
    between: Array
    shares: Array
    sample: Sample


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

    def _deviance(
        self, theta: Array, within: Array, squares: Array, shares: Array, sizes: Array
    ) -> Array:
        """From the deviations' sum of squares, and for each T the squared parts between units."""
        variances, noise = self.structure.between(theta)[1], theta[self.structure.coefficients]
        variances -= jnp.outer(1 - 1 / sizes, np.eye(len(variances))[-1])
        variances = jnp.where(shares[:, None] > 0, variances, 1.0)
        logs = (
            (sizes - 1) * jnp.log(noise) + jnp.log(sizes) + jnp.log(noise * variances).sum(axis=1)
        )
        return shares @ logs + (within + (squares / variances).sum()) / noise

    def value(self, theta: Array, summaries: Sums) -> Array:
        """From the sums alone."""
        within, rows = self.structure.within(theta), self.structure.between(theta)[0]
        squares = (summaries.between @ rows.T * rows.T).sum(axis=1)
        spread, sizes = within @ summaries.within @ within, self.structure.layout.sizes
        return self._deviance(theta, spread, squares, summaries.shares, sizes * 1.0)

    def _serial(self, theta: Array, spell: Spell) -> Array:
        """Σ dₜdₜ₋₁ + Σ dₜ²/T, where d is the unit's residuals in levels less their mean."""
        own = self.structure.layout.split(spell)[0] @ self.structure.within(theta)
        return (own[1:] @ own[:-1] + own @ own / spell.length)[None]

    def by_products(self, theta: Array, summaries: Sums) -> Array:
        """The mean of that, if `serial`."""
        if not self.serial:
            return jnp.zeros(0)
        each = jax.vmap(self._serial, (None, 0))
        return weighted_mean(lambda units, weights: weights @ each(theta, units), summaries.sample)

    def on_equations(self, theta: Array, summaries: Sums) -> Scores:
        """Each unit's score and by-product, less their means."""
        structure, mean = self.structure, self.equations(theta, summaries)

        def deviance(theta: Array, spell: Spell) -> Array:
            deviations, between = structure.layout.split(spell)
            within, parts = (
                deviations @ structure.within(theta),
                structure.between(theta)[0] @ between,
            )
            size = spell.length[None] * 1.0
            return self._deviance(theta, within @ within, parts[None] ** 2, jnp.ones(1), size)

        def terms(spell: Spell) -> Array:
            score = jax.grad(deviance)(theta, spell)
            return jnp.append(score, self._serial(theta, spell)) if self.serial else score

        return lambda index: jax.vmap(terms)(summaries.sample.chunk(index)) - mean


def spell_sums(layout: Layout, sample: Sample) -> Sums:
    """The summaries, which serve every model of these spells."""
    within, between, shares = _means(layout, sample)
    return Sums(within, between, shares, sample)


@program()
def _means(layout: Layout, sample: Sample) -> tuple[Array, Array, Array]:
    def sums(spells: Spell, weights: Array) -> tuple[Array, Array, Array]:
        deviations, between = jax.vmap(layout.split)(spells)
        shares = (spells.length[:, None] == layout.sizes) * weights[:, None]
        return (
            jnp.tensordot(deviations * weights[:, None, None], deviations, ([0, 1], [0, 1])),
            jnp.tensordot(shares[:, :, None] * between[:, None], between, (0, 0)),
            shares.sum(axis=0),
        )

    return weighted_mean(sums, sample)


def _least_squares(
    structure: SpellStructure, gamma: Array, sums: Sums, held: int, weight: float
) -> Array:
    """The coefficients from γ and zeros, of which the first `held` stay."""

    def squares(theta: Array) -> Array:
        within, rows = structure.within(theta), structure.rows(theta)
        return (
            within @ sums.within @ within + weight * (rows @ sums.between.sum(axis=0) * rows).sum()
        )

    theta = jnp.zeros(structure.coefficients).at[0].set(gamma)
    within, rows = jax.jacfwd(structure.within)(theta), jax.jacfwd(structure.rows)(theta)
    between = jnp.einsum("taj,ab,tbk->jk", rows, sums.between.sum(axis=0), rows)
    bend = (within.T @ sums.within @ within + weight * between)[held:, held:]
    return theta.at[held:].add(-jnp.linalg.solve(bend, jax.grad(squares)(theta)[held:] / 2))


@program()
def complete(structure: SpellStructure, gamma: Array, sums: Sums) -> Array:
    """All parameters at the given γ; if that is NaN, at the bias-corrected within estimate."""
    sizes = structure.layout.sizes
    biased = _least_squares(structure, jnp.zeros(()), sums, 0, NEARLY_WITHIN)[0]
    gamma = jnp.where(jnp.isnan(gamma), biased + (1 + biased) / (sums.shares @ sizes), gamma)
    if structure.stationary:
        gamma = jnp.clip(gamma, -LARGEST_GAMMA, LARGEST_GAMMA)
    theta = _least_squares(structure, gamma, sums, 1, 1.0)
    within, rows = structure.within(theta), structure.rows(theta)
    noise = within @ sums.within @ within / (sums.shares @ sizes - 1)
    square = rows @ sums.between.sum(axis=0) @ rows.T
    square = square.at[-1, -1].add(noise * sums.shares @ (1 - 1 / sizes))
    variances = structure.variances(gamma, noise, square[0, 0], square[0, -1], square[-1, -1])
    return jnp.append(theta, variances)
