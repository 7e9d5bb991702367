"""The Gaussian quasi-likelihood, and its global search."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxpanel.core.criterion import Distance, Hold
from jaxpanel.core.linalg import half_norm_vech, log_determinant, whitener
from jaxpanel.core.objectives.covariance import recolouring
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.levenberg import WARM
from jaxpanel.core.solvers.minimise import run_starts
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.models.dynamic_panel.parameters import Parameters
from jaxpanel.models.dynamic_panel.structure import Structure
from jaxpanel.runtime.batching import Each, batched
from jaxpanel.runtime.programs import Program

PROFILE_STEPS = 6


@dataclass(frozen=True)
class QuasiLikelihood(Distance):
    """Minus twice the mean log-likelihood, less that of the unrestricted regression."""

    structure: Structure

    def _covariance(self, theta: Array) -> Array:
        return self.structure.noise(theta).mean() * self.structure.omega(theta)

    def _unexplained(self, rows: Array, second: Array) -> Array:
        """`rows` less their projection on the exogenous columns."""
        exogenous = np.eye(len(second))[self.structure.exogenous]
        white = whitener(exogenous @ second @ exogenous.T) @ exogenous
        return rows - rows @ second @ white.T @ white

    def value(self, theta: Array, summaries: Moments) -> Array:
        """N times this is the likelihood-ratio statistic."""
        second, covariance = self.structure.second_moments(summaries), self._covariance(theta)
        rows = whitener(covariance) @ self.structure.rows(theta)
        free = self._unexplained(self.structure.design[0], second)
        spread = log_determinant(covariance) - log_determinant(free @ second @ free.T)
        return spread + (rows @ second * rows).sum() - len(rows)

    def log_likelihood(self, value: float, moments: Moments) -> float:
        """The mean for a unit, in the solver's units, where the criterion has this `value`."""
        structure, (mean, covariance) = self.structure, jax.device_get(moments[:2])
        mean = np.append(1.0, mean * (not structure.time_effects))
        second = np.pad(covariance, (1, 0)) + np.outer(mean, mean)
        given = np.eye(structure.size)[structure.exogenous]
        both, size = np.vstack([given, structure.design[0]]), structure.design.shape[1]
        joint, marginal = (np.linalg.slogdet(each @ second @ each.T)[1] for each in (both, given))
        return float(-(value + joint - marginal + size * (1 + np.log(2 * np.pi))) / 2)

    def residuals(self, theta: Array, summaries: Moments, hold: Hold = stop_gradient) -> Array:
        """The whitened misfit of E[uu'], and the products of u with the exogenous columns."""
        second, covariance = self.structure.second_moments(summaries), self._covariance(theta)
        white, at = whitener(hold(covariance)), self.structure.exogenous
        rows = white @ self.structure.rows(theta)
        products = rows @ second
        cross = products[:, at] @ whitener(hold(second)[np.ix_(at, at)]).T
        return jnp.append(half_norm_vech(products @ rows.T - white @ covariance @ white.T), cross)

    def null_shift(self, theta: Array, summaries: Moments) -> Array:
        """The map of a that gives u the fitted covariance, uncorrelated with the regressors."""
        structure = self.structure
        second, rows = structure.second_moments(summaries), structure.rows(theta)
        free = self._unexplained(rows, second)
        fitted = recolouring(free @ second @ free.T, self._covariance(theta)) @ free
        others = np.eye(structure.size)[
            np.r_[: 1 + structure.fixed, 1 + structure.periods : structure.size]
        ]
        return jnp.linalg.solve(jnp.vstack([others, rows]), jnp.vstack([others, fitted]))

    def impose(self, shift: Array, summaries: Moments) -> tuple[Moments, Array]:
        """Map the moments. Time effects leave the means free."""
        mean, linear = shift[1:] @ jnp.append(1.0, summaries.mean), shift[1:, 1:]
        mean = summaries.mean if self.structure.time_effects else mean
        return Moments(mean, linear @ summaries.covariance @ linear.T), jnp.asarray(True)


def starting_points(
    complete: Program, structure: Parameters, problem: Problem, count: int, first: float = np.nan
) -> np.ndarray:
    """The `first` γ, then a grid in γ that reaches the mode near one too.

    `complete` gives all parameters from a γ, or from NaN for its own initial estimate. They are
    first fitted at each γ of the grid, so that a run stays in that γ's basin.
    """
    grid = np.linspace(-0.5, 0.95 if structure.stationary else 1.5, count - 1)
    points = batched(complete, structure, Each(np.append(first, grid)), problem.summaries)
    if count > 1:
        lower, upper = (np.tile(bound, (count - 1, 1)) for bound in problem.region[:2])
        lower[:, 0] = upper[:, 0] = grid
        region = problem.region._replace(lower=lower, upper=upper)
        points[1:] = run_starts(
            problem.criterion, problem.summaries, points[1:], region, PROFILE_STEPS, damping=WARM
        ).theta
    return points
