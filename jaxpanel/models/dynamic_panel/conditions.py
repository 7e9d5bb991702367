"""The moments of efficient and of sequential GMM (equations A.11 and A.12)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.objectives.sequential import projection
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.models.dynamic_panel.initial import Initial
from jaxpanel.models.dynamic_panel.structure import Structure


def lag_response(gamma: Array, size: int) -> Array:
    """F, with F[t, s] = γ^(t - s - 1) below the diagonal: how u reaches the lagged outcome."""
    shift = np.eye(size, k=-1)
    return jax.scipy.linalg.solve_triangular(np.eye(size) - gamma * shift, shift, lower=True)


def shape_moments(structure: Structure, theta: Array, square: Array) -> Array:
    """E[u'Φⱼu] for γ, if it enters Ω, and for each shape parameter, given E[uu']."""
    entering = np.r_[: int(structure.stationary), structure.coefficients + 1 : len(theta)]
    precision = jnp.linalg.inv(structure.omega(theta))
    slopes = precision @ jnp.moveaxis(jax.jacfwd(structure.omega)(theta)[:, :, entering], 2, 0)
    traceless = slopes - jnp.trace(slopes, axis1=1, axis2=2)[:, None, None] * np.eye(
        len(square)
    ) / len(square)
    return (traceless @ precision * square).sum(axis=(1, 2))


def all_moments(structure: Structure, theta: Array, initial: Array, second: Array) -> Array:
    """X*'Ω⁻¹u, X*'F'Ω⁻¹u, u'F'Ω⁻¹u and u'Φⱼu. F and the instruments come from `initial`."""
    rows = structure.rows(theta)
    exogenous = -jax.jacfwd(structure.rows)(initial)[:, :, 1 : structure.coefficients]
    response, square = lag_response(initial[0], len(rows)), rows @ second @ rows.T
    weighted = jnp.linalg.solve(structure.omega(initial), rows @ second)
    feedback = (response * jnp.linalg.solve(structure.omega(theta), square)).sum()
    linear = [jnp.tensordot(each, exogenous) for each in (weighted, response.T @ weighted)]
    return jnp.concatenate([*linear, feedback[None], shape_moments(structure, theta, square)])


@dataclass(frozen=True)
class GmmConditions:
    """The `kept` moments, as functions of all parameters or, if `sequential`, of the slopes.

    σ² enters no moment, and is left out of the parameters.
    """

    structure: Structure
    sequential: bool
    kept: tuple[int, ...] | None = None

    @property
    def positions(self) -> np.ndarray:
        """Where the parameters stand among the structure's."""
        structure = self.structure
        every = np.delete(
            np.arange(structure.coefficients + 1 + len(structure.shape_names)),
            structure.coefficients,
        )
        return every[: structure.slopes] if self.sequential else every

    def initial(self, moments: Moments) -> Array:
        """The initial estimate of the parameters."""
        return Initial(self.structure)(moments)[self.positions]

    def __call__(self, theta: Array, moments: Moments, source: Moments) -> Array:
        """Evaluate them, with the initial estimate from `source`."""
        structure, initial = self.structure, Initial(self.structure)(source)
        values = all_moments(
            structure,
            initial.at[self.positions].set(theta),
            initial,
            structure.second_moments(moments),
        )
        if self.sequential:
            nuisance = np.delete(
                np.arange(structure.slopes, len(initial)), structure.coefficients - structure.slopes
            )
            own = np.zeros(len(values), bool)
            own[structure.slopes - 1 : structure.coefficients - 1] = own[
                -len(structure.shape_names) :
            ] = True
            slopes = jax.jacfwd(all_moments, 1)(
                structure, initial, initial, structure.second_moments(source)
            )
            values = projection(slopes[:, nuisance], own) @ values
        return values if self.kept is None else values[np.array(self.kept)]
