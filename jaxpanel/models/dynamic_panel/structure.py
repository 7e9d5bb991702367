"""The residual vector u of units that share their periods, for all four models.

It is linear in a = (1, y₀, ..., y_T, the exogenous columns), and acts through a's second moments.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.summaries.moments import Moments
from jaxpanel.models.dynamic_panel.parameters import Parameters


@dataclass(frozen=True, kw_only=True)
class Structure(Parameters):
    """A model that is aligned by the calendar.

    Attributes
    ----------
    periods, size
        T + 1, and the length of a.
    varying
        For each time-varying regressor, its position in a in each period.
    invariant
        The positions of the time-invariant regressors; 0 is the intercept.
    redundant
        The positions of the exogenous columns that the constant and earlier ones explain.
    """

    periods: int
    size: int
    redundant: tuple[int, ...] = ()

    @cached_property
    def exogenous(self) -> np.ndarray:
        """The positions in a of what u is uncorrelated with."""
        every = np.r_[np.arange(not self.time_effects, dtype=int), 1 + self.periods : self.size]
        return np.setdiff1d(every, self.redundant)

    @property
    def slopes(self) -> int:
        """The number of coefficients in the equations after the first."""
        return 1 + len(self.varying) + len(self.mundlak) + len(self.invariant) * (not self.fixed)

    @property
    def effects(self) -> int:
        """The number of time effects that are reported, with the level of random effects."""
        return (self.periods - 1 - self.fixed) * self.time_effects

    def second_moments(self, moments: Moments) -> Array:
        """E[aa']. Time effects absorb every mean."""
        mean = jnp.append(1.0, 0 * moments.mean if self.time_effects else moments.mean)
        return jnp.pad(moments.covariance, (1, 0)) + jnp.outer(mean, mean)

    @cached_property
    def levels(self) -> np.ndarray:
        """Selectors of the outcome and of each slope's regressor, in periods 1 to T."""
        eye, later = np.eye(self.size), self.periods - 1
        rows = [eye[2 : 2 + later], eye[1 : 1 + later], *(eye[list(x[1:])] for x in self.varying)]
        if not self.fixed:
            rows += [eye[[z] * later] for z in self.invariant]
        rows += [np.tile(eye[list(x[1:])].mean(axis=0), (later, 1)) for x in self.mundlak]
        return np.array(rows)

    @cached_property
    def design(self) -> np.ndarray:
        """Selectors of the left side, then of each coefficient's regressor, in each equation."""
        eye, later = np.eye(self.size), np.diff(self.levels, axis=1) if self.fixed else self.levels
        count = self.slopes + len(self.exogenous) * (not self.tied)
        design = np.zeros((1 + count, 1 + later.shape[1], self.size))
        design[: 1 + self.slopes, 1:] = later
        design[0, 0] = eye[2] - eye[1] if self.fixed else eye[1]
        if not self.tied:
            design[1 + self.slopes :, 0] = eye[self.exogenous]
        return design

    @property
    def coefficients(self) -> int:
        """The number of slopes and of coefficients in the first equation's projection."""
        return len(self.design) - 1

    def rows(self, theta: Array) -> Array:
        """The matrix R with u = Ra. Only the coefficients of `theta` are read."""
        coefficients = theta[: self.coefficients]
        rows = self.design[0] - jnp.tensordot(coefficients, self.design[1:], 1)
        if self.tied and not self.fixed:
            rows = rows.at[0].add(-coefficients[1:] @ self.design[2:, 1] / (1 - theta[0]))
        return rows

    def omega(self, theta: Array) -> Array:
        """Ω. With one variance it is H_T(ω) for fixed effects, and A.1 or A.3 for random ones."""
        later = self.periods - 1
        eye = np.eye(self.design.shape[1])
        if self.fixed:
            # The cumulated u all have the lasting part, so u has it only in its first equation.
            lasting = eye[:, :1]
            shocks = eye - np.eye(later, k=-1)
        else:
            lasting = np.column_stack([eye[0], 1 - eye[0]])
            shocks = eye[:, 1:]
        relative = jnp.ones(later)
        if self.noises > 1:
            relative = self.noise(theta) / self.noise(theta).mean()
        covariance = self.lasting(theta[0], self.shapes(theta)[0])
        return (relative * shocks) @ shocks.T + lasting @ covariance @ lasting.T

    def mean_restrictions(self, theta: Array) -> Array:
        """The mean of Δy₁ is zero, and that of y₀ is b'z / (1 - γ)."""
        projection = theta[self.slopes : self.coefficients]
        if self.fixed:
            return projection
        levels = theta[1 : self.slopes] @ self.levels[2:, 0][:, self.exogenous]
        return (1 - theta[0]) * projection - levels

    def period_effects(self, theta: Array, moments: Moments) -> Array:
        """Each later period's mean residual less that of period 1; if random, then that one."""
        means = self.levels[:, :, 1:] @ moments.mean
        residuals = means[0] - theta[: self.slopes] @ means[1:]
        return jnp.append(residuals[1:] - residuals[0], residuals[: int(not self.fixed)])
