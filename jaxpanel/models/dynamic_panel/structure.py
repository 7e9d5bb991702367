"""The residual vector u and its covariance σ²Ω, for all four models.

Both act on a = (1, y₀, ..., y_T, the exogenous columns), through its second moments.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.moments import Moments

# A stationary γ stays this far inside the unit circle, where Ω is finite.
MARGIN = 1e-4
HORIZON = 1e6


@dataclass(frozen=True)
class Structure:
    """A model. Its parameters are γ, the other slopes, the projection, σ², and the shape of Ω.

    Attributes
    ----------
    periods, size
        T + 1, and the length of a.
    varying
        For each time-varying regressor, its position in a in each period.
    invariant
        The positions of the time-invariant regressors; 0 is the intercept.
    mundlak
        Whether the regressors' means over time are regressors too, to test random effects.
    """

    periods: int
    size: int
    varying: tuple[tuple[int, ...], ...]
    invariant: tuple[int, ...]
    fixed: bool
    stationary: bool
    time_effects: bool
    mundlak: bool = False

    @property
    def tied(self) -> bool:
        """Whether γ and the slopes determine the initial value's mean and variance."""
        return self.stationary and not self.varying

    @cached_property
    def exogenous(self) -> np.ndarray:
        """The positions in a of what u is uncorrelated with."""
        return np.r_[np.arange(not self.time_effects, dtype=int), 1 + self.periods : self.size]

    @property
    def slopes(self) -> int:
        """The number of coefficients in the equations after the first."""
        return 1 + len(self.varying) * (1 + self.mundlak) + len(self.invariant) * (not self.fixed)

    @property
    def coefficients(self) -> int:
        """The number of slopes and of coefficients in the first equation's projection."""
        return self.slopes + len(self.exogenous) * (not self.tied)

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The parameters of Ω. Each ratio is a variance over σ²."""
        if self.fixed:
            return () if self.stationary else ("initial_ratio",)
        if self.stationary:
            return ("effect_ratio",) if self.tied else ("effect_ratio", "prediction_ratio")
        return "initial_ratio", "effect_on_initial", "effect_ratio"

    def region(self, admissible: bool) -> Region:
        """With `admissible`, no part of the error has a negative variance; so ω ≥ 1."""
        lower, upper, _ = Region.unbounded(self.coefficients + 1 + len(self.shape_names))
        if self.stationary:
            lower[0], upper[0] = MARGIN - 1, 1 - MARGIN
        for at, name in enumerate(self.shape_names, self.coefficients + 1):
            if admissible and name.endswith("ratio"):
                lower[at] = float(self.fixed)
        return Region(lower, upper, np.full(len(lower), HORIZON))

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
        if self.mundlak:
            rows += [np.tile(eye[list(x[1:])].mean(axis=0), (later, 1)) for x in self.varying]
        return np.array(rows)

    @cached_property
    def design(self) -> np.ndarray:
        """Selectors of the left side, then of each coefficient's regressor, in each equation."""
        eye, later = np.eye(self.size), np.diff(self.levels, axis=1) if self.fixed else self.levels
        design = np.zeros((1 + self.coefficients, 1 + later.shape[1], self.size))
        design[: 1 + self.slopes, 1:] = later
        design[0, 0] = eye[2] - eye[1] if self.fixed else eye[1]
        if not self.tied:
            design[1 + self.slopes :, 0] = eye[self.exogenous]
        return design

    def rows(self, theta: Array) -> Array:
        """The matrix R with u = Ra. Only the coefficients of `theta` are read."""
        coefficients = theta[: self.coefficients]
        rows = self.design[0] - jnp.tensordot(coefficients, self.design[1:], 1)
        if self.tied and not self.fixed:
            rows = rows.at[0].add(-coefficients[1:] @ self.design[2:, 1] / (1 - theta[0]))
        return rows

    def omega(self, theta: Array) -> Array:
        """Ω, which is H_T(ω) for fixed effects, and A.1 or A.3 for random ones."""
        gamma, shape, size = theta[0], theta[self.coefficients + 1 :], self.design.shape[1]
        first = np.arange(size) == 0
        corner = np.outer(first, first)
        if self.fixed:
            omega = 2 / (1 + gamma) if self.stationary else shape[0]
            return 2 * jnp.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1) + (omega - 2) * corner
        noise = np.eye(size) - corner
        if self.stationary:
            effect = jnp.where(first, 1 / (1 - gamma), 1.0)
            own = 1 / (1 - gamma**2) + shape[1:].sum()
            return noise + shape[0] * jnp.outer(effect, effect) + own * corner
        initial = jnp.where(first, 1.0, shape[1])
        return noise + shape[0] * jnp.outer(initial, initial) + shape[2] * np.outer(~first, ~first)
