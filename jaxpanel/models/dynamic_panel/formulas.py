"""The estimators that have a formula: root, scoring, minimum distance and corrected LSDV."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.linalg import log_determinant
from jaxpanel.core.objectives.sequential import projection
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.models.dynamic_panel.conditions import shape_moments
from jaxpanel.models.dynamic_panel.initial import Initial, least_squares
from jaxpanel.models.dynamic_panel.structure import Structure
from jaxpanel.runtime.programs import program


def root(structure: Structure, moments: Moments) -> tuple[Array, Array]:
    """The root of the quadratic A.13 on the initial estimate's side of its vertex.

    Without a real root, γ stays at the initial estimate, which at least has a valid variance.
    """
    initial, second = Initial(structure)(moments), structure.second_moments(moments)

    def refitted(theta: Array) -> Array:
        return least_squares(structure, theta, 1, jnp.linalg.inv(structure.omega(theta)), second)

    def scores(theta: Array) -> Array:
        rows = structure.rows(refitted(theta))
        lag = (structure.design[1] * jnp.linalg.solve(structure.omega(theta), rows @ second)).sum()
        return jnp.append(lag, shape_moments(structure, theta, rows @ second @ rows.T))

    slopes = jax.jacfwd(scores)(initial)[:, structure.coefficients + 1 :]
    mixing = projection(slopes, np.arange(len(slopes)) > 0)[0]
    # Three points determine a quadratic exactly.
    below, level, above = jax.lax.map(
        lambda move: mixing @ scores(initial.at[0].add(move)), jnp.array([-1.0, 0.0, 1.0])
    )
    slope, bend = (above - below) / 2, (above + below) / 2 - level
    discriminant = slope**2 - 4 * bend * level
    real = discriminant > 0
    move = -2 * level / (slope + jnp.sign(slope) * jnp.sqrt(jnp.where(real, discriminant, 1.0)))
    return refitted(initial.at[0].add(jnp.where(real, move, 0.0)))[: structure.coefficients], real


def scoring(structure: Structure, moments: Moments) -> tuple[Array, Array]:
    """One Newton step on the likelihood with σ² concentrated out (C.5, D.4).

    The second result is whether the likelihood is concave at the initial estimate.
    """
    initial, second = Initial(structure)(moments), structure.second_moments(moments)
    at = np.delete(np.arange(len(initial)), structure.coefficients)

    def deviance(values: Array) -> Array:
        theta = initial.at[at].set(values)
        rows, omega = structure.rows(theta), structure.omega(theta)
        spread = (jnp.linalg.solve(omega, rows) * (rows @ second)).sum()
        return len(rows) * jnp.log(spread) + log_determinant(omega)

    hessian = jax.hessian(deviance)(initial[at])
    estimate = initial[at] - jnp.linalg.solve(hessian, jax.grad(deviance)(initial[at]))
    return estimate[: structure.coefficients], jnp.isfinite(log_determinant(hessian))


def minimum_distance(structure: Structure, moments: Moments) -> tuple[Array, Array]:
    """GLS at the initial Ω."""
    initial, second = Initial(structure)(moments), structure.second_moments(moments)
    theta = least_squares(structure, initial, 0, jnp.linalg.inv(structure.omega(initial)), second)
    return theta[: structure.coefficients], jnp.asarray(True)


def corrected_within(structure: Structure, moments: Moments) -> tuple[Array, Array]:
    """The within estimator, less its bias of order 1/T."""
    levels, later = (
        structure.levels - structure.levels.mean(axis=1, keepdims=True),
        structure.periods - 1,
    )
    square = jnp.einsum("jta,ab,ktb->jk", levels, structure.second_moments(moments), levels) / later
    inverse = jnp.linalg.inv(square[1:, 1:])
    slopes = inverse @ square[1:, 0]
    noise = square[0, 0] - square[0, 1:] @ slopes
    bias = inverse[0] * noise / (1 - slopes[0]) if structure.varying else 1 + slopes
    return slopes + bias / later, jnp.asarray(True)


FORMULAS = {"root": root, "scoring": scoring, "md": minimum_distance, "lsdv": corrected_within}
# What to say when a formula's second result is false.
CAVEATS = {
    "root": (
        "The quadratic in the lag's coefficient has no real root. That coefficient is the initial "
        "instrumental-variable estimate in its place, with that estimate's standard error."
    ),
    "scoring": (
        "The likelihood is not concave at the initial estimate, so the Newton step may lead away "
        "from its maximum."
    ),
}


@dataclass(frozen=True)
class Formula:
    """One of `FORMULAS`."""

    structure: Structure
    method: str

    def __call__(self, moments: Moments) -> Array:
        """The estimate."""
        return evaluate(self, moments)[0]


@program()
def evaluate(formula: Formula, moments: Moments) -> tuple[Array, Array]:
    """The estimate, and whether it is regular."""
    return FORMULAS[formula.method](formula.structure, moments)
