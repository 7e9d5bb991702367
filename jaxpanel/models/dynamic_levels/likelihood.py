"""The likelihood of the last outcome, given the regressors and the first outcome.

The model is y[t] = m + γ'p + x[t], with x[t] = α x[t-1] + u[t]. The data are the covariance of
(p, y₁, y₂, y_T), and q = (p, y₁). Var(q) and λ = Var(y₂ - y₁) are held at their sample values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.linalg import solve
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.runtime.programs import program

# Maps parameters and the covariance to the coefficients and the variance of y_T given q.
Conditional = Callable[[Array, Array], tuple[Array, Array]]


def shock_variance(alpha: Array, initial: Array, covariance: Array) -> Array:
    """σ²u = λ - (1 - α)² σ²x1."""
    change = covariance[-3, -3] + covariance[-2, -2] - 2 * covariance[-3, -2]
    return change - (1 - alpha) ** 2 * initial


def variance_given_regressors(covariance: Array) -> Array:
    """Var(y₁ | p)."""
    return covariance[-3, -3] - covariance[-3, :-3] @ projection(covariance)


def projection(covariance: Array) -> Array:
    """The coefficients of y₁ on p, which are γ + Var(p)⁻¹ Cov(p, m)."""
    return solve(covariance[:-3, :-3], covariance[:-3, -3])


def permanent_variance(gamma: Array, covariance: Array) -> Array:
    """Var(y₁ - γ'p), which is σ²m + σ²x1."""
    return (
        covariance[-3, -3] + gamma @ covariance[:-3, :-3] @ gamma - 2 * gamma @ covariance[:-3, -3]
    )


@dataclass(frozen=True)
class Reduced:
    """The conditional distribution in (α, σ²x1), which is all that it depends on."""

    periods: int

    def __call__(self, theta: Array, covariance: Array) -> tuple[Array, Array]:
        """y_T is y₁ less the part of x₁ that has faded, plus new shocks."""
        alpha, initial = theta[0], theta[1]
        # The coefficients of x₁ on q, by way of the part of y₁ that p leaves.
        unexplained = jnp.append(-projection(covariance), 1.0)
        x_on_q = unexplained * initial / variance_given_regressors(covariance)
        faded = 1 - alpha ** (self.periods - 1)
        carried = jnp.polyval(np.ones(self.periods - 1), alpha**2)
        variance = carried * shock_variance(alpha, initial, covariance)
        variance += faded**2 * initial * (1 - x_on_q[-1])
        last = np.eye(len(x_on_q))[-1]
        return last - faded * x_on_q, variance


@dataclass(frozen=True)
class Full:
    """The same in (α, γ, σ²m)."""

    periods: int

    def __call__(self, theta: Array, covariance: Array) -> tuple[Array, Array]:
        """γ and σ²m enter only through σ²x1."""
        initial = permanent_variance(theta[1:-1], covariance) - theta[-1]
        return Reduced(self.periods)(jnp.array([theta[0], initial]), covariance)


def log_likelihood(model: Conditional, theta: Array, covariance: Array, square: Array) -> Array:
    """The mean log-likelihood, less its constant, when (q, y_T) has this second moment."""
    coefficients, variance = model(theta, covariance)
    error = jnp.append(-coefficients, 1.0)
    return -(jnp.log(variance) + error @ square @ error / variance) / 2


def _without_second(size: int) -> np.ndarray:
    """The matrix that picks (q, y_T) from the columns."""
    return np.delete(np.eye(size), -2, axis=0)


@program()
def scores(model: Conditional, theta: Array, covariance: Array, deviations: Array) -> Array:
    """The gradient of each unit's log-likelihood, given its centred (p, y₁, y₂, y_T)."""
    gradient = jax.grad(log_likelihood, 1)
    return jax.vmap(lambda row: gradient(model, theta, covariance, jnp.outer(row, row)))(
        deviations @ _without_second(len(covariance)).T
    )


@program()
def information(model: Conditional, theta: Array, covariance: Array) -> Array:
    """Minus the Hessian of the expected log-likelihood, for one unit."""
    coefficients, variance = model(theta, covariance)
    loadings = jnp.vstack([jnp.eye(len(coefficients)), coefficients])
    square = (loadings @ covariance[:-2, :-2] @ loadings.T).at[-1, -1].add(variance)
    return -jax.hessian(log_likelihood, 1)(model, theta, covariance, square)


@program()
def conditional_jacobian(model: Conditional, theta: Array, covariance: Array) -> Array:
    """The derivative of the coefficients and the variance, which has the information's rank."""
    return jax.jacfwd(lambda theta: jnp.append(*model(theta, covariance)))(theta)


@dataclass(frozen=True)
class LevelsFit(Criterion):
    """Minus the mean log-likelihood, over (α, σ²x1) and then, if `given`, the fixed Cov(p, m)."""

    periods: int
    given: bool

    @property
    def efficient(self) -> bool:
        """The plugged-in moments add to the variance."""
        return False

    @property
    def extended(self) -> bool:
        """The other parameters follow from these."""
        return True

    def by_products(self, theta: Array, summaries: Moments) -> Array:
        """σ²u and the projection of y₁ on p; then, if `given`, γ and σ²m."""
        covariance = summaries.covariance
        parts = [shock_variance(theta[0], theta[1], covariance)[None], projection(covariance)]
        if self.given:
            gamma = parts[1] - jnp.linalg.solve(covariance[:-3, :-3], theta[2:])
            parts += [gamma, (permanent_variance(gamma, covariance) - theta[1])[None]]
        return jnp.concatenate(parts)

    def value(self, theta: Array, summaries: Moments) -> Array:
        """The criterion."""
        covariance = summaries.covariance
        chosen = _without_second(len(covariance))
        square = chosen @ covariance @ chosen.T
        return -log_likelihood(Reduced(self.periods), theta, covariance, square)
