"""The four variants of the model: their parameters and their errors, however units are aligned."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from jaxpanel.core.shapes import Leaf
from jaxpanel.core.solvers.run import Region
from jaxpanel.runtime.arrays import namespace

# A stationary γ stays this far inside the unit circle, where Ω is finite.
MARGIN = 1e-4
HORIZON = 1e6
# A start stays further inside.
LARGEST_GAMMA = 0.99


@dataclass(frozen=True, kw_only=True)
class Variant(ABC):
    """The effects are fixed or random, and the initial value is free or stationary.

    The parameters are γ, the other slopes, the first equation's projection, the error's variances,
    and the shape of Ω. σ² is the mean of those variances. The methods are portable.

    Attributes
    ----------
    varying, invariant
        An entry for each regressor that varies over time, and for each that does not.
    mundlak
        The entries of `varying` whose means over time are the last slopes, to test random effects.
    noises
        The number of the error's variances: one, or one for each period.
    cohorts
        The number of groups of units that have a shape of their own.
    """

    varying: tuple
    invariant: tuple[int, ...]
    fixed: bool
    stationary: bool
    time_effects: bool
    mundlak: tuple = ()
    noises: int = 1
    cohorts: int = 1

    @property
    @abstractmethod
    def slopes(self) -> int:
        """The number of coefficients in the equations after the first."""

    @property
    @abstractmethod
    def coefficients(self) -> int:
        """The number of slopes and of coefficients in the first equation's projection."""

    @abstractmethod
    def mean_restrictions(self, theta: Leaf) -> Leaf:
        """Without a time-varying regressor: what stationarity sets to zero in the projection."""

    @property
    def count(self) -> int:
        """The number of parameters."""
        return self.coefficients + self.noises + self.cohorts * len(self.shape_names)

    @property
    def tied(self) -> bool:
        """Whether γ and the slopes determine the initial value's mean."""
        return self.stationary and not self.varying

    @property
    def known_past(self) -> bool:
        """Whether the shocks before the sample have the variance σ² too."""
        return self.stationary and self.noises == 1

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The parameters of one cohort's Ω. Each ratio is a variance over σ²."""
        if self.fixed:
            return () if self.known_past else ("initial_ratio",)
        if not self.stationary:
            return "initial_ratio", "effect_on_initial", "effect_ratio"
        if self.tied and self.known_past:
            return ("effect_ratio",)
        return "effect_ratio", "prediction_ratio"

    def region(self, admissible: bool) -> Region:
        """With `admissible`, no part of the error has a negative variance; so ω ≥ 1."""
        lower, upper, _ = Region.unbounded(self.count)
        if self.stationary:
            lower[0], upper[0] = MARGIN - 1, 1 - MARGIN
        first_shape = self.coefficients + self.noises
        if admissible and self.noises > 1:
            lower[self.coefficients : first_shape] = 0.0
        for at, name in enumerate(self.shape_names * self.cohorts, first_shape):
            if admissible and name.endswith("ratio"):
                lower[at] = float(self.fixed)
        return Region(lower, upper, np.full(len(lower), HORIZON))

    def start(self, gamma: Leaf) -> Leaf:
        """A value of γ at which Ω is regular."""
        if self.stationary:
            return namespace(gamma).clip(gamma, -LARGEST_GAMMA, LARGEST_GAMMA)
        return gamma

    def noise(self, theta: Leaf) -> Leaf:
        """The error's variances."""
        return theta[self.coefficients : self.coefficients + self.noises]

    def shapes(self, theta: Leaf) -> Leaf:
        """A row for each cohort."""
        return theta[self.coefficients + self.noises :].reshape(self.cohorts, len(self.shape_names))

    def _past(self, gamma: Leaf) -> Leaf | float:
        """The part of the variance of y₀, over σ², that is known to come from earlier shocks."""
        return 1 / (1 - gamma**2) if self.known_past else 0.0

    def lasting(self, gamma: Leaf, shape: Leaf) -> Leaf:
        """The covariance, over σ², of the parts of a unit's errors that are not a period's shock.

        With fixed effects that is the part that all the cumulated u share. With random effects
        they are the first residual and the effect.
        """
        if self.fixed:
            omega = 2 / (1 + gamma) if self.known_past else shape[0]
            return (omega - 1) * np.ones((1, 1))
        if self.stationary:
            effect = shape[0]
            cross = effect / (1 - gamma)
            initial = cross / (1 - gamma) + self._past(gamma) + shape[1:].sum()
        else:
            initial = shape[0]
            cross = shape[1] * initial
            effect = shape[1] * cross + shape[2]
        return initial * np.diag([1, 0]) + cross * (1 - np.eye(2)) + effect * np.diag([0, 1])

    def variances(self, gamma: Leaf, noise: Leaf, first: Leaf, cross: Leaf, later: Leaf) -> Leaf:
        """The variances and the shapes to start from: all alike, and with admissible ratios.

        The arguments estimate σ², the variance of the first residual, its covariance with a later
        one, and the variance of that.
        """
        xp = namespace(gamma, noise)
        initial = first / noise
        effect = later / noise - 1
        if self.fixed:
            shape = [xp.maximum(initial, 1.0)]
        elif self.stationary:
            effect = xp.maximum(effect, 0.0)
            rest = initial - effect / (1 - gamma) ** 2 - self._past(gamma)
            shape = [effect, xp.maximum(rest, 0.0 if self.known_past else 1.0)]
        else:
            slope = cross / first
            shape = [initial, slope, xp.maximum(effect - slope**2 * initial, 0.0)]
        shapes = xp.tile(xp.array(shape)[: len(self.shape_names)], self.cohorts)
        return xp.append(xp.full(self.noises, noise), shapes)


def serial_mean(variances: Leaf, length: Leaf | int) -> Leaf:
    """The mean of Σ dₜdₜ₋₁ + Σ dₜ²/T, where d is T = `length` uncorrelated errors less their mean.

    It is zero if their `variances` are equal. Those after the first T are not read.
    """
    ends = variances[0] + variances[length - 1]
    total = variances @ (np.arange(len(variances)) < length)
    return (ends - 2 * total / length) / length
