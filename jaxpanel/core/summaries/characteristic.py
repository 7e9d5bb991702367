"""The empirical log characteristic function, and its derivatives.

A derivative of degree k at s is iᵏ times a cumulant of the data weighted by exp(is'Y).
"""

from functools import partial
from itertools import product
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient
from jax.tree_util import Partial
from jaxtyping import Complex, Float

from jaxpanel.core.linalg import pick
from jaxpanel.core.shapes import Scalar
from jaxpanel.core.summaries.cumulants import locate, monomials, positions, to_cumulants
from jaxpanel.core.summaries.sample import Sample, traced_sample
from jaxpanel.core.summaries.sums import View, weighted_mean, weighted_sum
from jaxpanel.runtime.trees import PyTree

MEDIAN_ROWS = 64
_SINE = [(-1) ** k / factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / factorial(2 * k) for k in range(11)]


@jax.custom_jvp
def cos_sin(angle: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Both, to rounding error, from series within a quarter turn of a multiple of π.

    XLA calls the C library for each float64 sine on a CPU, but vectorises a polynomial.
    """
    halves = jnp.floor(angle / np.pi + 0.5)
    rest, sign = angle - np.pi * halves, 1 - 2 * (halves - 2 * jnp.floor(halves / 2))
    square = rest * rest
    sine, cosine = (jnp.full_like(rest, series[-1]) for series in (_SINE, _COSINE))
    for odd, even in zip(_SINE[-2::-1], _COSINE[-2::-1], strict=True):
        sine, cosine = sine * square + odd, cosine * square + even
    return sign * cosine, sign * rest * sine


@cos_sin.defjvp
def _cos_sin_jvp(
    angle: tuple[Float[Array, "*shape"]], change: tuple[Float[Array, "*shape"]]
) -> PyTree:
    cosine, sine = cos_sin(angle[0])
    return (cosine, sine), (-sine * change[0], cosine * change[0])


def wave_sums(
    order: int, data: View, points: Float[Array, "points columns"]
) -> tuple[Float[Array, "indices 2*points"], Scalar]:
    """The monomials times the cosines and then the sines, (indices, 2 points); the total weight."""

    def sums(rows: Array, weights: Array) -> Array:
        # A product makes XLA store the columns. It would gather them again for every monomial.
        turned = jnp.vstack([jnp.eye(rows.shape[1]), points]) @ rows.T
        columns, angles = jnp.split(turned, [rows.shape[1]])
        return monomials(columns, order) @ (jnp.vstack(cos_sin(angles)) * weights).T

    return weighted_sum(sums, data)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _wave_sums(
    order: int, data: View, points: Float[Array, "points columns"], known: PyTree
) -> tuple[Float[Array, "indices 2*points"], Scalar]:
    count = len(positions(points.shape[1], order))
    if known is None or len(known[0]) < count:
        return wave_sums(order, data, points)
    return known[0][:count], known[1]


@partial(_wave_sums.defjvp, symbolic_zeros=True)
def _wave_sums_jvp(order: int, primals: PyTree, tangents: PyTree) -> PyTree:
    """A derivative in the points is i times the sums of the next order, so one pass gives all."""
    (data, points, known), (d_data, d_points, _) = primals, tangents
    size, moving = points.shape[1], not isinstance(d_points, SymbolicZero)
    indices = list(positions(size, order))
    higher, total = _wave_sums(order + moving, data, points, known)
    sums = higher[: len(indices)]

    (leaves, tree), changes = jax.tree.flatten(data), jax.tree.leaves(d_data)
    others = {at: each for at, each in enumerate(changes) if not isinstance(each, SymbolicZero)}

    def in_others(new: dict[int, Array]) -> tuple[Array, Array]:
        changed = jax.tree.unflatten(tree, [new.get(at, leaf) for at, leaf in enumerate(leaves)])
        return wave_sums(order, changed, points)

    change, d_total = jnp.zeros_like(sums), SymbolicZero(jax.typeof(total))
    if others:
        change, d_total = jax.jvp(in_others, ({at: leaves[at] for at in others},), (others,))[1]
    if moving:
        at = locate([(*index, j) for index in indices for j in range(size)], size, order + 1)
        cosines, sines = jnp.split(pick(higher, at.reshape(-1, size)), 2, axis=2)
        change += (jnp.concatenate([-sines, cosines], 2) * jnp.tile(d_points.T, 2)).sum(axis=1)
    return (sums, total), (change, d_total)


def tilted_cumulants(
    data: View, points: Float[Array, "points columns"], order: int, known: PyTree = None
) -> Complex[Array, "indices points"]:
    """At each row of `points`: E[exp(is'Y)], then the weighted cumulants, (indices, points).

    The rows should be nearly centred, and the view's transform must be a `Partial`.
    `known` may be the `wave_sums` of these data and points. It saves passes, up to its own order.
    """
    means = jnp.divide(*_wave_sums(order, data, points, known))
    moments = jax.lax.complex(*jnp.split(means, 2, axis=1))
    cumulants = to_cumulants(moments / moments[0], points.shape[1], order)
    return jnp.vstack([moments[:1], cumulants[1:]])


def _centre(
    rows: Float[Array, "rows columns"], weights: Float[Array, " rows"]
) -> Float[Array, " columns"]:
    """The median of a few rows. With heavy tails, the mean would pick the wrong logarithm."""
    step = -(-len(rows) // MEDIAN_ROWS)
    few = jnp.where(weights[::step, None] > 0, rows[::step], jnp.nan)
    return jnp.nan_to_num(jnp.nanmedian(few, axis=0)) * weights.sum()


def _centred(
    centre: Float[Array, " columns"],
    rows: Float[Array, "rows columns"],
    weights: Float[Array, " rows"],
) -> tuple[Float[Array, "rows columns"], Float[Array, " rows"]]:
    return rows - centre, weights


def derivative(
    sample: Sample, points: Float[Array, "... columns"], order: int
) -> Complex[Array, "..."]:
    """The derivative of one order at `points` (..., d), with `order` further axes of length d."""
    size = points.shape[-1]
    sums = _centre if order == 0 else lambda rows, weights: weights @ rows
    centre = weighted_mean(sums, stop_gradient(sample._replace(probe=None)))
    flat = points.reshape(-1, size)
    tilted = tilted_cumulants(View(sample, Partial(_centred, centre)), flat, order)
    if order == 0:
        values = jnp.log(tilted[0]) + 1j * (flat @ centre)
    else:
        at = locate(list(product(range(size), repeat=order)), size, order)
        values = 1j**order * (pick(tilted, at).T + (centre if order == 1 else 0.0))
    return values.reshape(points.shape[:-1] + (size,) * order)


@jax.jit(static_argnames="order")
def weighted_derivative(
    rows: Float[Array, "units columns"],
    weights: Float[Array, " units"],
    points: Float[Array, "... columns"],
    order: int,
) -> Complex[Array, "..."]:
    """`derivative`, for rows that are not yet in chunks."""
    return derivative(traced_sample(rows, weights), points, order)
