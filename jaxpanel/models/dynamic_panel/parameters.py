"""The parameters of the four models and their covariance Ω, however the units are aligned."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.solvers.run import Region

# A stationary γ stays this far inside the unit circle, where Ω is finite.
MARGIN = 1e-4
HORIZON = 1e6


@dataclass(frozen=True, kw_only=True)
class Parameters(ABC):
    """They are γ, the other slopes, the first equation's projection, σ², and the shape of Ω.

    Attributes
    ----------
    varying, invariant
        An entry for each regressor that varies over time, and for each that does not.
    mundlak
        The entries of `varying` whose means over time are the last slopes, to test random effects.
    """

    varying: tuple
    invariant: tuple[int, ...]
    fixed: bool
    stationary: bool
    time_effects: bool
    mundlak: tuple = ()

    @property
    @abstractmethod
    def slopes(self) -> int:
        """The number of coefficients in the equations after the first."""

    @property
    @abstractmethod
    def design(self) -> np.ndarray:
        """Selectors of the left side, then of each coefficient's regressor, in each equation."""

    @property
    @abstractmethod
    def steady(self) -> np.ndarray:
        """Selectors of what each coefficient after γ adds to (1 - γ) times a stationary mean."""

    @abstractmethod
    def mean_restrictions(self, theta: Array) -> Array:
        """Without a time-varying regressor: what stationarity sets to zero in the projection."""

    @property
    def coefficients(self) -> int:
        """The number of slopes and of coefficients in the first equation's projection."""
        return len(self.design) - 1

    @property
    def tied(self) -> bool:
        """Whether γ and the slopes determine the initial value's mean and variance."""
        return self.stationary and not self.varying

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

    def rows(self, theta: Array) -> Array:
        """The matrix R with u = Ra. Only the coefficients of `theta` are read."""
        coefficients = theta[: self.coefficients]
        rows = self.design[0] - jnp.tensordot(coefficients, self.design[1:], 1)
        if self.tied and not self.fixed:
            rows = rows.at[0].add(-coefficients[1:] @ self.steady / (1 - theta[0]))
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

    def variances(
        self, gamma: Array, noise: Array, first: Array, cross: Array, later: Array
    ) -> Array:
        """σ² and the shape of Ω, with admissible ratios, to start from.

        The arguments estimate σ², the variance of the first residual, its covariance with a later
        one, and the variance of that.
        """
        if self.fixed:
            return jnp.array([noise, jnp.maximum(first / noise, 1.0)][: 2 - self.stationary])
        initial, effect = first / noise, later / noise - 1
        if self.stationary:
            effect = jnp.maximum(effect, 0.0)
            rest = jnp.maximum(initial - effect / (1 - gamma) ** 2 - 1 / (1 - gamma**2), 0.0)
            return jnp.array([noise, effect, rest][: 3 - self.tied])
        slope = cross / first
        return jnp.array([noise, initial, slope, jnp.maximum(effect - slope**2 * initial, 0.0)])
