"""The initial estimates of appendix E, as functions of the moments."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.summaries.moments import Moments
from jaxpanel.models.dynamic_panel.structure import Structure
from jaxpanel.runtime.programs import program

# Where γ enters Ω, an initial estimate is kept this far inside the unit circle.
LARGEST_GAMMA = 0.99
RIDGE = 1e-10


def instrumental(structure: Structure, second: Array) -> Array:
    """γ and β by one-step GMM on differences (E.2), with two lags of y and x in all periods.

    Where the outcome is persistent, the earlier x are what predict its lag. All equations share
    those instruments, so their part of the criterion is a GLS. The rest is GMM on what they leave.
    """
    changes = np.diff(structure.levels[: 2 + len(structure.varying)], axis=1)
    count, at = changes.shape[1], structure.exogenous
    band = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    explained = second[:, at] @ jnp.linalg.solve(second[np.ix_(at, at)], second[at])

    outcomes = np.eye(structure.size)[1:]
    blocks = [outcomes[max(t - 1, 0) : t + 1] for t in range(count)]
    lags, equation = np.vstack(blocks), np.repeat(range(count), list(map(len, blocks)))
    with_all = lags @ (second - explained)
    cross = (with_all * changes[:, equation]).sum(axis=2).T
    products = cross.T @ jnp.linalg.solve(with_all @ lags.T * band[equation][:, equation], cross)
    if structure.varying:
        weighted = np.linalg.inv(band) @ changes
        products += jnp.tensordot(weighted @ explained, changes, ([1, 2], [1, 2]))
    if structure.fixed or not structure.redundant:
        return jnp.linalg.solve(products[1:, 1:], products[1:, 0])
    # Only the levels may tell some β apart, as those of experience and of a trend. γ is still here.
    ridge = RIDGE * np.diag(np.arange(len(products) - 1) > 0)
    return jnp.linalg.solve(products[1:, 1:] + ridge, products[1:, 0])[:1]


def least_squares(
    structure: Structure, theta: Array, held: int, precision: Array, second: Array
) -> Array:
    """Refit by GLS all coefficients but the first `held`."""
    rows = structure.rows(theta)
    slopes = jax.jacfwd(structure.rows)(theta)[:, :, held : structure.coefficients]
    weighted = jnp.einsum("ts,saj,ab->tbj", precision, slopes, second)
    step = jnp.linalg.solve(
        jnp.tensordot(weighted, slopes, ([0, 1], [0, 1])), jnp.tensordot(rows, weighted)
    )
    return theta.at[held : structure.coefficients].add(-step)


def _variances(structure: Structure, gamma: Array, square: Array) -> Array:
    """σ² and the shape of Ω, from E[uu']."""
    later = square[1:, 1:]
    changes = later if structure.fixed else jnp.diff(jnp.diff(later, axis=0), axis=1)
    noise = jnp.diag(changes).mean() / 2
    return structure.variances(
        gamma, noise, square[0, 0], square[0, 1:].mean(), jnp.diag(later).mean()
    )


@program()
def complete(structure: Structure, gamma: Array, moments: Moments) -> Array:
    """All parameters, from the instrumental slopes and the given γ, or their γ if that is NaN."""
    second = structure.second_moments(moments)
    slopes = instrumental(structure, second)
    gamma = jnp.where(jnp.isnan(gamma), slopes[0], gamma)
    if structure.stationary:
        gamma = jnp.clip(gamma, -LARGEST_GAMMA, LARGEST_GAMMA)
    theta = jnp.zeros(structure.coefficients).at[: len(slopes)].set(slopes.at[0].set(gamma))
    theta = least_squares(structure, theta, len(slopes), jnp.eye(structure.design.shape[1]), second)
    rows = structure.rows(theta)
    return jnp.concatenate([theta, _variances(structure, gamma, rows @ second @ rows.T)])


@dataclass(frozen=True)
class Initial:
    """The consistent initial estimate, or its first `count` entries."""

    structure: Structure
    count: int | None = None

    def __call__(self, moments: Moments) -> Array:
        """Evaluate it."""
        return complete(self.structure, jnp.nan, moments)[: self.count]
