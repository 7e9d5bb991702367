"""The empirical log characteristic function, and its derivatives.

A derivative of degree k at s is iᵏ times a cumulant of the data weighted by exp(is'Y).
"""

from itertools import product
from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxpanel.engine.cumulants import locate, monomials, to_cumulants
from jaxpanel.engine.sample import CHUNK_ROWS, Sample, View, weighted_mean

MEDIAN_ROWS = 64
_SINE = [(-1) ** k / factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / factorial(2 * k) for k in range(11)]


@jax.custom_jvp
def cos_sin(angle: Array) -> tuple[Array, Array]:
    """Both, to rounding error, from series in the half angle.

    XLA calls the C library for each float64 sine on a CPU, but vectorises a polynomial.
    """
    turns = angle / (2 * np.pi)
    half = np.pi * (turns - jnp.floor(turns + 0.5))
    square = half * half
    sine, cosine = (jnp.full_like(half, series[-1]) for series in (_SINE, _COSINE))
    for odd, even in zip(_SINE[-2::-1], _COSINE[-2::-1], strict=True):
        sine, cosine = sine * square + odd, cosine * square + even
    sine *= half
    return 1 - 2 * sine * sine, 2 * sine * cosine


@cos_sin.defjvp
def _cos_sin_jvp(angle: tuple[Array], change: tuple[Array]) -> Any:
    cosine, sine = cos_sin(angle[0])
    return (cosine, sine), (-sine * change[0], cosine * change[0])


def tilted_cumulants(sample: View, points: Array, order: int) -> Array:
    """At each row of `points`: E[exp(is'Y)], then the weighted cumulants, (indices, points).

    The rows should be nearly centred.
    """

    def sums(rows: Array, weights: Array) -> Array:
        columns = rows.T
        waves = jnp.vstack(cos_sin((points[:, :, None] * columns).sum(axis=1)))
        return (monomials(columns, order) * weights) @ waves.T

    moments = jax.lax.complex(*jnp.split(weighted_mean(sums, sample), 2, axis=1))
    cumulants = to_cumulants(moments / moments[0], points.shape[1], order)
    return jnp.vstack([moments[:1], cumulants[1:]])


def _centre(rows: Array, weights: Array) -> Array:
    """The median of a few rows. With heavy tails, the mean would pick the wrong logarithm."""
    step = -(-len(rows) // MEDIAN_ROWS)
    few = jnp.where(weights[::step, None] > 0, rows[::step], jnp.nan)
    return jnp.nan_to_num(jnp.nanmedian(few, axis=0)) * weights.sum()


def derivative(sample: Sample, points: Array, order: int) -> Array:
    """The derivative of one order at `points` (..., d), with `order` further axes of length d."""
    size = points.shape[-1]
    sums = _centre if order == 0 else lambda rows, weights: weights @ rows
    centre = weighted_mean(sums, stop_gradient(sample))
    flat = points.reshape(-1, size)
    tilted = tilted_cumulants(
        View(sample, lambda rows, weights: (rows - centre, weights)), flat, order
    )
    if order == 0:
        values = jnp.log(tilted[0]) + 1j * (flat @ centre)
    else:
        at = locate(list(product(range(size), repeat=order)), size, order)
        values = 1j**order * (tilted[at].T + (centre if order == 1 else 0.0))
    return values.reshape(points.shape[:-1] + (size,) * order)


@jax.jit(static_argnames="order")
def weighted_derivative(rows: Array, weights: Array, points: Array, order: int) -> Array:
    """`derivative`, for rows that are not yet in chunks."""
    size = min(CHUNK_ROWS, len(rows))
    spare = -len(rows) % size
    units = jnp.pad(rows, ((0, spare), (0, 0)), mode="edge").reshape(-1, size, rows.shape[1])
    weights = jnp.pad(weights, (0, spare)).reshape(-1, size)
    return derivative(Sample(units, weights, weights), points, order)
