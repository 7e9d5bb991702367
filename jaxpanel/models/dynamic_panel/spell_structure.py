"""The residuals of spells that differ in their start and in their length T.

Weight a spell's residuals e in levels by one over their periods' variances, and call the weights'
sum s. The deviations from the weighted mean ē depend on the shocks alone. The rest is a part
*between* units. With random effects that is the pair (u₀, ē). With fixed effects it is Δy₁'s
residual plus ē - e₁, the mean of the cumulated u. Its covariance is that of the lasting parts, plus
1/s in the last place. All of them are linear in a vector b of the unit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.shapes import Leaf
from jaxpanel.models.dynamic_panel.spells import SpellLayout
from jaxpanel.models.dynamic_panel.variants import Variant


class Pools(NamedTuple):
    """Numbers of groups.

    Attributes
    ----------
    projection, cohort
        For each pattern.
    variance
        For each calendar period.
    reach
        For each projection, the last period of a spell that it reads.
    mixed
        For each projection, whether many of its spells have another length than that. It then
        also reads the regressors' means over the spell, which is how the other periods matter.
    """

    projection: tuple[int, ...]
    cohort: tuple[int, ...]
    variance: tuple[int, ...]
    reach: tuple[int, ...]
    mixed: tuple[bool, ...]


class Residuals(NamedTuple):
    """One pattern's residuals at given parameters.

    Attributes
    ----------
    variances, weights
        For each period of the longest spell. The weights are zero after this spell's end.
    steps
        For each of those, the vector that gives eₜ - e₁ from the layout's `changes`.
    rows
        From b: ē - e₁, and then the part between units.
    lasting
        The covariance of the lasting parts.
    """

    variances: Array
    weights: Array
    steps: Array
    rows: Array
    lasting: Array

    def uncorrelated(self) -> tuple[Array, Array]:
        """The matrix that makes the part between units so, and the variances that it leaves."""
        between = self.lasting.at[-1, -1].add(1 / self.weights.sum())
        if len(between) == 1:
            return jnp.ones((1, 1)), between[0]
        slope = between[0, 1] / between[0, 0]
        variances = jnp.array([between[0, 0], between[1, 1] - slope * between[0, 1]])
        return jnp.array([[1.0, 0.0], [-slope, 1.0]]), variances


@dataclass(frozen=True, kw_only=True)
class SpellStructure(Variant):
    """A model of spells.

    Attributes
    ----------
    varying, invariant, effects, mundlak
        The columns that have a slope, unless fixed effects absorb them. `effects` are the dummies.
    projection
        For each coefficient of a first equation: its pool, and its place among the `candidates`.
    """

    layout: SpellLayout
    pools: Pools
    effects: tuple[int, ...]
    projection: tuple[tuple[int, int], ...]

    @property
    def columns(self) -> list[int]:
        """The outcome's column, and then those of the slopes but Mundlak's."""
        return [0, 1, *self.varying, *self.invariant * (not self.fixed), *self.effects]

    @property
    def slopes(self) -> int:
        """The number of coefficients in the equations after the first."""
        return len(self.columns) - 1 + len(self.mundlak)

    @property
    def coefficients(self) -> int:
        """The number of slopes and of coefficients in the projections."""
        return self.slopes + len(self.projection)

    @property
    def effect_positions(self) -> np.ndarray:
        """Where the time effects stand among the parameters."""
        return np.arange(len(self.columns) - 1 - len(self.effects), len(self.columns) - 1)

    @property
    def constants(self) -> int:
        """The number of `candidates` that are a constant or the dummy of a start."""
        return self.layout.dummies or 1

    @property
    def leads(self) -> list[tuple[int, int | None]]:
        """The variable and the spell's period of each of the other candidates; None for a mean."""
        regressors = range(1, self.layout.variables)
        periods = range(self.fixed, self.layout.longest + 1)
        single = [(variable, period) for variable in regressors for period in periods]
        return [*single, *((variable, None) for variable in regressors)]

    @cached_property
    def candidates(self) -> np.ndarray:
        """From the layout's sources: the constants, and then the `leads`."""
        layout, regressors = self.layout, self.layout.variables - 1
        one, values, means = np.split(np.eye(layout.sources), [1, layout.sources - regressors])
        values = values.reshape(regressors, layout.longest + 1, layout.sources)
        if self.fixed:
            values = np.diff(values, axis=1)
        return np.vstack([one.repeat(self.constants, 0), values.reshape(-1, layout.sources), means])

    @property
    def owners(self) -> np.ndarray:
        """The pool of each coefficient of the `projection`."""
        return np.array([owner for owner, _ in self.projection], int)

    @property
    def places(self) -> np.ndarray:
        """Its place among the `candidates`."""
        return np.array([place for _, place in self.projection], int)

    @cached_property
    def applies(self) -> np.ndarray:
        """For each pattern, which of those coefficients are in its first equation."""
        in_pool = np.equal.outer(self.pools.projection, self.owners)
        at_start = self.layout.starts[:, None] == self.places
        return in_pool & (at_start | (self.places >= self.layout.dummies))

    def mean_restrictions(self, theta: Array) -> Array:
        """The mean of Δy₁ is zero, and that of y₀ is b'z / (1 - γ), apart from time effects."""
        tested = np.flatnonzero(self.places >= self.layout.dummies)
        projection = theta[self.slopes + tested]
        if self.fixed:
            return projection
        rows = self.layout.combine(self.candidates[self.places[tested]], np.ones(()))
        same = self.layout.columns[0, list(self.invariant)] @ rows.T
        return (1 - theta[0]) * projection - theta[1 : 1 + len(self.invariant)] @ same

    def _first(self, theta: Array, pattern: Array, length: Array) -> Array:
        """From b: the first equation's residual."""
        layout = self.layout
        outcome = layout.values[1, 0] - layout.values[0, 0] if self.fixed else layout.values[0, 0]
        own = jnp.asarray(self.applies)[pattern] * theta[self.slopes : self.coefficients]
        weights = jnp.zeros(len(self.candidates)).at[self.places].add(own)
        row = outcome - layout.combine(weights @ self.candidates, length)
        if self.tied and not self.fixed:
            steady = layout.columns[0, list(self.invariant)]
            # With time effects, each start has its own constant.
            steady[:, 0] *= not self.time_effects
            row -= theta[1 : 1 + len(steady)] @ steady / (1 - theta[0])
        return row

    def residuals(self, theta: Array, pattern: Leaf) -> Residuals:
        """Those of the spells that have this `pattern`."""
        layout, own = self.layout, len(self.columns) - 1
        length, start = jnp.array(layout.patterns)[pattern]
        periods = np.arange(1, layout.longest + 1)
        dates = start + jnp.minimum(periods, length)
        variances = self.noise(theta)[np.array(self.pools.variance)][dates]
        weights = (periods <= length) / variances
        shares = weights / weights.sum()

        signed = jnp.append(1.0, -theta[:own]) @ np.eye(layout.width)[self.columns]
        slopes = signed[: layout.constant]
        intercepts = jnp.full(layout.longest, signed[layout.constant])
        if self.time_effects:
            intercepts += signed[layout.constant + 1 + dates]
        shifts = intercepts - intercepts[0]
        steps = jnp.column_stack([jnp.tile(slopes, (layout.longest, 1)), shifts])
        mean = shares @ (slopes @ layout.changes[:, :-1]) + (shares @ shifts) * layout.one

        first = self._first(theta, pattern, length)
        if self.fixed:
            rows = [mean, first + mean]
        else:
            level = jnp.append(slopes, intercepts[0]) @ layout.columns[0]
            level -= theta[own : self.slopes] @ layout.means(length)[np.array(self.mundlak, int)]
            rows = [mean, first, level + mean]
        shape = self.shapes(theta)[jnp.array(self.pools.cohort)[pattern]]
        lasting = self.noise(theta).mean() * self.lasting(theta[0], shape)
        return Residuals(variances, weights, steps, jnp.array(rows), lasting)
