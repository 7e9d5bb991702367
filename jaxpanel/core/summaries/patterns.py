"""The Gaussian likelihood of incomplete rows, from sums for each group and pattern of columns.

With a unit's deviation d from the mean and the precision P of its own columns, both zero elsewhere,
its deviance is d'Pd - log|P|. Units of one pattern share P, so their number, sum and squares are
all that the likelihood needs, however many they are. What follows from those sums is portable.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.shapes import Flag, Leaf, Scalar
from jaxpanel.core.solvers.fixed_point import Move, fixed_point
from jaxpanel.core.summaries.coverage import Coverage, Members, joined, outer, parted
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import gram, weighted_mean
from jaxpanel.runtime.arrays import namespace, with_derivative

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
    xp = namespace(units, centres)
    return xp.where(xp.isnan(units.values), 0.0, xp.nan_to_num(units.values) - centres[units.group])


def pattern_sums(sample: Sample, cover: Coverage) -> PatternSums:
    """One pass over the units."""
    groups, patterns, size = cover.observed.shape

    def sums(units: Members, weights: Array) -> Array:
        rows = jnp.pad(deviations(units, cover.origin), ((0, 0), (1, 0)), constant_values=1.0)
        return squares_by_cell(
            rows, units.group * patterns + units.pattern, weights, groups * patterns
        )

    return weighted_mean(sums, sample).reshape(groups, patterns, 1 + size, 1 + size)


@jax.jit
def _swept(blocks: Float[Array, "groups patterns columns columns"]) -> tuple[Array, Array]:
    """Gauss-Jordan elimination of all patterns at once is quicker than a LAPACK call for each."""
    columns = jnp.arange(blocks.shape[2])

    def eliminate(column: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, volume = state
        own = (columns == column)[:, None]
        pivot = matrix[column, column]
        row = jnp.where(own, -1.0, matrix[column])
        rest = jnp.where(own | own[:, None], 0.0, matrix)
        return rest - row[:, None] * (row / pivot), volume + jnp.log(pivot)

    # With the patterns last, each operation runs over all of them.
    matrix = blocks.reshape(-1, *blocks.shape[2:]).T
    matrix, volume = jax.lax.fori_loop(0, len(columns), eliminate, (matrix, 0 * matrix[0, 0]))
    inverse = jnp.where(jnp.isfinite(volume), -matrix, jnp.nan)
    return inverse.T.reshape(blocks.shape), volume.reshape(blocks.shape[:2])


def _inverted(blocks: Float[Array, "groups patterns columns columns"]) -> tuple[Leaf, Leaf]:
    """Their inverses and log determinants; NaN unless they are positive definite."""
    if namespace(blocks) is jnp:
        return _swept(blocks)
    try:
        roots = np.linalg.cholesky(blocks)
        white = np.linalg.inv(roots)
    except np.linalg.LinAlgError:
        roots = white = np.full(blocks.shape, np.nan)
    return white.mT @ white, 2 * np.log(roots.diagonal(axis1=2, axis2=3)).sum(axis=2)


def _halved(size: int) -> np.ndarray:
    """A covariance stands twice in its matrix, and a variance once."""
    return 1 - np.eye(size) / 2


def _as_terms(location: Leaf, spread: Leaf) -> Array:
    return joined(location, spread * _halved(location.shape[1]))


def _over_patterns(one: Array, other: Array) -> Array:
    """For each group, the sum of the outer products of two arrays (groups, patterns, ...)."""
    sums = one.reshape(*one.shape[:2], -1).mT @ other.reshape(*other.shape[:2], -1)
    return sums.reshape(len(sums), *one.shape[2:], *other.shape[2:])


class Likelihood(NamedTuple):
    """The likelihood `at` some moments.

    For each pattern: P, minus its log determinant, its share of the units, and their sums of d and
    of dd'.
    """

    mean: Float[Array, "groups columns"]
    precisions: Float[Array, "groups patterns columns columns"]
    volumes: Float[Array, "groups patterns"]
    shares: Float[Array, "groups patterns"]
    totals: Float[Array, "groups patterns columns"]
    squares: Float[Array, "groups patterns columns columns"]

    def deviance(self) -> Scalar:
        """Minus twice the mean log likelihood, without its constant."""
        return (self.precisions * self.squares).sum() + (self.shares * self.volumes).sum()

    def _scaled(self) -> tuple[Array, Array, Array]:
        """Each pattern's sums of u = Pd, of uu', and of P."""
        inverse = self.precisions
        return (
            (inverse * self.totals[:, :, None]).sum(axis=3),
            inverse @ self.squares @ inverse,
            inverse * self.shares[..., None, None],
        )

    def slopes(self) -> tuple[Array, Array]:
        """Each group's sums of u, and of uu' - P."""
        first, second, expected = self._scaled()
        return first.sum(axis=1), (second - expected).sum(axis=1)

    def score(self) -> Terms:
        """The mean of the `unit_scores`."""
        return _as_terms(*self.slopes())

    def unit_scores(self, units: Members) -> Float[Array, "rows terms"]:
        """The derivatives of each unit's log likelihood in its group's moments."""
        gaps = deviations(units, self.mean)
        if self.shares.size == 1:
            own = self.precisions[0]
            scaled = gaps @ own[0]
        else:
            own = self.precisions[units.group, units.pattern]
            scaled = (own * gaps[:, None]).sum(axis=2)
        return _as_terms(scaled, outer(scaled) - own)

    def information(self, observed: bool = False) -> Float[Array, "groups terms terms"]:
        """Minus the score's Jacobian, from dP = -P dS P; by default, its mean given the patterns.

        The patterns are added up once here. Autodiff would do so for each direction.
        """
        xp = namespace(self)
        size = self.mean.shape[1]
        low, high = np.tril_indices(size)
        first, second, expected = self._scaled()

        def both_orders(matrices: Array) -> Array:
            return (matrices[..., low, high] + matrices[..., high, low]) * _halved(size)[low, high]

        mixed = xp.zeros((len(self.mean), size, len(low)))
        middle = expected / 2
        if observed:
            mixed = both_orders(_over_patterns(self.precisions, first))
            middle = second - middle
        products = both_orders(_over_patterns(self.precisions, middle).swapaxes(2, 3))
        spread = both_orders(xp.moveaxis(products, 3, 1))
        return xp.block([[expected.sum(axis=1), mixed], [mixed.mT, spread]])


def _about(mean: Array, sums: PatternSums, cover: Coverage) -> dict[str, Array]:
    """The fields of a `Likelihood` that hold the data. They are linear in the sums."""
    shift = (mean - cover.origin)[:, None] * cover.observed
    shares = sums[..., 0, 0]
    first = sums[..., 0, 1:]
    totals = first - shares[..., None] * shift
    squares = sums[..., 1:, 1:] - totals[..., None] * shift[..., None, :]
    squares -= shift[..., None] * first[..., None, :]
    return {"shares": shares, "totals": totals, "squares": squares}


def at(terms: Terms, sums: PatternSums, cover: Coverage) -> Likelihood:
    """Invert each pattern's covariance."""
    mean, covariance = parted(terms)
    pairs = outer(cover.observed)
    blocks = namespace(terms, cover).where(pairs, covariance[:, None], np.eye(mean.shape[1]))
    inverse, volumes = _inverted(blocks)
    return Likelihood(mean, inverse * pairs, volumes, **_about(mean, sums, cover))


@jax.custom_jvp
def score(terms: Terms, sums: PatternSums, cover: Coverage) -> Terms:
    """The `Likelihood`'s, with a derivative that does not pass through the inverses."""
    return at(terms, sums, cover).score()


@score.defjvp
def _score_jvp(point: tuple[Any, ...], change: tuple[Any, ...]) -> tuple[Terms, Terms]:
    local = at(*point)
    in_sums = local._replace(**_about(local.mean, change[1], point[2])).score()
    in_terms = jnp.einsum("gab,gb->ga", local.information(observed=True), change[0])
    return local.score(), in_sums - in_terms


@with_derivative
def deviance(terms: Terms, sums: PatternSums, cover: Coverage) -> Scalar:
    """The `Likelihood`'s, whose derivative comes from the `score`."""
    return at(terms, sums, cover).deviance()


@deviance.defjvp
def _deviance_jvp(point: tuple[Any, ...], change: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
    # The deviance is linear in the sums, and their origin is held.
    local = at(*point)
    in_sums = local._replace(**_about(local.mean, change[1], point[2])).deviance()
    return local.deviance(), in_sums - 2 * (score(*point) * change[0]).sum()


def separate_moments(sums: PatternSums, cover: Coverage) -> Terms:
    """Each column's own mean and variance, and no covariances. A column that is absent has one."""
    xp = namespace(sums, cover)
    counts = (sums[..., :1, 0] * cover.observed).sum(axis=1)
    divisor = xp.where(counts > 0, counts, 1.0)
    total = sums.sum(axis=1)
    mean = total[:, 0, 1:] / divisor
    squares = total[:, 1:, 1:].diagonal(axis1=1, axis2=2) / divisor
    variances = xp.where(counts > 0, squares - mean**2, 1.0)
    return joined(cover.origin + mean, variances[:, None] * np.eye(mean.shape[1]))


def em_step(terms: Terms, sums: PatternSums, cover: Coverage) -> tuple[Terms, Terms]:
    """The move that the EM algorithm makes from these moments, and the score there."""
    covariance = parted(terms)[1]
    location, spread = at(terms, sums, cover).slopes()
    move = joined((covariance * location[:, None]).sum(axis=2), covariance @ spread @ covariance)
    shares = sums[..., 0, 0].sum(axis=1)
    return move / shares[:, None], _as_terms(location, spread)


def unrestricted(sums: PatternSums, cover: Coverage) -> tuple[Terms, Flag]:
    """The moments that maximise the likelihood, by EM, and whether it converged.

    The covariance of a pair that no unit has is arbitrary, and does not affect the likelihood.
    """
    start = separate_moments(sums, cover)
    spreads = parted(start)[1].diagonal(axis1=1, axis2=2) ** 0.5
    scale = joined(spreads, outer(spreads))

    def restore(state: Array) -> Terms:
        return start + scale * state.reshape(start.shape)

    def update(state: Array) -> Move:
        move, ascent = em_step(restore(state), sums, cover)
        step = (move / scale).ravel()
        return Move(state + step, abs(step).max(), (ascent * scale).ravel())

    state, converged = fixed_point(update, namespace(start).zeros(start.size), MAX_STEPS)
    return restore(state), converged
