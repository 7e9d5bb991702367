"""Each unit's spell: its longest run of periods without a gap. The first is its initial one."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpanel.core.summaries.sample import Sample
from jaxpanel.data.reading import CHOSEN
from jaxpanel.data.statistics import Extremes, Spread
from jaxpanel.data.usage import Bits, Filter, Usage, has_all, select_units
from jaxpanel.errors import DataError
from jaxpanel.fitting.running import load_sample
from jaxpanel.models.dynamic_panel.data import Form, Regression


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
