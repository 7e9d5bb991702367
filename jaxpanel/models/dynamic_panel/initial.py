"""The initial estimates of appendix E, as functions of the moments."""

from dataclasses import dataclass, replace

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


def net_instrumental(structure: Structure, moments: Moments) -> Array:
    """γ alone, in the same way, from the outcomes less their projection on the exogenous columns.

    Where those are collinear, the changes in x cannot serve as instruments period by period.
    """
    second, at = structure.second_moments(moments), structure.exogenous
    own = np.arange(1, 1 + structure.periods)
    cross = second[np.ix_(at, own)]
    net = second[np.ix_(own, own)] - cross.T @ jnp.linalg.solve(second[np.ix_(at, at)], cross)
    pure = replace(structure, size=1 + structure.periods, varying=(), invariant=(), mundlak=())
    return instrumental(pure, Moments(None, net))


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
    slopes = (net_instrumental if structure.redundant else instrumental)(structure, moments)
    second = structure.second_moments(moments)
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
