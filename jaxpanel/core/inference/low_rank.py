"""The variance of the influences through complete moments, at less cost for each unit.

A unit with the deviation d moves an equation by m'd + d'Sd, less the mean of that. Most parameters
of a structure touch only a few directions of the data, so that their S has a low rank. Its
eigenvectors then need fewer products than the pairs of columns do. The ranks decide the shapes of
the program, so they are found on the host, and only for a sample that repays it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import optimization_barrier as barrier
from jaxtyping import Float

from jaxpanel.core.shapes import Leaf
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.core.summaries.sample import Sample, bucket
from jaxpanel.core.summaries.sums import gram, squares_over_parts

# The products of so many units stay in a core's own cache.
PIECE_ROWS = 128
# An eigenvalue that is a smaller share of its equation's largest is rounding error.
ROUNDING = 1e-13


class _Forms(NamedTuple):
    """Equations of one rank: each is the sum of `values` times the squares of `vectors` @ d."""

    vectors: Float[Leaf, "rank equations columns"]
    values: Float[Leaf, "rank equations"]


def _sums(
    mean: Float[Array, " columns"],
    linear: Float[Array, "outputs columns"],
    centres: Float[Array, " outputs"],
    groups: list[_Forms],
    rows: Float[Array, "rows columns"],
    weights: Float[Array, " rows"],
) -> Float[Array, "outputs outputs"]:
    def squares(forms: _Forms, deviations: Array) -> Array:
        # Written out, the sum is one loop over the units. XLA reduces a first axis slowly.
        pairs = zip(forms.values, jnp.tensordot(forms.vectors, deviations, 1), strict=True)
        return barrier(sum(value[:, None] * along**2 for value, along in pairs))

    def add(total: Array, piece: tuple[Array, Array]) -> tuple[Array, None]:
        deviations = barrier((piece[0] - mean).T)
        scores = jnp.vstack([squares(forms, deviations) for forms in groups]) + linear @ deviations
        return total + gram(scores.T - centres, piece[1]), None

    pieces = rows.reshape(-1, PIECE_ROWS, len(mean)), weights.reshape(-1, PIECE_ROWS)
    return jax.lax.scan(add, jnp.zeros((len(linear), len(linear))), pieces)[0]


def _root(covariance: Float[np.ndarray, "columns columns"]) -> Float[np.ndarray, "columns columns"]:
    """A regular root of nearly this matrix, which may be singular in a bootstrap draw."""
    variances = np.diag(covariance)
    return np.linalg.cholesky(covariance + np.diag(np.where(variances > 0, 1e-10 * variances, 1.0)))


def influence_variance(
    sensitivity: Float[np.ndarray, "outputs _ columns"], parts: list[Sample], moments: Moments
) -> Float[np.ndarray, "outputs outputs"]:
    """That of `CompleteMoments`, from the `parts` of a sample of independent units."""
    if not np.isfinite(sensitivity).all():
        return np.full((len(sensitivity), len(sensitivity)), np.nan)
    # In coordinates with unit covariance, an eigenvalue is the size of its share in the influence.
    covariance, forms = np.asarray(moments.covariance), sensitivity[:, 1:]
    root = _root(covariance)
    values, vectors = np.linalg.eigh(root.T @ (forms + forms.mT) @ root / 2)
    largest = np.argsort(-np.abs(values), axis=1)
    values = np.take_along_axis(values, largest, axis=1)
    vectors = np.linalg.solve(root.T, np.take_along_axis(vectors, largest[:, None], axis=2))
    ranks = (np.abs(values) > ROUNDING * np.abs(values[:, :1])).sum(axis=1)
    ranks = np.minimum([bucket(int(rank)) for rank in ranks], len(root))
    groups = [
        _Forms(vectors[ranks == rank, :, :rank].transpose(2, 0, 1), values[ranks == rank, :rank].T)
        for rank in np.unique(ranks)
    ]
    order = np.argsort(ranks, kind="stable")
    linear, centres = sensitivity[order, 0], np.tensordot(forms, covariance)[order]
    variance = squares_over_parts(_sums, parts, moments.mean, linear, centres, groups)
    return variance[np.ix_(*2 * [np.argsort(order)])]
