"""The transformed equations, one for each period, and in a system then the equations in levels."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.core.summaries.instruments import Equations
from jaxpanel.data.blocks import Blocks, select, zero_filled
from jaxpanel.data.formulas.formula import Design
from jaxpanel.data.levels import in_subset, with_earlier, without_absent_levels
from jaxpanel.data.reading import CHOSEN, Reading
from jaxpanel.data.statistics import Spread
from jaxpanel.data.usage import Filter, Usage, select_units
from jaxpanel.errors import JaxpanelWarning, ModelError
from jaxpanel.models.arellano_bond import ahn_schmidt
from jaxpanel.models.arellano_bond.moments import Extra
from jaxpanel.models.arellano_bond.specification import Form, Sequential, Standard
from jaxpanel.models.arellano_bond.stacking import Block, Presence, Stacker, lagged_source
from jaxpanel.models.arellano_bond.transforms import differences
from jaxpanel.models.linear.instruments import Instruments, Source, check_origin
from jaxpanel.models.linear.regressors import INTERCEPT, fixed_terms, independent_regressors

LACKING = {
    "difference": "there is no previous period to difference with",
    "orthogonal": "there is no later period to deviate from",
}


class Terms(NamedTuple):
    """What the user listed. `collapse` is whether all moments are collapsed."""

    design: Design
    sequential: list[Sequential]
    standard: list[Standard]
    time: Hashable
    collapse: bool


class System(NamedTuple):
    """The data of the estimator.

    Attributes
    ----------
    names, units
        The regressors' labels, and each unit's equations.
    means, squares
        What was subtracted from the outcome and each regressor; and the means of the regressors'
        products over all equations.
    exogenous
        The regressors that are their own instruments.
    paired
        The periods that have a nonlinear moment.
    in_levels
        The number of units with a complete period, whether or not they have an equation.
    """

    names: tuple[str, ...]
    units: Blocks[Equations]
    means: np.ndarray
    squares: np.ndarray
    exogenous: tuple[str, ...]
    paired: np.ndarray
    in_levels: int
    instruments: Instruments
    usage: Usage
    alerts: list[JaxpanelWarning]


def with_levels_of_subset(terms: Terms, reading: Reading, form: Form) -> tuple[Terms, Reading]:
    """Without the dummies of the levels that no equation reads, also as standard instruments."""
    used = with_earlier if form.transform == "difference" else in_subset
    lagged = [each.lagged.variable.name for each in terms.sequential]
    design, reading = without_absent_levels(terms.design, reading, lagged, used)
    standard = [each for each in terms.standard if each.variable in reading.keys]
    return terms._replace(design=design, standard=standard), reading


def _presence(terms: Terms, reading: Reading, form: Form) -> Presence:
    """The reading begins with the design's variables."""
    needed, untransformed = list(range(len(terms.design.names))), list[int]()
    for each in (each for each in terms.standard if not each.optional):
        group = untransformed if each.side == "untransformed" else needed
        if (at := reading.keys.index(each.variable)) not in group:
            group.append(at)
    chosen = reading.keys.index(CHOSEN) if CHOSEN in reading.keys else None
    # A slice copies nothing.
    leading = max(needed) < len(needed)
    return Presence(form, slice(len(needed)) if leading else needed, untransformed, chosen)


def _select(reading: Reading, presence: Presence) -> tuple[Blocks[np.ndarray], Usage]:
    """The units with observations that count, as Stata counts them."""
    filters: dict[str, Filter] = {
        "a variable, a lag or a standard instrument is missing": presence.complete
    }
    if presence.form.system:
        return select_units(reading, filters)
    forward = presence.form.transform == "orthogonal"

    def by_row(equations: np.ndarray) -> np.ndarray:
        return np.roll(equations, -1, axis=1) if forward else equations

    filters[LACKING[presence.form.transform]] = lambda read, _: by_row(presence.transformed(read))
    if presence.untransformed:
        reason = "an untransformed instrument is missing"
        filters[reason] = lambda read, _: by_row(presence.instrumented(read))
    none = ModelError(
        "The order condition fails: no unit has the two complete periods that the "
        "transformation needs. Use fewer lags, or add periods."
    )
    return select_units(reading, filters, if_empty=none)


def _add_sequential(instruments: Instruments, source: Source, term: Sequential, form: Form) -> None:
    periods, (lagged, side, collapse) = len(instruments.periods), term
    if side != "level":
        instruments.add_lags(source, lagged, {t: t for t in range(periods)}, collapse)
    if form.system and side != "transformed":
        if side == "both":
            # Beside the transformed equations' moments, the other lags of the change are redundant.
            lag = lagged.first - 1 if lagged.first > 0 else min(lagged.last - 1, 0)
            lagged = lagged._replace(first=lag, last=lag)
        rows = {t: periods + t for t in range(periods)}
        instruments.add_lags(lambda b: differences(source(b)), lagged, rows, collapse, "D.")


def _extra(presence: Presence, columns: list[int], block: Block) -> Extra:
    form, extra = presence.form, Extra()
    if form.transform != "difference":
        extra = Extra(zero_filled(differences(block.levels[:, :, columns])))
    if form.nonlinear is None:
        return extra
    paired = ahn_schmidt.paired_changes(presence, block).astype(np.uint8)
    return Extra(extra.changes, ahn_schmidt.multiplier(presence, block)[:, columns], paired)


def build(terms: Terms, reading: Reading, form: Form) -> System:
    """Transform the variables, drop collinear regressors, and lay out the instruments."""
    design, sequential, standard, time, collapse = terms
    periods, own = reading.periods or (), len(design.names)
    presence, position = _presence(terms, reading, form), reading.keys.index
    units, usage = _select(reading, presence)
    fixed = fixed_terms(form.system and design.intercept, bool(form.time_effects), time, periods)
    # A period's dummy is zero in every equation, unless the period is used or lies beside one.
    near = usage.periods | np.roll(usage.periods, 1) | np.roll(usage.periods, -1)
    if CHOSEN in reading.keys:
        fixed = {name: values for name, values in fixed.items() if values[near].any()}
    names, means = np.array([*design.names, *fixed]), np.zeros(len(reading.keys))
    if design.intercept and (form.system or form.nonlinear):
        # With an intercept, centring changes nothing but the rounding. In the nonlinear moments it
        # takes the intercept's place.
        rows = units.map(lambda read: select(read[:, :, presence.needed], presence.complete(read)))
        means[presence.needed] = rows.total(Spread.of).mean

    def statistics(block: Block) -> tuple[Any, ...]:
        flat = block.values.reshape(-1, len(names), order="F")
        spreads = [Spread.of(block.read[:, :, position(g.lagged.variable)]) for g in sequential]
        paired = ahn_schmidt.paired_changes(presence, block).any(axis=0) if form.nonlinear else 0
        return flat.T @ flat, block.used.sum(axis=0), spreads, np.asarray(paired)

    stacker = Stacker(presence, own, means, list(fixed.values()))
    blocks = units.map(stacker)
    products, used, spreads, paired = blocks.total(statistics)
    columns, alerts = independent_regressors(names, own, products)

    def in_all_or_none(counts: np.ndarray) -> bool:
        return not (counts % usage.n_units).any()

    instruments, diagonal = Instruments(periods), [(row, row) for row in range(len(used))]
    for column in (column for column in columns if column >= own):
        name = str(names[column])
        in_levels = name == INTERCEPT or form.time_effects == "level"
        source = partial(stacker.fixed_source, column, in_levels)
        instruments.add(source, len(used), "", name, {name: diagonal})
    for each in standard:
        source = partial(stacker.standard_source, position(each.variable), each.side)
        instruments.add(source, len(used), "iv", each.variable.name, {each.label: diagonal})
    # With a dummy for each equation of a balanced panel, the instruments' origin does not matter.
    spanned = form.time_effects and in_all_or_none(used)
    for term, spread in zip(sequential, spreads, strict=True):
        absorbed = spanned and not term.collapse and in_all_or_none(spread.count)
        if not absorbed:
            check_origin({term.lagged.variable.name: spread})
        origins = spread.mean if absorbed else None
        source = partial(lagged_source, position(term.lagged.variable), origins)
        _add_sequential(instruments, source, term, form)
    if form.nonlinear == "homoskedastic":
        ahn_schmidt.add_linear(instruments, presence, collapse)
    alerts += instruments.prune(blocks, used > 0)
    instruments.drop_unused_sources()

    def equations(block: Block) -> Equations:
        values = block.values if columns == [*range(len(names))] else block.values[:, :, columns]
        sources, extra = zero_filled(instruments.sources(block)), _extra(presence, columns, block)
        return Equations(values, block.used.view(np.uint8), sources, extra)

    everywhere = ("both",) if form.system else ("both", "transformed")
    own_instruments = [each.variable.name for each in standard if each.side in everywhere]
    labels = tuple(names[columns[1:]].tolist())
    return System(
        labels,
        blocks.map(equations),
        np.append(means[:own], np.zeros(len(fixed)))[columns],
        products[np.ix_(columns[1:], columns[1:])] / used.sum(),
        tuple(name for name in labels if name in (*fixed, *own_instruments)),
        paired,
        usage.n_units + sum(d.units for d in usage.dropped if d.reason in LACKING.values()),
        instruments,
        usage,
        alerts,
    )
