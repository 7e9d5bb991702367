"""The quasi-likelihood of spells. It needs only the products of b, for each pattern.

A long panel has hundreds of nuisance parameters, and a second derivative in each would pass over
every pattern's sums. So the solver takes their expected Hessian. They move only the means or the
covariance Θ of a unit's *errors*: its T shocks, and then the lasting parts. With Q the precision
that the residuals give those, the means have m'Qm and the covariance has tr(QΘⱼQΘₖ). The two do not
interact.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.linalg import jacobian_and_value, solve
from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.solvers.expansion import expansions, point_at
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, weighted_mean
from jaxpanel.models.dynamic_panel.spell_structure import Residuals, SpellStructure
from jaxpanel.models.dynamic_panel.spells import Spell, Sums, spell_sums
from jaxpanel.models.dynamic_panel.variants import serial_mean
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.batching import Each, batched
from jaxpanel.runtime.programs import fetched, inside_trace, program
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


def _unit(structure: SpellStructure, theta: Array, spell: Spell) -> tuple[Residuals, Array, Array]:
    """One unit's pattern of residuals, its eₜ - e₁, and what the `rows` give."""
    layout = structure.layout
    pattern, vector = layout.read(spell)
    own = structure.residuals(theta, pattern)
    return own, (own.steps * (layout.changes @ vector)).sum(axis=1), own.rows @ vector


@program()
def _scores(structure: SpellStructure, theta: Array, spells: Spell) -> Array:
    def deviance(theta: Array, spell: Spell) -> Array:
        own, changes, parts = _unit(structure, theta, spell)
        return _deviance(own, *_split(own, changes**2, jnp.outer(parts, parts)), 1.0)

    return jax.vmap(jax.grad(deviance), (None, 0))(theta, spells)


@program()
def _serial_terms(structure: SpellStructure, theta: Array, spells: Spell) -> Array:
    """Σ dₜdₜ₋₁ + Σ dₜ²/T less its mean, where d is a unit's residuals less their mean."""

    def term(spell: Spell) -> Array:
        own, changes, _ = _unit(structure, theta, spell)
        inside = own.weights > 0
        length = inside.sum()
        gaps = inside * (changes - inside @ changes / length)
        moment = gaps[1:] @ gaps[:-1] + gaps @ gaps / length
        return moment - serial_mean(own.variances, length)

    return jax.vmap(term)(spells)


def _serial_moment(structure: SpellStructure, theta: Array, sample: Sample) -> Array:
    def total(spells: Spell, weights: Array) -> Array:
        return weights @ _serial_terms(structure, theta, spells)

    return weighted_mean(total, sample)


@program()
def _serial_slopes(structure: SpellStructure, theta: Array, sample: Sample) -> tuple[Array, Array]:
    return jax.value_and_grad(_serial_moment, 1)(structure, theta, sample)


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

    @property
    def _long(self) -> bool:
        layout = self.structure.layout
        return self.structure.count * len(layout.patterns) * layout.size > LARGEST_HESSIAN

    @property
    def portable(self) -> bool:
        """Inference can take the Hessian from the solver's program, if that has it."""
        return not self._long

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

    def expansion(self, theta: Array, summaries: Sums) -> tuple[Array, Array, Array]:
        """In one pass, which compiles faster."""
        if self._long:
            return super().expansion(theta, summaries)

        def gradient(at: Array) -> tuple[Array, tuple[Array, Array]]:
            both = jax.value_and_grad(self.value)(at, summaries)
            return both[1], both

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(theta)
        return value, slope, hessian

    def curvature(self, theta: Array, summaries: Sums) -> Array:
        """For a long panel: the expected Hessian, except in the regressors' slopes."""
        structure = self.structure
        slopes = np.setdiff1d(range(structure.slopes), structure.effect_positions)

        def gradient(values: Array) -> Array:
            return jax.grad(self.value)(theta.at[slopes].set(values), summaries)

        columns = jax.jacfwd(gradient)(theta[slopes])
        information = _nuisance_information(structure, theta, summaries)
        return information.at[:, slopes].set(columns).at[slopes].set(columns.T)

    def by_products(self, theta: Array, summaries: Sums) -> Array:
        """The moment of serial correlation, if `serial`."""
        if not self.serial:
            return theta[:0]
        return _serial_moment(self.structure, theta, summaries.sample)[None]

    def linearised_equations(self, theta: Array, summaries: Sums) -> tuple[Any, Any, Scores, None]:
        """A unit's influence is its score and its by-product, less their means."""
        structure, sample = self.structure, summaries.sample
        xp = namespace(theta)
        if inside_trace():
            slopes, values = jacobian_and_value(self.equations, theta, summaries)
        else:
            _, _, values, slopes, _ = point_at(SpellLikelihood(structure), theta, summaries)
            if self.serial:
                moment, moves = fetched(_serial_slopes(structure, theta, sample))
                values = xp.append(values, moment)
                slopes = xp.vstack([slopes, moves])

        def influences(index: Array) -> Array:
            terms = [_scores, _serial_terms] if self.serial else [_scores]
            columns = [fetched(each(structure, theta, sample.chunk(index))) for each in terms]
            return xp.column_stack(columns) - values

        return values, slopes, influences, None


def _precision(own: Residuals) -> Array:
    """Q, from the deviations and from the part between units."""
    parts, shares = len(own.lasting), own.weights / own.weights.sum()
    within = jnp.diag(own.weights) - jnp.outer(own.weights, shares)
    mixing, variances = own.uncorrelated()
    loadings = mixing @ jnp.hstack([jnp.outer(np.eye(parts)[-1], shares), np.eye(parts)])
    return jnp.pad(within, (0, parts)) + loadings.T / variances @ loadings


def _of_means(structure: SpellStructure, precisions: Array, sums: Sums) -> Array:
    """In the time effects and the projections."""
    layout, first = structure.layout, structure.layout.longest
    dates = layout.starts[:, None] + np.arange(1, layout.longest + 1)
    dummies = (layout.constant + 1 + dates)[:, :, None] == jnp.array(structure.effects, int)
    moves = jnp.pad(dummies * 1.0, ((0, 0), (0, 2 - structure.fixed), (0, 0)))
    if structure.fixed:
        # The cumulated u are measured from period 1.
        moves = moves.at[:, first].set(-moves[:, 0])
    weighted = precisions @ moves
    effects = jnp.einsum("g,gtj,gtk->jk", sums.shares, moves, weighted)

    # A projection moves the first lasting part, in the patterns of its pool.
    owners, places = structure.owners, structure.places
    members = np.equal.outer(range(len(structure.pools.reach)), structure.pools.projection)
    rows, applies = structure.candidates[places], structure.applies
    precision, means = precisions[:, first, first], applies * (sums.sources[:, 0] @ rows.T)
    cross = weighted[:, first].T @ means
    pooled = jnp.tensordot(members * precision, sums.sources, 1)
    own = jnp.einsum("ja,jab->jb", rows, pooled[owners]) @ rows.T * (owners[:, None] == owners)
    # A start's constant acts in fewer patterns than its pool has.
    constants = (applies.T * precision) @ means
    constant = places < structure.constants
    own = jnp.where(constant[:, None], constants, jnp.where(constant, constants.T, own))
    return 2 * jnp.block([[effects, cross], [cross.T, own]])


def _of_covariance(
    structure: SpellStructure, theta: Array, precisions: Array, shares: Array
) -> Array:
    """In the variances and the shapes."""
    periods, parts = structure.layout.longest, 2 - structure.fixed

    def entries(variances: Array, pattern: Array) -> Array:
        own = structure.residuals(jnp.append(theta[: structure.coefficients], variances), pattern)
        return jnp.append(own.variances, own.lasting)

    each = jax.vmap(jax.jacfwd(entries), (None, 0))
    slopes = each(theta[structure.coefficients :], np.arange(len(shares)))
    # The row and the column of each of those entries in Θ.
    rows, columns = (np.append(range(periods), periods + at) for at in np.indices((parts, parts)))
    pairs = precisions[:, rows][:, :, columns] * precisions[:, columns][:, :, rows]
    return jnp.einsum("g,gaj,gak->jk", shares, slopes, pairs @ slopes)


def _nuisance_information(structure: SpellStructure, theta: Array, sums: Sums) -> Array:
    """Over all parameters, with zeros for the regressors' slopes."""
    own = jax.vmap(partial(structure.residuals, theta))(jnp.arange(len(sums.shares)))
    precisions = jax.vmap(_precision)(own)
    effects = structure.effect_positions
    means = np.append(effects, range(structure.slopes, structure.coefficients)).astype(int)
    variances = slice(structure.coefficients, None)
    information = jnp.zeros((structure.count, structure.count))
    information = information.at[np.ix_(means, means)].set(_of_means(structure, precisions, sums))
    return information.at[variances, variances].set(
        _of_covariance(structure, theta, precisions, sums.shares)
    )


@program()
def _total_squares(structure: SpellStructure, theta: Array, sums: Sums) -> tuple[Array, Array]:
    own = jax.vmap(partial(structure.residuals, theta))(np.arange(len(sums.products)))
    within, between = jax.vmap(_squares)(own, sums.products, sums.changes)
    return within.sum(), between.sum(axis=0)


def spell_starts(structure: SpellStructure, gammas: np.ndarray, sums: Sums) -> np.ndarray:
    """All parameters at each γ, by least squares."""
    count, lengths = structure.coefficients, structure.layout.lengths
    thetas = np.zeros((len(gammas), structure.count))
    thetas[:, 0] = structure.start(gammas)
    # At any given variances, here those of an effect as large as a shock, one step is exact.
    for theta in thetas:
        theta[count:] = structure.variances(theta[0], *np.array([1.0, 2.0, 0.0, 2.0]))
    points = expansions(SpellLikelihood(structure), sums, structure.count)(thetas)
    for theta, slope, bend in zip(thetas, points.gradient, points.curvature, strict=True):
        theta[1:count] = -solve(bend[1:count, 1:count], slope[1:count])

    squares = batched(_total_squares, structure, Each(thetas), sums)
    for theta, within, between in zip(thetas, *squares, strict=True):
        noise = within / (sums.shares @ lengths - 1)
        # One period's residual has the shock's whole variance, and their mean only a part.
        rest = np.zeros_like(between)
        rest[-1, -1] = noise * sums.shares @ (1 - 1 / lengths)
        between = between + rest
        first, cross, later = between[0, 0], between[0, -1], between[-1, -1]
        theta[count:] = structure.variances(theta[0], noise, first, cross, later)
    return thetas
