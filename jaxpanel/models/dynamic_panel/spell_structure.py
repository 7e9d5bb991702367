"""The residuals of spells that differ in their start and in their length T.

A spell's residuals e in levels split into their deviations from their mean ē, which have the
variance σ² alone, and a part *between* units. With random effects that is the pair (u₀, ē). With
fixed effects it is Δy₁'s residual plus ē - e₁, the mean of the cumulated u. Its covariance is σ²
times the corner of Ω, less 1 - 1/T in the last place. It is linear in a vector b of the unit.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.models.dynamic_panel.parameters import Parameters
from jaxpanel.models.dynamic_panel.spells import Spell


@dataclass(frozen=True)
class Layout:
    """The columns of a spell, and the entries of b.

    The columns are y, its lag, the regressors, a constant, and the `dummies` of the calendar. b has
    their means, the variables in the spell's periods 0 to `reach`, and dummies of its start.
    `lengths` counts the T that may occur, from `reach` on.
    """

    variables: int
    dummies: int
    reach: int
    lengths: int

    @property
    def constant(self) -> int:
        """The position of the constant, among the columns and in b."""
        return self.variables + 1

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.constant + 1 + self.dummies

    @cached_property
    def selectors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From b: the means, the leading values (periods, variables), and the start's dummies."""
        leading = (self.reach + 1) * self.variables
        eye = np.eye(self.width + leading + self.dummies)
        means, head, starts = np.split(eye, [self.width, self.width + leading])
        return means, head.reshape(self.reach + 1, self.variables, -1), starts

    @cached_property
    def first(self) -> np.ndarray:
        """From b: the columns in the spell's period 1."""
        means, head, starts = self.selectors
        constant, dummies = means[self.constant], np.roll(starts, 1, axis=0)
        return np.vstack([head[1, 0], head[0, 0], head[1, 1:], constant, dummies])

    @property
    def sizes(self) -> np.ndarray:
        """The T that may occur."""
        return self.reach + np.arange(self.lengths)

    def split(self, spell: Spell) -> tuple[Array, Array]:
        """One unit's deviations (periods, columns), zero where it is not explained, and its b."""
        values, periods = spell.values, len(spell.values)
        since = jnp.arange(periods) - spell.start
        explained = ((since > 0) & (since <= spell.length))[:, None]
        lag, dummies = jnp.roll(values[:, :1], 1, axis=0), np.eye(periods, self.dummies)
        columns = jnp.hstack([values[:, :1], lag, values[:, 1:], np.ones((periods, 1)), dummies])
        means = (columns * explained).sum(axis=0) / spell.length
        head = (since == np.arange(self.reach + 1)[:, None]) @ values
        between = jnp.concatenate([means, head.ravel(), (since == 0) @ dummies])
        return (columns - means) * explained, between


@dataclass(frozen=True, kw_only=True)
class SpellStructure(Parameters):
    """A model of spells.

    Attributes
    ----------
    varying, invariant, effects, mundlak
        The columns that have a slope, unless fixed effects absorb them. `effects` are the dummies.
    projection
        The positions among the `candidates` of the first equation's regressors.
    """

    layout: Layout
    effects: tuple[int, ...]
    projection: tuple[int, ...]

    @property
    def columns(self) -> list[int]:
        """The outcome's column, and then those of the slopes but Mundlak's."""
        return [0, 1, *self.varying, *self.invariant * (not self.fixed), *self.effects]

    @property
    def slopes(self) -> int:
        """The number of coefficients in the equations after the first."""
        return len(self.columns) - 1 + len(self.mundlak)

    @property
    def constants(self) -> int:
        """The number of `candidates` that are a constant or the dummy of a start."""
        return self.layout.dummies or 1

    @cached_property
    def candidates(self) -> np.ndarray:
        """From b: those, then each regressor's changes or levels as far as the shortest spell."""
        means, head, starts = self.layout.selectors
        values = (np.diff(head, axis=0) if self.fixed else head)[:, 1:].swapaxes(0, 1)
        constants = starts if self.time_effects else means[self.layout.constant]
        return np.vstack([constants, values.reshape(-1, head.shape[2])])

    @cached_property
    def levels(self) -> np.ndarray:
        """From the deviations: the outcome, and each slope's regressor."""
        return np.pad(np.eye(self.layout.width)[self.columns], ((0, len(self.mundlak)), (0, 0)))

    @cached_property
    def design(self) -> np.ndarray:
        """From b: the left side, then each coefficient's regressor, in the part between units."""
        (means, head, _), first = self.layout.selectors, self.layout.first
        design = np.zeros((1 + self.slopes + len(self.projection), 2 - self.fixed, means.shape[1]))
        design[: 1 + self.slopes, -1] = (means - self.fixed * first)[[*self.columns, *self.mundlak]]
        design[0, 0] += head[1, 0] - head[0, 0] if self.fixed else head[0, 0]
        design[1 + self.slopes :, 0] = self.candidates[list(self.projection)]
        return design

    @property
    def steady(self) -> np.ndarray:
        """The time-invariant regressors. With time effects, each start has its own constant."""
        steady = np.zeros_like(self.design[2:, 0])
        steady[: len(self.invariant)] = self.layout.selectors[0][list(self.invariant)]
        steady[:, self.layout.constant] *= not self.time_effects
        return steady

    def mean_restrictions(self, theta: Array) -> Array:
        """The mean of Δy₁ is zero, and that of y₀ is b'z / (1 - γ), apart from time effects."""
        tested = np.flatnonzero(np.array(self.projection) >= self.layout.dummies)
        projection = theta[self.slopes + tested]
        if self.fixed:
            return projection
        means, head, _ = self.layout.selectors
        initial = np.vstack([head[0, :1], head[0], means[self.layout.constant]])
        same = initial[list(self.invariant)] @ self.design[1 + self.slopes + tested, 0].T
        return (1 - theta[0]) * projection - theta[1 : 1 + len(self.invariant)] @ same

    def within(self, theta: Array) -> Array:
        """The vector that gives the residuals' deviations from those of the columns."""
        return self.levels[0] - theta[: self.slopes] @ self.levels[1:]

    def between(self, theta: Array) -> tuple[Array, Array]:
        """Rows that give uncorrelated parts from b, and their variances over σ² if T were one."""
        rows, omega = self.rows(theta), self.omega(theta)
        if self.fixed:
            return rows, omega[0]
        slope = omega[0, 1] / omega[0, 0]
        variances = jnp.array([omega[0, 0], omega[1, 1] - slope * omega[0, 1]])
        return jnp.array([rows[0], rows[1] - slope * rows[0]]), variances
