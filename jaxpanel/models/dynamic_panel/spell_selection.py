"""The parameters that the spells can estimate, found from their sums on the host.

A projection on the regressors depends on how many periods it reads, so each length of spell needs
its own. If the error's variance changes, that of the first residual depends on the start too. Each
is pooled with its neighbours until it has enough units, so large samples pool nothing.
"""

from dataclasses import replace

import numpy as np

from jaxpanel.data.collinearity import independent_columns
from jaxpanel.errors import DataError
from jaxpanel.models.dynamic_panel.data import ROUNDING, Form
from jaxpanel.models.dynamic_panel.spell_structure import Pools, SpellStructure
from jaxpanel.models.dynamic_panel.spells import Sums

# The units that a length needs for each coefficient, to have a projection of its own.
UNITS_PER_COEFFICIENT = 10
# With fewer units than this for each coefficient, a pool's projection reads fewer periods.
FEWEST_PER_COEFFICIENT = 3
# The units that a start needs for a shape of its own, and a period for a variance of its own.
UNITS_PER_COHORT = 200
UNITS_PER_VARIANCE = 20
# So few units of other lengths leave a pool's projection as it would be without them.
STRAYS = 10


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


def _slope_products(structure: SpellStructure, sums: Sums, within: bool) -> np.ndarray:
    """Those of the outcome and of each slope's regressor, in levels or `within` units."""
    layout = structure.layout
    total = np.zeros((1 + structure.slopes, 1 + structure.slopes))
    for (length, start), products in zip(layout.patterns, np.asarray(sums.products), strict=True):
        dummies = np.eye(length, layout.dummies, start + 1)[:, :, None] * layout.one
        columns = np.concatenate([layout.columns[:length], dummies], axis=1)
        means = columns.mean(axis=0)
        chosen = [*structure.columns, *structure.mundlak]
        rows = columns[:, chosen]
        rows[:, len(structure.columns) :] = means[list(structure.mundlak)]
        rows -= within * means[chosen]
        total += np.tensordot(rows @ products, rows, ([0, 2], [0, 2]))
    return total


def within_estimate(structure: SpellStructure, sums: Sums) -> tuple[float, float]:
    """γ less its bias of order 1/T, and the error's variance, by least squares within units."""
    products = _slope_products(structure, sums, within=True)
    kept = 1 + np.flatnonzero(independent_columns(products[1:, 1:], ROUNDING))
    slopes = np.zeros(len(products))
    slopes[kept] = np.linalg.solve(products[np.ix_(kept, kept)], products[kept, 0])
    length = sums.shares @ structure.layout.lengths
    noise = (products[0, 0] - products[0] @ slopes) / (length - 1)
    return slopes[1] + (1 + slopes[1]) / length, noise


def _independent_slopes(asked: SpellStructure, sums: Sums) -> SpellStructure:
    columns = np.array([*asked.columns, *[-1] * len(asked.mundlak)])
    constant = asked.layout.constant
    # The constant goes first, and the dummies from the last one back: the earliest is the base.
    rank = np.select([columns == constant, columns > constant], [-np.inf, -columns], 0)
    order = np.append(1 + np.argsort(rank[1:], kind="stable"), 0)
    products = _slope_products(asked, sums, asked.fixed)[np.ix_(order, order)]
    independent = independent_columns(products, ROUNDING)[order.argsort()]
    if not independent[:2].all():
        raise DataError(
            "The effects and the regressors explain the outcome or its lag exactly, so nothing is "
            "left to estimate from. The outcome must vary over time, in more than a few units."
        )
    kept = iter(independent[2:])
    return replace(
        asked,
        varying=tuple(each for each in asked.varying if next(kept)),
        invariant=tuple(each for each in asked.invariant if not asked.fixed and next(kept)),
        effects=tuple(each for each in asked.effects if next(kept)),
        mundlak=tuple(each for each in asked.mundlak if next(kept)),
    )


def _projection(structure: SpellStructure, sums: Sums, pool: int) -> list[int]:
    """The places of the independent candidates that one pool reads."""
    layout, members = structure.layout, np.equal(structure.pools.projection, pool)
    starts = np.unique(layout.starts[members]).tolist() if structure.time_effects else []
    if structure.tied:
        return starts
    reach, mixed = structure.pools.reach[pool], structure.pools.mixed[pool]
    read = [mixed if period is None else period <= reach for _, period in structure.leads]
    places = np.flatnonzero([True] * structure.constants + read)
    # A few short spells must not make the periods of a trend look independent.
    judged = members & (mixed | (layout.lengths >= reach))
    total = np.zeros((len(places), len(places)))
    for start, sources in zip(layout.starts[judged], np.asarray(sums.sources)[judged], strict=True):
        applies = (places == start) | (places >= layout.dummies)
        rows = structure.candidates[places] * applies[:, None]
        total += rows @ sources @ rows.T
    return sorted({*starts, *places[independent_columns(total, ROUNDING)].tolist()})


def estimable(asked: SpellStructure, sums: Sums) -> SpellStructure:
    """Without collinear slopes, and with the independent candidates as the projections."""
    structure = _independent_slopes(asked, sums)
    projection = [
        (pool, place)
        for pool in range(len(structure.pools.reach))
        for place in _projection(structure, sums, pool)
    ]
    return replace(structure, projection=tuple(projection))
