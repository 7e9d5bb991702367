"""The expected Hessian of the spells' deviance in the nuisance parameters, for long panels.

Those have hundreds of such parameters, and a derivative in each would pass over every pattern's
sums. But they move only the means or the covariance Θ of a unit's *errors*: its T shocks, and then
the lasting parts. With Q the precision that the residuals give those, the means have m'Qm and the
covariance has tr(QΘⱼQΘₖ). The two do not interact.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.models.dynamic_panel.spell_structure import Residuals, SpellStructure
from jaxpanel.models.dynamic_panel.spell_sums import Sums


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


def nuisance_information(structure: SpellStructure, theta: Array, sums: Sums) -> Array:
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
