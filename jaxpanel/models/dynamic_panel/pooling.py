"""Which spells share a first equation, and which periods share a variance.

A projection on the regressors depends on how many periods it reads, so each length of spell needs
its own. If the error's variance changes, that of the first residual depends on the start too. Each
is pooled with its neighbours until it has enough units, so large samples pool nothing.
"""

from typing import NamedTuple

import numpy as np

from jaxpanel.models.dynamic_panel.data import Form

# The units that a length needs for each coefficient, to have a projection of its own.
UNITS_PER_COEFFICIENT = 10
# With fewer units than this for each coefficient, a pool's projection reads fewer periods.
FEWEST_PER_COEFFICIENT = 3
# The units that a start needs for a shape of its own, and a period for a variance of its own.
UNITS_PER_COHORT = 200
UNITS_PER_VARIANCE = 20
# So few units of other lengths leave a pool's projection as it would be without them.
STRAYS = 10


class Pools(NamedTuple):
    """Numbers of groups. A *pattern* is a start and a length T that some spell has.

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


def _pooled(keys: np.ndarray, units: np.ndarray, needed: np.ndarray | int) -> np.ndarray:
    """A group for each entry, of neighbouring keys that together have the units `needed`."""
    needs = np.broadcast_to(needed, keys.shape)
    groups = np.zeros(len(keys), int)
    group = total = 0
    for key in np.unique(keys):
        own = keys == key
        groups[own] = group
        total += units[own].sum()
        if total >= needs[own].max():
            group += 1
            total = 0
    # Those that are left over join the last full group.
    return np.minimum(groups, max(group - 1, 0))


def _reach(lengths: np.ndarray, units: np.ndarray, regressors: int) -> int:
    """The median length, if the units can bear that many coefficients. `lengths` are in order."""
    median = lengths[np.searchsorted(units.cumsum(), units.sum() / 2)]
    borne = units.sum() // (FEWEST_PER_COEFFICIENT * regressors)
    return int(np.clip(borne, lengths[0], median))


def pool(patterns: np.ndarray, units: np.ndarray, regressors: int, form: Form) -> Pools:
    """From rows of (length, start) in order, their `units`, and the time-varying `regressors`."""
    lengths, starts = patterns.T
    projection = np.zeros(len(patterns), int)
    reach = [int(lengths[0])]
    mixed = [False]
    if regressors and not form.shortest:
        constants = np.bincount(lengths)[lengths] if form.time_effects else 1
        coefficients = regressors * (lengths + 1) + constants
        projection = _pooled(lengths, units, UNITS_PER_COEFFICIENT * coefficients)
        reach, mixed = [], []
        for own in projection == np.unique(projection)[:, None]:
            reach.append(_reach(lengths[own], units[own], regressors))
            mixed.append(bool(units[own & (lengths != reach[-1])].sum() > STRAYS))

    periods = np.arange((starts + lengths).max() + 1)
    variance = np.zeros_like(periods)
    cohort = projection.copy()
    if not form.equal_variances:
        since = periods[:, None] - starts
        explained = ((since > 0) & (since <= lengths)) @ units
        variance = _pooled(periods, explained, UNITS_PER_VARIANCE)
    if variance.any():
        count = 0
        for own in projection == np.unique(projection)[:, None]:
            cohort[own] = count + _pooled(starts[own], units[own], UNITS_PER_COHORT)
            count = cohort[own].max() + 1
    numbers = (tuple(each.tolist()) for each in (projection, cohort, variance))
    return Pools._make([*numbers, tuple(reach), tuple(mixed)])
