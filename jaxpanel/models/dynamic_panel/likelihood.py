"""The Gaussian quasi-likelihood of units that share their periods."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxpanel.core.criterion import Distance, Hold
from jaxpanel.core.linalg import diagonal, half_norm_vech, log_determinant, whitener
from jaxpanel.core.objectives.covariance import recolouring
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.models.dynamic_panel.structure import Structure
from jaxpanel.models.dynamic_panel.variants import serial_mean


def unrestricted_spread(structure: Structure, second: Array) -> Array:
    """The log determinant of the outcomes' covariance, given all exogenous columns."""
    free = structure.unexplained(structure.design[0], second)
    return log_determinant(free @ second @ free.T)


def _serial_moment(structure: Structure, theta: Array, second: Array) -> Array:
    """Σ dₜdₜ₋₁ + Σ dₜ²/T less its mean, where d is a unit's residuals less their mean."""
    levels = structure.levels - structure.levels.mean(axis=1, keepdims=True)
    rows = levels[0] - jnp.tensordot(theta[: structure.slopes], levels[1:], 1)
    length = len(rows)
    pairs = np.eye(length, k=1) + np.eye(length) / length
    variances = structure.noise(theta) * np.ones(length)
    return (pairs @ rows @ second * rows).sum() - serial_mean(variances, length)


@dataclass(frozen=True)
class QuasiLikelihood(Distance):
    """Minus twice the mean log-likelihood, less that of the unrestricted regression.

    It fits the data less their period means, so any time effects are by-products. With `serial`,
    the moment that tests serial correlation takes their place.
    """

    structure: Structure
    serial: bool = False

    @property
    def extended(self) -> bool:
        """Whether there are by-products."""
        return self.serial or self.structure.time_effects

    def by_products(self, theta: Array, summaries: Moments) -> Array:
        """The time effects, or that moment."""
        structure = self.structure
        if self.serial:
            return _serial_moment(structure, theta, structure.second_moments(summaries))[None]
        return structure.period_effects(theta, summaries)

    def _whitened(self, theta: Array, white: Array, second: Array) -> Array:
        """From a: `white` times u."""
        rows = white @ self.structure.rows(theta)
        if not self.structure.concentrated:
            return rows
        # The projection moves the whitened u in one direction, and explains all that it can there.
        direction = white[:, :1]
        along = direction.T @ rows / (direction**2).sum()
        return rows - direction @ (along - self.structure.unexplained(along, second))

    def value(self, theta: Array, summaries: Moments) -> Array:
        """N times this is the likelihood-ratio statistic."""
        second = self.structure.second_moments(summaries)
        white = whitener(self.structure.covariance(theta))
        rows = self._whitened(theta, white, second)
        spread = -2 * jnp.log(diagonal(white)).sum()
        unrestricted = unrestricted_spread(self.structure, stop_gradient(second)) + len(rows)
        return spread + (rows @ second * rows).sum() - unrestricted

    def residuals(self, theta: Array, summaries: Moments, hold: Hold = stop_gradient) -> Array:
        """The whitened misfit of E[uu'], and the products of u with the exogenous columns."""
        second = self.structure.second_moments(summaries)
        covariance = self.structure.covariance(theta)
        white = whitener(hold(covariance))
        rows = self._whitened(theta, white, second)
        products = rows @ second
        misfit = products @ rows.T - white @ covariance @ white.T
        return jnp.append(half_norm_vech(misfit), products @ self.structure.basis(hold(second)).T)

    def null_shift(self, theta: Array, summaries: Moments) -> Array:
        """The map of a that gives u the fitted covariance, uncorrelated with the regressors."""
        structure = self.structure
        second = structure.second_moments(summaries)
        rows = structure.rows(theta)
        free = structure.unexplained(rows, second)
        fitted = recolouring(free @ second @ free.T, structure.covariance(theta)) @ free
        unchanged = np.r_[: 1 + structure.fixed, 1 + structure.periods : structure.size]
        others = np.eye(structure.size)[unchanged]
        return jnp.linalg.solve(jnp.vstack([others, rows]), jnp.vstack([others, fitted]))

    def impose(self, shift: Array, summaries: Moments) -> tuple[Moments, Array]:
        """Map the moments. Time effects leave the means free."""
        mean, linear = shift[1:] @ jnp.append(1.0, summaries.mean), shift[1:, 1:]
        mean = summaries.mean if self.structure.time_effects else mean
        return Moments(mean, linear @ summaries.covariance @ linear.T), jnp.asarray(True)
