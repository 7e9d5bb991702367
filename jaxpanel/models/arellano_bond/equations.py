"""The transformed equations, one for each period, and in a system then the equations in levels."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.core.summaries.instruments import Equations
from jaxpanel.data.blocks import Blocks, select, zero_filled
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.data.formulas.formula import Design, Values, Variable, evaluate_terms
from jaxpanel.data.grid import Grid
from jaxpanel.data.reading import Reading
from jaxpanel.data.statistics import Spread
from jaxpanel.data.usage import Filter, Usage, has_all, select_units
from jaxpanel.errors import DataWarning, JaxpanelWarning, ModelError, listing
from jaxpanel.models.arellano_bond.stacking import Block, Form, Stacker, blanks, lagged_source
from jaxpanel.models.arellano_bond.transforms import TRANSFORMS, differences
from jaxpanel.models.steps.linear.instruments import Instruments, Lagged, Source, check_origin
from jaxpanel.options import as_list, check_choice

SIDES = ("both", "transformed", "level")


class Standard(NamedTuple):
    """An instrument that is one column, shared by the equations on the given `side`."""

    variable: Variable
    side: str


class System(NamedTuple):
    """The data of the estimator.

    Attributes
    ----------
    names, units
        The regressors' labels, and each unit's equations. Their `extra` holds the first
        differences, if the equations do not begin with them.
    means
        What was subtracted from the outcome and each regressor, in a system with an intercept.
    """

    names: tuple[str, ...]
    units: Blocks[Equations]
    means: np.ndarray
    instruments: Instruments
    usage: Usage
    alerts: list[JaxpanelWarning]


def read_standard(
    iv: Sequence[str] | Mapping[str, str], grid: Grid, system: bool
) -> tuple[list[Standard], Values]:
    """Evaluate a list of terms, or a dict from terms to sides."""
    sides = iv if isinstance(iv, Mapping) else dict.fromkeys(as_list(iv), "both")
    for term, side in sides.items():
        check_choice(f"The equations of the instrument {term!r}", side, SIDES[: 2 + system])
    standard, values = list[Standard](), Values()
    for term, side in sides.items():
        values |= (own := evaluate_terms(term, grid))
        standard += [Standard(variable, side) for variable in own]
    return standard, values


def _select(reading: Reading, complete: Filter, form: Form) -> tuple[Blocks[np.ndarray], Usage]:
    """The units with observations that count, as Stata counts them."""
    filters = {"a variable, a lag or a standard instrument is missing": complete}
    if form.system:
        return select_units(reading, filters)

    def has_equation(_: np.ndarray, left: np.ndarray) -> np.ndarray:
        found = ~np.isnan(TRANSFORMS[form.transform](blanks(left)))
        return found if form.transform == "difference" else np.roll(found, -1, axis=1)

    if form.transform == "difference":
        filters["there is no previous period to difference with"] = has_equation
    else:
        filters["there is no later period to deviate from"] = has_equation
    none = ModelError(
        "The order condition fails: no unit has the two complete periods that the "
        "transformation needs. Use fewer lags, or add periods."
    )
    return select_units(reading, filters, if_empty=none)


def _fixed_terms(
    design: Design, time: Hashable, periods: Sequence[str], form: Form
) -> dict[str, np.ndarray]:
    """The intercept and the time dummies, by period."""
    terms = {"Intercept": np.ones(len(periods))} if form.system and design.intercept else {}
    if form.time_effects:
        # From the last period back, so that the earliest is the one left out as the base.
        dummies = list(zip(periods, np.eye(len(periods)), strict=True))
        terms |= {f"{time}[{period}]": dummy for period, dummy in dummies[::-1]}
    return terms


def _independent(
    names: np.ndarray, own: int, products: np.ndarray
) -> tuple[list[int], list[JaxpanelWarning]]:
    """The columns to keep. The first `own` are the formula's, and the fixed terms follow."""
    # The fixed terms come first, so that it is a user's regressor that is named as redundant.
    order, kept = np.r_[own : len(names), 1:own], np.ones(len(names), bool)
    kept[order] = independent_columns(products[np.ix_(order, order)])
    if not kept[1:own].any():
        raise ModelError(
            f"No regressor is left once the unit effect is removed: {listing(names[1:own])}."
        )
    alerts: list[JaxpanelWarning] = []
    if not kept[:own].all():
        text = (
            "they are constant within units, or collinear with earlier regressors or time effects"
        )
        alerts.append(DataWarning(f"Dropped {listing(names[:own][~kept[:own]], 20)}: {text}."))
    return [*np.flatnonzero(kept[:own]), *(own + np.flatnonzero(kept[own:]))[::-1]], alerts


def _add_lagged(instruments: Instruments, source: Source, lagged: Lagged, form: Form) -> None:
    periods = len(instruments.periods)
    instruments.add_lags(source, lagged, {t: t for t in range(periods)}, form.collapse)
    if form.system:
        lag = lagged.first - 1 if lagged.first > 0 else min(lagged.last - 1, 0)
        change = lagged._replace(first=lag, last=lag)
        rows = {t: periods + t for t in range(periods)}
        instruments.add_lags(lambda b: differences(source(b)), change, rows, form.collapse, "D.")


def build(
    design: Design,
    lagged: list[Lagged],
    standard: list[Standard],
    reading: Reading,
    time: Hashable,
    form: Form,
) -> System:
    """Transform the variables, drop collinear regressors, and lay out the instruments.

    The reading begins with the design's variables, and those of the standard instruments follow.
    """
    periods, own = reading.periods or (), len(design.names)
    needed = max([own, *(1 + reading.keys.index(each.variable) for each in standard)])
    units, usage = _select(reading, lambda read, _: has_all(read[:, :, :needed]), form)
    fixed = _fixed_terms(design, time, periods, form)
    names, means = np.array([*design.names, *fixed]), np.zeros(needed)
    if "Intercept" in fixed:
        # With an intercept, centring changes nothing but the rounding.
        rows = units.map(lambda read: select(read[:, :, :needed], has_all(read[:, :, :needed])))
        means = rows.total(Spread.of).mean

    def statistics(block: Block) -> tuple[Any, ...]:
        flat = block.values.reshape(-1, len(names), order="F")
        spreads = [Spread.of(block.read[:, :, reading.keys.index(g.variable)]) for g in lagged]
        return flat.T @ flat, block.used.sum(axis=0), spreads

    stacker = Stacker(form, own, means, list(fixed.values()))
    blocks = units.map(stacker)
    products, used, spreads = blocks.total(statistics)
    columns, alerts = _independent(names, own, products)

    def in_all_or_none(counts: np.ndarray) -> bool:
        return not (counts % usage.n_units).any()

    instruments, diagonal = Instruments(periods), [(row, row) for row in range(len(used))]
    for column in (column for column in columns if column >= own):
        name = str(names[column])
        in_levels = name == "Intercept" or form.time_effects == "level"
        source = partial(stacker.fixed_source, column, in_levels)
        instruments.add(source, len(used), "", name, {name: diagonal})
    for variable, side in standard:
        source = partial(stacker.standard_source, reading.keys.index(variable), side)
        instruments.add(source, len(used), "iv", variable.name, {variable.name: diagonal})
    # With a dummy for each equation of a balanced panel, the instruments' origin does not matter.
    spanned = form.time_effects and not form.collapse and in_all_or_none(used)
    for each, spread in zip(lagged, spreads, strict=True):
        origins = spread.mean if spanned and in_all_or_none(spread.count) else None
        if origins is None:
            check_origin({each.variable.name: spread})
        source = partial(lagged_source, reading.keys.index(each.variable), origins)
        _add_lagged(instruments, source, each, form)
    alerts += instruments.prune(blocks, used > 0)

    def equations(block: Block) -> Equations:
        changes = None
        if form.transform != "difference":
            changes = zero_filled(differences(block.levels[:, :, columns]))
        values = block.values if columns == [*range(len(names))] else block.values[:, :, columns]
        sources = zero_filled(instruments.sources(block))
        return Equations(values, block.used.view(np.uint8), sources, changes)

    centres = np.append(means[:own], np.zeros(len(fixed)))[columns]
    labels = tuple(names[columns[1:]].tolist())
    return System(labels, blocks.map(equations), centres, instruments, usage, alerts)
