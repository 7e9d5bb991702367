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


def instrumental(structure: Structure, moments: Moments) -> Array:
    """γ and β by one-step GMM on differences, with two lags of y and the changes in x (E.2)."""
    changes = np.diff(structure.levels[: 2 + len(structure.varying)], axis=1)[:, :, 1:]
    lags, count = np.eye(structure.size - 1), changes.shape[1]
    blocks = [np.vstack([lags[max(t - 1, 0) : t + 1], changes[2:, t]]) for t in range(count)]
    instruments, equation = np.vstack(blocks), np.repeat(range(count), list(map(len, blocks)))
    band = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    with_all = instruments @ moments.covariance
    cross = (with_all * changes[:, equation]).sum(axis=2).T
    weighted = jnp.linalg.solve(
        with_all @ instruments.T * band[equation][:, equation], cross[:, 1:]
    )
    return jnp.linalg.solve(weighted.T @ cross[:, 1:], weighted.T @ cross[:, 0])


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
    """σ² and the shape of Ω, from E[uu']. Ratios are kept admissible."""
    if structure.fixed:
        noise = jnp.diag(square)[1:].mean() / 2
        return jnp.array(
            [noise, jnp.maximum(square[0, 0] / noise, 1.0)][: 2 - structure.stationary]
        )
    noise = jnp.diag(jnp.diff(jnp.diff(square[1:, 1:], axis=0), axis=1)).mean() / 2
    initial, effect = square[0, 0] / noise, jnp.diag(square)[1:].mean() / noise - 1
    if structure.stationary:
        effect = jnp.maximum(effect, 0.0)
        rest = jnp.maximum(initial - effect / (1 - gamma) ** 2 - 1 / (1 - gamma**2), 0.0)
        return jnp.array([noise, effect, rest][: 3 - structure.tied])
    slope = square[0, 1:].mean() / square[0, 0]
    return jnp.array([noise, initial, slope, jnp.maximum(effect - slope**2 * initial, 0.0)])


@program()
def complete(structure: Structure, gamma: Array, moments: Moments) -> Array:
    """All parameters, from the instrumental slopes and the given γ, or their γ if that is NaN."""
    slopes, second = instrumental(structure, moments), structure.second_moments(moments)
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
