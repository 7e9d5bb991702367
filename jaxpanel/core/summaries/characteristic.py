"""The empirical log characteristic function, and its derivatives.

A derivative of degree k at s is iᵏ times a cumulant of the data weighted by exp(is'Y). Such
cumulants are called *tilted*.
"""

from functools import partial
from itertools import product
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Complex, Float

from jaxpanel.core.linalg import pick
from jaxpanel.core.shapes import Scalar
from jaxpanel.core.summaries.cumulants import locate, monomials, positions, to_cumulants
from jaxpanel.core.summaries.sample import Sample, traced_sample
from jaxpanel.core.summaries.sums import weighted_mean, weighted_sum
from jaxpanel.runtime.arrays import namespace, with_derivative
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree, held

MEDIAN_ROWS = 64
_SINE = [(-1) ** k / factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / factorial(2 * k) for k in range(11)]


@with_derivative
def cos_sin(angle: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Both, to rounding error.

    XLA calls the C library for each float64 sine on a CPU, but vectorises a polynomial. So it gets
    their series, within a quarter turn of a multiple of π.
    """
    xp = namespace(angle)
    if xp is np:
        return xp.cos(angle), xp.sin(angle)
    halves = jnp.floor(angle / np.pi + 0.5)
    rest = angle - np.pi * halves
    sign = 1 - 2 * (halves - 2 * jnp.floor(halves / 2))
    square = rest * rest
    sine = jnp.full_like(rest, _SINE[-1])
    cosine = jnp.full_like(rest, _COSINE[-1])
    for odd, even in zip(_SINE[-2::-1], _COSINE[-2::-1], strict=True):
        sine = sine * square + odd
        cosine = cosine * square + even
    return sign * cosine, sign * rest * sine


@cos_sin.defjvp
def _cos_sin_jvp(
    angle: tuple[Float[Array, "*shape"]], change: tuple[Float[Array, "*shape"]]
) -> PyTree:
    cosine, sine = cos_sin(angle[0])
    return (cosine, sine), (-sine * change[0], cosine * change[0])


def waves(angles: Float[Array, "*groups points rows"]) -> Float[Array, "*groups 2*points rows"]:
    """The cosines, and then the sines. Sums over units take these, since real products are fast."""
    return namespace(angles).concatenate(cos_sin(angles), axis=-2)


def to_complex(sums: Float[Array, "*shape waves"]) -> Complex[Array, "*shape points"]:
    """Join the sums of cosines and of sines, along the last axis."""
    half = sums.shape[-1] // 2
    return sums[..., :half] + 1j * sums[..., half:]


class Rows(NamedTuple):
    """A sample of rows, about a `centre`.

    The `probe` is one more chunk of rows with weights of zero. It changes no sum, and the
    derivatives in those weights are its rows' influences.
    """

    sample: Sample
    centre: Float[Array, " columns"]
    probe: tuple[Float[Array, "rows columns"], Float[Array, " rows"]] | None = None


def _chunk_sums(
    order: int,
    points: Float[Array, "points columns"],
    centre: Float[Array, " columns"],
    rows: Float[Array, "rows columns"],
    weights: Float[Array, " rows"],
) -> Float[Array, "indices 2*points"]:
    # A product makes XLA store the columns. It would gather them again for every monomial.
    size = len(centre)
    turned = jnp.vstack([np.eye(size), points]) @ (rows - centre).T
    return monomials(turned[:size], order) @ (waves(turned[size:]) * weights).T


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _wave_sums(
    order: int, data: Rows, points: Float[Array, "points columns"]
) -> tuple[Float[Array, "indices 2*points"], Scalar]:
    """The monomials times the `waves`, and the total weight. Only a derivative reads the probe."""
    return weighted_sum(partial(_chunk_sums, order, points, data.centre), data.sample)


@partial(_wave_sums.defjvp, symbolic_zeros=True)
def _wave_sums_jvp(order: int, primals: PyTree, tangents: PyTree) -> PyTree:
    """A derivative in the points is i times the sums of the next order, so one pass gives all."""
    data, points = primals
    d_data, d_points = tangents
    size = points.shape[1]
    moving = not isinstance(d_points, SymbolicZero)
    indices = positions(size, order)
    higher, total = _wave_sums(order + moving, data, points)
    sums = higher[: len(indices)]

    term = partial(_chunk_sums, order, points, data.centre)
    leaves, tree = jax.tree.flatten(data.sample)
    changes = enumerate(jax.tree.leaves(d_data.sample))
    moved = {at: change for at, change in changes if not isinstance(change, SymbolicZero)}

    def in_sample(new: dict[int, Array]) -> tuple[Array, Array]:
        changed = [new.get(at, leaf) for at, leaf in enumerate(leaves)]
        return weighted_sum(term, jax.tree.unflatten(tree, changed))

    d_sums = jnp.zeros_like(sums)
    d_total = jnp.zeros_like(total)
    if moved:
        d_sums, d_total = jax.jvp(in_sample, ({at: leaves[at] for at in moved},), (moved,))[1]
    if data.probe is not None and not isinstance(d_data.probe[1], SymbolicZero):
        d_sums += term(data.probe[0], d_data.probe[1])
        d_total += d_data.probe[1].sum()
    if moving:
        at = locate([(*index, j) for index in indices for j in range(size)], size)
        cosines, sines = jnp.split(pick(higher, at.reshape(-1, size)), 2, axis=2)
        d_sums += (jnp.concatenate([-sines, cosines], 2) * jnp.tile(d_points.T, 2)).sum(axis=1)
    return (sums, total), (d_sums, d_total)


def _median_sum(
    rows: Float[Array, "rows columns"], weights: Float[Array, " rows"]
) -> Float[Array, " columns"]:
    """The median of a few of a chunk's rows, times its weight."""
    xp = namespace(rows, weights)
    step = -(-len(rows) // MEDIAN_ROWS)
    counted = weights[::step] > 0
    ordered = xp.sort(xp.where(counted[:, None], rows[::step], np.inf), axis=0)
    count = counted.sum()
    middle = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    return xp.where(count > 0, middle, 0.0) * weights.sum()


@program(static=0, portable=True)
def centre_of(sample: Sample) -> Float[Array, " columns"]:
    """Near the median. With heavy tails, the mean would pick the wrong logarithm."""
    return weighted_mean(_median_sum, held(sample))


def derivative(
    data: Rows, points: Float[Array, "... columns"], order: int
) -> Complex[Array, "..."]:
    """The derivative of one order at `points` (..., d), with `order` further axes of length d."""
    size = points.shape[-1]
    flat = points.reshape(-1, size)
    centre = held(data.centre)
    sums, total = _wave_sums(order, data._replace(centre=centre), flat)
    sums = to_complex(sums)
    if order == 0:
        values = jnp.log(sums[0] / total) + 1j * (flat @ centre)
    else:
        at = locate(product(range(size), repeat=order), size)
        tilted = pick(to_cumulants(sums / sums[0], size, order), at).T
        if order == 1:
            tilted += centre
        values = 1j**order * tilted
    return values.reshape(points.shape[:-1] + (size,) * order)


@program()
def weighted_derivative(
    order: int,
    rows: Float[Array, "units columns"],
    weights: Float[Array, " units"],
    points: Float[Array, "... columns"],
) -> Complex[Array, "..."]:
    """`derivative`, for rows that are not yet in chunks."""
    sample = traced_sample(rows, weights)
    return derivative(Rows(sample, centre_of(sample)), points, order)
