"""The Gaussian likelihood of incomplete rows, from sums for each group and pattern of columns.

With a unit's deviation d from the mean and the precision P of its own columns, both zero elsewhere,
its deviance is d'Pd - log|P|. Units of one pattern share P, so their number, sum and squares are
all that the likelihood needs, however many they are.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int

from jaxpanel.core.linalg import diagonal, restrict, whitener
from jaxpanel.core.shapes import Flag, Scalar
from jaxpanel.core.solvers.fixed_point import Move, fixed_point
from jaxpanel.core.summaries.coverage import Coverage, Members, joined, outer, parted
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import gram, weighted_mean
from jaxpanel.runtime.lapack import each_matrix

MAX_STEPS = 5000
# Up to so many cells, a matrix product adds the units up faster than a scatter does.
FEW_CELLS = 64

Terms = Float[Array, "groups terms"]
# The means over all units of [1, d][1, d]' within each pattern, for deviations from the origin.
PatternSums = Float[Array, "groups patterns _ _"]


def squares_by_cell(
    rows: Float[Array, "rows size"], cell: Int[Array, " rows"], weights: Array, cells: int
) -> Float[Array, "_cells size size"]:
    """The weighted sums of the rows' outer products."""
    if cells == 1:
        return gram(rows, weights)[None]
    if cells <= FEW_CELLS:
        return jnp.tensordot((cell == jnp.arange(cells)[:, None]) * weights, outer(rows), 1)
    return jax.ops.segment_sum(outer(rows) * weights[:, None, None], cell, cells)


def deviations(units: Members, centres: Float[Array, "groups columns"]) -> Array:
    """From the centre of each unit's group, with zero where a value is missing."""
    return jnp.where(
        jnp.isnan(units.values), 0.0, jnp.nan_to_num(units.values) - centres[units.group]
    )


def pattern_sums(sample: Sample, cover: Coverage) -> PatternSums:
    """One pass over the units."""
    groups, patterns, size = cover.observed.shape

    def sums(units: Members, weights: Array) -> Array:
        rows = jnp.pad(deviations(units, cover.origin), ((0, 0), (1, 0)), constant_values=1.0)
        return squares_by_cell(
            rows, units.group * patterns + units.pattern, weights, groups * patterns
        )

    return weighted_mean(sums, sample).reshape(groups, patterns, 1 + size, 1 + size)


def _whiteners(covariances: Array, observed: Bool[Array, "groups patterns columns"]) -> Array:
    """For each pattern's columns, with the identity in the others."""
    blocks = jax.vmap(jax.vmap(restrict, (None, 0)))(covariances, observed)
    return each_matrix(whitener, blocks.reshape(-1, *blocks.shape[2:])).reshape(blocks.shape)


def precisions(terms: Terms, cover: Coverage) -> Float[Array, "groups patterns columns columns"]:
    """P."""
    white = _whiteners(parted(terms)[1], cover.observed)
    return white.mT @ white * outer(cover.observed)


def _about(mean: Array, sums: PatternSums, cover: Coverage) -> tuple[Array, Array, Array]:
    """Each pattern's share, and its sums of d and of dd'."""
    shift = (mean - cover.origin)[:, None] * cover.observed
    shares, first = sums[..., 0, 0], sums[..., 0, 1:]
    totals = first - shares[..., None] * shift
    squares = sums[..., 1:, 1:] - totals[..., None] * shift[..., None, :]
    return shares, totals, squares - shift[..., None] * first[..., None, :]


def deviance(terms: Terms, sums: PatternSums, cover: Coverage) -> Scalar:
    """Minus twice the mean log likelihood, without its constant."""
    mean, covariance = parted(terms)
    shares, _, squares = _about(mean, sums, cover)
    white = _whiteners(covariance, cover.observed)
    volumes = jnp.log(jax.vmap(jax.vmap(diagonal))(white)).sum(axis=2)
    return (white @ squares * white).sum() - 2 * (shares * volumes).sum()


def _halved(size: int) -> np.ndarray:
    """A covariance stands twice in its matrix, and a variance once."""
    return 1 - np.eye(size) / 2


def _slopes(
    terms: Terms, sums: PatternSums, cover: Coverage, inverse: Array | None = None
) -> tuple[Array, Array]:
    """Each group's sums of u = Pd, and of uu' - P."""
    shares, totals, squares = _about(parted(terms)[0], sums, cover)
    inverse = precisions(terms, cover) if inverse is None else inverse
    spread = jnp.einsum("gcab,gcbd->gad", inverse, squares @ inverse)
    return (inverse * totals[:, :, None]).sum(axis=(1, 3)), spread - _mixed(shares, inverse)


def _mixed(shares: Array, matrices: Array) -> Float[Array, "groups columns columns"]:
    return jnp.einsum("gc,gcab->gab", shares, matrices)


def _as_terms(location: Array, spread: Array) -> Terms:
    return joined(location, spread * _halved(location.shape[1]))


@jax.custom_jvp
def score(terms: Terms, sums: PatternSums, cover: Coverage) -> Terms:
    """The mean of `unit_scores`."""
    return _as_terms(*_slopes(terms, sums, cover))


@score.defjvp
def _score_jvp(point: tuple[Any, ...], change: tuple[Any, ...]) -> tuple[Terms, Terms]:
    """From dP = -P dS P. The patterns are added up once, and not for each direction."""
    (terms, sums, cover), (d_mean, d_covariance) = point, parted(change[0])
    inverse, (shares, totals, squares) = (
        precisions(terms, cover),
        _about(parted(terms)[0], sums, cover),
    )
    middle = inverse @ squares @ inverse - shares[..., None, None] * inverse / 2
    third = jnp.einsum("gcab,gcd->gabd", inverse, (inverse * totals[:, :, None]).sum(axis=3))
    fourth = jnp.einsum("gcab,gcde->gadbe", inverse, middle)
    location = jnp.einsum("gab,gb->ga", _mixed(shares, inverse), d_mean)
    location += jnp.einsum("gabd,gbd->ga", third, d_covariance)
    half = jnp.einsum("gadbe,gbe->gad", fourth, d_covariance)
    half += jnp.einsum("gabd,gb->gad", third, d_mean)
    # The score is linear in the sums, and their origin is held.
    value, moved = (_as_terms(*_slopes(terms, each, cover, inverse)) for each in (sums, change[1]))
    return value, moved - _as_terms(location, half + half.mT)


def _swept(covariances: Array, observed: Array) -> tuple[Array, Array]:
    """`precisions`, and minus their log determinants; NaN unless they are positive definite.

    Gauss-Jordan elimination of all patterns at once is quicker than a LAPACK call for each.
    """
    pairs, columns = outer(observed), jnp.arange(observed.shape[2])
    blocks = jnp.where(pairs, covariances[:, None], np.eye(len(columns)))

    def eliminate(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (matrix, volume), own = state, (columns == at)[:, None]
        pivot = matrix[at, at]
        row, rest = jnp.where(own, -1.0, matrix[at]), jnp.where(own | own[:, None], 0.0, matrix)
        return rest - row[:, None] * (row / pivot), volume + jnp.log(pivot)

    # With the patterns last, each operation runs over all of them.
    matrix = blocks.reshape(-1, *blocks.shape[2:]).T
    matrix, volume = jax.lax.fori_loop(0, len(columns), eliminate, (matrix, 0 * matrix[0, 0]))
    return -matrix.T.reshape(blocks.shape) * pairs, volume.reshape(blocks.shape[:2])


def expansion(
    terms: Terms, sums: PatternSums, cover: Coverage
) -> tuple[Scalar, Terms, Float[Array, "groups terms terms"]]:
    """The `deviance`, the `score` and the `information`, from one inverse of each pattern."""
    mean, covariance = parted(terms)
    (shares, _, squares), (inverse, volumes) = (
        _about(mean, sums, cover),
        _swept(covariance, cover.observed),
    )
    value = (inverse * squares).sum() + (shares * volumes).sum()
    slopes = _as_terms(*_slopes(terms, sums, cover, inverse))
    return value, slopes, information(terms, sums, cover, inverse)


def unit_scores(units: Members, terms: Terms, inverse: Array) -> Float[Array, "rows terms"]:
    """The derivatives of each unit's log likelihood in its group's moments, given `precisions`."""
    gaps = deviations(units, parted(terms)[0])
    if inverse.shape[:2] == (1, 1):
        own, scaled = inverse[0], gaps @ inverse[0, 0]
    else:
        own = inverse[units.group, units.pattern]
        scaled = (own * gaps[:, None]).sum(axis=2)
    return joined(scaled, (outer(scaled) - own) * _halved(gaps.shape[1]))


def normal_products(
    matrices: Float[Array, "count columns columns"], shares: Float[Array, " count"]
) -> Float[Array, "terms terms"]:
    """For one covariance, the variance of a normal unit's values and products; or a mix of such."""
    low, high = np.tril_indices(matrices.shape[1])
    if len(matrices) == 1:
        one, other = shares * matrices[0, low], matrices[0, high]
        second = one[:, low] * other[:, high] + one[:, high] * other[:, low]
    else:
        products = jnp.einsum("c,cjl,ckm->jklm", shares, matrices, matrices)[low, high]
        second = products[:, low, high] + products[:, high, low]
    return block_diag(jnp.tensordot(shares, matrices, 1), second)


def information(
    terms: Terms, sums: PatternSums, cover: Coverage, inverse: Array | None = None
) -> Float[Array, "groups terms terms"]:
    """Fisher's information on each group's moments, given the patterns."""
    size = cover.origin.shape[1]
    factors = outer(joined(np.ones(size), _halved(size)))
    inverse = precisions(terms, cover) if inverse is None else inverse
    return jax.vmap(normal_products)(inverse, sums[..., 0, 0]) * factors


def separate_moments(sums: PatternSums, cover: Coverage) -> Terms:
    """Each column's own mean and variance, and no covariances. A column that is absent has one."""
    counts = (sums[..., :1, 0] * cover.observed).sum(axis=1)
    total = sums.sum(axis=1)
    mean = total[:, 0, 1:] / jnp.where(counts > 0, counts, 1.0)
    squares = jax.vmap(diagonal)(total[:, 1:, 1:]) / jnp.where(counts > 0, counts, 1.0)
    variances = jnp.where(counts > 0, squares - mean**2, 1.0)
    return joined(cover.origin + mean, jax.vmap(jnp.diag)(variances))


def unrestricted(sums: PatternSums, cover: Coverage) -> tuple[Terms, Flag]:
    """The moments that maximise the likelihood, by EM, and whether it converged.

    The covariance of a pair that no unit has is arbitrary, and does not affect the likelihood.
    """
    start = separate_moments(sums, cover)
    spreads = jnp.sqrt(jax.vmap(diagonal)(parted(start)[1]))
    scale, shares = joined(spreads, outer(spreads)), sums[..., 0, 0].sum(axis=1)

    def restore(state: Array) -> Terms:
        return start + scale * state.reshape(start.shape)

    def update(state: Array) -> Move:
        terms = restore(state)
        covariance, (location, spread) = parted(terms)[1], _slopes(terms, sums, cover)
        step = joined(
            jnp.einsum("gab,gb->ga", covariance, location), covariance @ spread @ covariance
        )
        step = (step / shares[:, None] / scale).ravel()
        ascent = _as_terms(location, spread) * scale
        return Move(state + step, jnp.abs(step).max(), ascent.ravel())

    state, converged = fixed_point(update, jnp.zeros(start.size), MAX_STEPS)
    return restore(state), converged
