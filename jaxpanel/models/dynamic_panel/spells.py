"""Each unit's spell: its longest run of periods without a gap. The first is its initial one.

The spells that have one start and one length form a *pattern*. Their summaries are the products of
a vector b, for each pattern.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.shapes import Leaf
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import weighted_mean
from jaxpanel.data.reading import CHOSEN
from jaxpanel.data.statistics import Extremes, Spread
from jaxpanel.data.usage import Bits, Filter, Usage, has_all, select_units
from jaxpanel.errors import DataError
from jaxpanel.fitting.running import load_sample
from jaxpanel.models.dynamic_panel.data import Form, Regression
from jaxpanel.runtime.programs import inside_trace, program


class Spell(NamedTuple):
    """Units' variables by calendar period, zero outside the spell; its initial period; and T."""

    values: np.ndarray
    start: np.ndarray
    length: np.ndarray


class Spells(NamedTuple):
    """The units, and what is known of them all.

    Attributes
    ----------
    patterns, units
        The distinct rows of (T, start) in order, and the number of units that have each.
    varying
        Which variables change within some spell.
    origins, scales
        What was subtracted from each variable, and what it was then divided by.
    """

    sample: Sample
    usage: Usage
    patterns: np.ndarray
    units: np.ndarray
    varying: np.ndarray
    origins: np.ndarray
    scales: np.ndarray


def _longest_run(marks: np.ndarray) -> np.ndarray:
    """In each row, the longest run of marks; of several, the earliest."""
    at = np.arange(marks.shape[1])
    so_far = at - np.maximum.accumulate(np.where(marks, -1, at), axis=1)
    end, length = so_far.argmax(axis=1)[:, None], so_far.max(axis=1)[:, None]
    return (at > end - length) & (at <= end)


def _filters(count: int) -> dict[str, Filter]:
    """Those that leave the explained rows. Lags read the `count` variables outside a subset too."""

    def after_another(values: np.ndarray, _: np.ndarray) -> np.ndarray:
        return has_all(values[:, :, :count]).cumsum(axis=1) > 1

    def in_spell(values: np.ndarray, left: np.ndarray) -> np.ndarray:
        return _longest_run(left & np.pad(has_all(values[:, :-1, :count]), ((0, 0), (1, 0))))

    return {
        "a variable is missing": has_all,
        "the unit's first period gives only the initial value": after_another,
        "of a gap: only the unit's longest run of periods is explained": in_spell,
        "the unit lacks 3 periods in a row": lambda _, left: left.sum(axis=1, keepdims=True) > 1,
    }


def _cut(count: int, values: np.ndarray, cells: Bits) -> Spell:
    """With NaN outside the spell."""
    explained = cells.mask()
    explained = explained[explained.any(axis=1)]
    inside = explained | np.roll(explained, -1, axis=1)
    values = np.where(inside[:, :, None], values[:, :, :count], np.nan)
    return Spell(values, inside.argmax(axis=1), explained.sum(axis=1))


def _statistics(spell: Spell) -> tuple[Spread, Extremes, np.ndarray, np.ndarray]:
    flat = spell.values.reshape(-1, spell.values.shape[2])
    varying = np.less(*Extremes.of(spell.values, axis=1)).any(axis=0)
    periods = spell.values.shape[1]
    counts = np.bincount(spell.length * periods + spell.start, minlength=periods**2)
    return Spread.of(flat), Extremes.of(flat), varying, counts.reshape(periods, periods)


def load_spells(regression: Regression, form: Form) -> Spells:
    """Find the spells, count what they leave out, and hand them to the engine."""
    reading = regression.reading
    count = len(reading.keys) - (CHOSEN in reading.keys)
    none = DataError("The order condition fails: no unit has all variables in 3 periods in a row.")
    units, usage = select_units(reading, _filters(count), if_empty=none)
    spells = units.map(partial(_cut, count), usage.cells)
    spread, extremes, varying, counts = spells.total(_statistics)
    scales = np.where(np.less(*extremes), np.sqrt(spread.variance), 1.0)
    origins = spread.mean * (form.fixed or form.time_effects or regression.design.intercept)
    if form.stationary and form.time_effects and not form.fixed:
        # The initial mean b'z / (1 - γ) is not linear, so no affine map could undo z's centring.
        origins[1:] *= varying[1:]

    def standardised(spell: Spell) -> Spell:
        return spell._replace(values=np.nan_to_num((spell.values - origins) / scales))

    sample = load_sample(spells.map(standardised), usage)
    return Spells(sample, usage, np.argwhere(counts), counts[counts > 0], varying, origins, scales)


@dataclass(frozen=True)
class SpellLayout:
    """The columns of a spell, and the entries of b.

    The columns are y, its lag, the regressors, a constant, and the `dummies` of the calendar. b is
    a one, the variables in the spell's period 0, and their changes since then in each later period.
    After a spell's end they stay as they were. `patterns` has each (length, start) that occurs.
    """

    variables: int
    dummies: int
    patterns: tuple[tuple[int, int], ...]

    @property
    def constant(self) -> int:
        """The position of the constant among the columns."""
        return self.variables + 1

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.constant + 1 + self.dummies

    @property
    def lengths(self) -> np.ndarray:
        """Each pattern's T, in order."""
        return np.array(self.patterns)[:, 0]

    @property
    def starts(self) -> np.ndarray:
        """Each pattern's initial period."""
        return np.array(self.patterns)[:, 1]

    @property
    def longest(self) -> int:
        """The largest T."""
        return self.patterns[-1][0]

    @property
    def size(self) -> int:
        """The length of b."""
        return 1 + (self.longest + 1) * self.variables

    @property
    def one(self) -> np.ndarray:
        """From b: its one."""
        return np.eye(1, self.size)[0]

    @cached_property
    def values(self) -> np.ndarray:
        """From b: the variables in the spell's periods, (periods, variables)."""
        values = np.eye(self.size)[1:].reshape(-1, self.variables, self.size)
        values[1:] += values[0]
        return values

    @cached_property
    def columns(self) -> np.ndarray:
        """From b: the columns up to the constant, in the spell's periods from 1 on."""
        now, before = self.values[1:], self.values[:-1]
        ones = np.broadcast_to(self.one, now[:, :1].shape)
        return np.concatenate([now[:, :1], before[:, :1], now[:, 1:], ones], axis=1)

    @cached_property
    def changes(self) -> np.ndarray:
        """The same less their values in period 1. The constant stays, for the time effects."""
        changes = self.columns - self.columns[0]
        changes[:, -1] = self.one
        return changes

    def means(self, length: Leaf) -> Array:
        """From b: the columns' means over the explained periods."""
        weights = (length > np.arange(self.longest)) / length
        return (weights @ self.columns.reshape(self.longest, -1)).reshape(-1, self.size)

    @property
    def sources(self) -> int:
        """The number of values that a projection may draw on. See `combine`."""
        return 1 + (self.longest + 2) * (self.variables - 1)

    def combine(self, weights: Leaf, length: Leaf) -> Leaf:
        """From b: a sum of a one, each regressor in each period, and their means less x₀."""
        leading = self.values[:, 1:].swapaxes(0, 1).reshape(-1, self.size)
        shared = np.vstack([self.one, leading])
        means = self.means(length)[2:-1] - self.values[0, 1:]
        return weights[..., : len(shared)] @ shared + weights[..., len(shared) :] @ means

    def read(self, spell: Spell) -> tuple[Array, Array]:
        """One unit's pattern, and its b."""
        numbers = np.zeros((self.longest + 1, len(spell.values)), int)
        numbers[self.lengths, self.starts] = range(len(self.patterns))
        values = spell.values[spell.start + jnp.minimum(np.arange(self.longest + 1), spell.length)]
        vector = jnp.concatenate([jnp.ones(1), values[0], (values[1:] - values[0]).ravel()])
        return jnp.asarray(numbers)[spell.length, spell.start], vector


class Sums(NamedTuple):
    """Each pattern's part of a mean over units. They serve every model of these spells.

    Attributes
    ----------
    products
        Those of b.
    changes, sources
        Those of the layout's `changes` in each period, and of its `sources`.
    """

    products: Array
    changes: Array
    sources: Array
    sample: Sample

    @property
    def shares(self) -> Leaf:
        """The patterns' shares of the units."""
        if inside_trace():
            return self.products[:, 0, 0]
        return np.asarray(self.products)[:, 0, 0]


def spell_sums(layout: SpellLayout, sample: Sample) -> Sums:
    """One pass."""
    products, changes, sources = _means(layout, sample)
    return Sums(products, changes, sources, sample)


@program()
def _means(layout: SpellLayout, sample: Sample) -> tuple[Array, Array, Array]:
    def sums(spells: Spell, weights: Array) -> Array:
        patterns, vectors = jax.vmap(layout.read)(spells)
        squares = (weights[:, None] * vectors)[:, :, None] * vectors[:, None]
        return jax.ops.segment_sum(squares, patterns, len(layout.patterns))

    products = weighted_mean(sums, sample)
    changes = jnp.einsum("tja,gab,tkb->gtjk", layout.changes, products, layout.changes)
    sources = jax.vmap(layout.combine, (None, 0))(np.eye(layout.sources), jnp.array(layout.lengths))
    return products, changes, sources @ products @ sources.mT
