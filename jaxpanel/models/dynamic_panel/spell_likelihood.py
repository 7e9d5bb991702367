"""The quasi-likelihood of spells. It needs only the products of b, for each pattern."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, weighted_mean
from jaxpanel.models.dynamic_panel.initial import LARGEST_GAMMA
from jaxpanel.models.dynamic_panel.parameters import serial_mean
from jaxpanel.models.dynamic_panel.spell_information import nuisance_information
from jaxpanel.models.dynamic_panel.spell_structure import Residuals, SpellStructure
from jaxpanel.models.dynamic_panel.spell_sums import Sums, spell_sums
from jaxpanel.models.dynamic_panel.spells import Spell
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

# Beyond so many parameters times patterns times entries of b, the Hessian is too slow for a step.
LARGEST_HESSIAN = 1e5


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
    mixing, variances = own.uncorrelated()
    squares = (mixing @ between * mixing).sum(axis=1)
    return within + (squares / variances).sum() + share * (logs + jnp.log(variances).sum())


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

    def _part(self, theta: Array, pattern: Array, products: Array, changes: Array) -> Array:
        own = self.structure.residuals(theta, pattern)
        return _deviance(own, *_squares(own, products, changes), products[0, 0])

    def value(self, theta: Array, summaries: Sums) -> Array:
        """From the sums alone."""
        each, patterns = jax.vmap(partial(self._part, theta)), jnp.arange(len(summaries.products))
        return each(patterns, summaries.products, summaries.changes).sum()

    def equations(self, theta: Array, summaries: Sums) -> Array:
        """The gradient goes one pattern at a time, so that its derivative needs little memory."""

        def add(total: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return total + jax.grad(self._part)(theta, *sums), None

        sums = jnp.arange(len(summaries.products)), summaries.products, summaries.changes
        gradient, _ = jax.lax.scan(add, jnp.zeros_like(theta), sums)
        return jnp.append(gradient, self.by_products(theta, summaries))

    def curvature(self, theta: Array, summaries: Sums) -> Array:
        """The Hessian. In a long panel, its expectation but for the regressors' slopes."""
        structure = self.structure
        if structure.count * np.prod(summaries.products.shape[:2]) <= LARGEST_HESSIAN:
            return super().curvature(theta, summaries)
        slopes = np.setdiff1d(range(structure.slopes), structure.effect_positions)

        def gradient(values: Array) -> Array:
            return jax.grad(self.value)(theta.at[slopes].set(values), summaries)

        columns = jax.jacfwd(gradient)(theta[slopes])
        information = nuisance_information(structure, theta, summaries)
        return information.at[:, slopes].set(columns).at[slopes].set(columns.T)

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
    count, lengths = structure.coefficients, structure.layout.lengths
    # At any given variances, here those of an effect as large as a shock, one step is exact.
    given = structure.variances(gamma, *jnp.array([1.0, 2.0, 0.0, 2.0]))
    theta = jnp.append(jnp.zeros(count).at[0].set(gamma), given)
    _, slope, bend = SpellLikelihood(structure).expansion(theta, sums)
    theta = theta.at[1:count].set(-jnp.linalg.solve(bend[1:count, 1:count], slope[1:count]))

    own = jax.vmap(partial(structure.residuals, theta))(jnp.arange(len(lengths)))
    within, between = jax.vmap(_squares)(own, sums.products, sums.changes)
    within, between = within.sum(), between.sum(axis=0)
    noise = within / (sums.shares @ lengths - 1)
    # One period's residual has the shock's whole variance, and their mean only a part.
    between = between.at[-1, -1].add(noise * sums.shares @ (1 - 1 / lengths))
    variances = structure.variances(gamma, noise, between[0, 0], between[0, -1], between[-1, -1])
    return jnp.append(theta[:count], variances)
