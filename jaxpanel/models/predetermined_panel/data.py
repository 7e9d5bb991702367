"""From a formula to one row for each unit, and to the equations of those rows."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpanel.data.blocks import side_by_side
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.formulas.advice import OWN_INTERCEPTS
from jaxpanel.data.formulas.formula import Design, Values, evaluate_formula, evaluate_terms
from jaxpanel.data.grid import Grid
from jaxpanel.data.levels import without_absent_levels
from jaxpanel.data.panel import Panel
from jaxpanel.data.reading import Cells, Reading, read_variables
from jaxpanel.data.spacing import check_spacing
from jaxpanel.data.statistics import Extremes
from jaxpanel.data.usage import Filter, select_units
from jaxpanel.data.wide import Wide, describe_columns
from jaxpanel.errors import DataError, ModelError, listing
from jaxpanel.fitting.running import check_memory
from jaxpanel.models.predetermined_panel.redundancy import combinations
from jaxpanel.options import Options

# The kinds of column, in the order in which they stand in a row.
INVARIANT, EXOGENOUS, PREDETERMINED, OUTCOME = range(4)


class Column(NamedTuple):
    """One variable at one date. `cells` has the periods and the terms that hold its value."""

    kind: int
    date: int
    label: str
    cells: list[tuple[int, int]]


class Data(NamedTuple):
    """The rows, less a point near their mean, and their equations.

    Attributes
    ----------
    terms
        (regressors, equations, columns): each regressor as a combination of the columns.
    correlated
        (given columns): those that may be correlated with the effect.
    feedback
        (equations, given columns): the errors that each may be correlated with.
    periods
        Those that have an equation.
    origins
        What was subtracted from each column.
    levels
        The same for the outcome and each regressor, in each equation.
    """

    wide: Wide
    terms: np.ndarray
    correlated: np.ndarray
    feedback: np.ndarray
    design: Design
    predetermined: list[str]
    time: Hashable
    periods: tuple[str, ...]
    origins: np.ndarray
    levels: np.ndarray


def _check_feedback(design: Design) -> None:
    if len(design.names) == 1:
        raise ModelError("The formula needs a regressor, or a lag of the outcome.")
    if level := design.level:
        raise ModelError(
            f"This estimator explains a level by its own lags. Write {level} ~ L({level}) + ..., "
            "which is the same model: the lag's coefficient is larger by one, and the others stay."
        )
    if others := [name for name, order in design.feedback.items() if order is None]:
        raise ModelError(
            f"{listing(others)} depends on the outcome, but is not a lag of it. Use arellano_bond, "
            "with its lags as instruments."
        )


def _named(option: str, terms: Sequence[str], design: Design, grid: Grid) -> list[str]:
    """The regressors that an option's terms stand for."""
    names = []
    for term in terms:
        own = [term] if term in design.names else [v.name for v in evaluate_terms(term, grid)]
        if not own or not set(own) <= set(design.names[1:]):
            raise ModelError(
                f"{option} has {term!r}, which is not a regressor. Spell it as the formula "
                f"does, with its lag. The regressors are {listing(design.names[1:], 12)}."
            )
        names += own
    return names


def _responding(
    terms: Sequence[str], exogenous: Sequence[str], design: Design, grid: Grid
) -> list[str]:
    """The predetermined regressors: those named, and all that are built from them.

    If x responds to earlier errors, so do its lags, its functions and its interactions.
    """
    names = _named("predetermined", terms, design, grid)
    spared = _named("exogenous", exogenous, design, grid)
    if both := [name for name in spared if name in names or name in design.feedback]:
        raise ModelError(f"{listing(both)} is predetermined, so take it out of exogenous.")
    names = [name for name in names if name not in design.feedback]
    sources = [design.datings[name].reads for name in names]

    def responds(name: str) -> bool:
        reads = design.datings[name].reads
        return name in names or any(source and source <= reads for source in sources)

    others = [name for name in design.names[1:] if name not in (*design.feedback, *spared)]
    return list(filter(responds, others))


def _survey(reading: Reading, design: Design) -> tuple[range, np.ndarray]:
    """The periods in which every term has values, and which terms vary within units."""

    def facts(cells: Cells) -> list[np.ndarray]:
        varies = np.less(*Extremes.of(cells.values, axis=1)).any(axis=0)
        return [~np.isnan(cells.values).all(axis=0), varies]

    covered, varies = reading.blocks.total(facts)
    # A lag that leaves one period cannot show that it varies.
    varies |= (covered.sum(axis=0) == 1) & [design.datings[name].lag > 0 for name in design.names]
    if not covered.any(axis=0).all():
        select_units(reading, {})  # An empty subset has its own message.
        check_spacing(reading)
        name = design.names[covered.any(axis=0).argmin()]
        raise DataError(f"{name!r} is missing in every row.")
    if not varies[0]:
        raise DataError(f"The outcome {design.names[0]} does not vary within units.")
    full = np.flatnonzero(covered[:, varies].all(axis=1))
    if len(full) < 2:
        check_spacing(reading)
        raise ModelError(
            "The order condition fails: it takes 2 periods with the outcome and all regressors, "
            f"lags included, and there are {len(full)}."
        )
    if gaps := [t for t in range(full[0], full[-1]) if t not in full]:
        check_spacing(reading)
        name = design.names[(covered[gaps[0]] | ~varies).argmin()]
        raise DataError(
            f"No unit has {name!r} in {(reading.periods or ())[gaps[0]]}, and a gap is never "
            "bridged. Use the periods on one side of it, with subset=."
        )
    return range(full[0], full[-1] + 1), varies


def _columns(
    design: Design, predetermined: list[str], dates: Sequence[str], span: range, varies: np.ndarray
) -> list[Column]:
    """Lags of one variable share their columns."""
    found: dict[tuple[str, int], Column] = {}
    for term, name in enumerate(design.names):
        stem, lag, *_ = design.datings[name]
        if not varies[term]:
            if name in predetermined:
                raise ModelError(f"{name} is time-invariant, so take it out of predetermined.")
            found[name, -1] = Column(INVARIANT, 0, name, [(t, term) for t in range(len(dates))])
            continue
        kind = PREDETERMINED if name in predetermined else EXOGENOUS if term else OUTCOME
        for t in span:
            old = found.get((stem, t - lag), Column(kind, t - lag, f"{stem}[{dates[t - lag]}]", []))
            found[stem, t - lag] = old._replace(
                kind=max(kind, old.kind), cells=[*old.cells, (t, term)]
            )
    return sorted(found.values(), key=lambda column: column[:2])


def _rows(reading: Reading, columns: list[Column], span: range) -> Wide:
    def gathered(values: np.ndarray) -> np.ndarray:
        cells = (tuple(zip(*column.cells, strict=True)) for column in columns)
        return side_by_side([np.fmax.reduce(values[:, t, term], axis=1) for t, term in cells])

    def holds_a_value(values: np.ndarray, _: object) -> np.ndarray:
        held = np.zeros(values.shape[:2], bool)
        for column in dated:
            for t, term in column.cells:
                held[:, [t, column.date]] |= ~np.isnan(values[:, t, term, None])
        return held

    dated = [column for column in columns if column.kind != INVARIANT]
    entering = np.isin(range(len(reading.periods or ())), [*span, *(each.date for each in dated)])
    filters: dict[str, Filter] = {
        "the period enters no equation": lambda *_: entering,
        "every variable is missing": holds_a_value,
    }
    units, usage = select_units(reading, filters)
    rows, labels = units.map(gathered), tuple(column.label for column in columns)
    return Wide(rows, *describe_columns(rows), labels, None, usage)


def _check_slopes(design: Design, terms: np.ndarray, wide: Wide, varies: np.ndarray) -> None:
    """Refuse a regressor that the effect, the intercepts and the other regressors absorb."""
    terms = terms * np.sqrt(wide.spread.variance)
    within = terms - terms.mean(axis=1, keepdims=True)
    within *= np.abs(within) > 1e-8 * np.abs(terms).max(axis=(1, 2), keepdims=True)
    rest = np.where(varies[1:, None, None], within, terms).reshape(len(terms), -1)
    if found := first_dependent(rest @ rest.T):
        names = np.array(design.names[1:])
        cause = (
            f"is collinear with {listing(names[found[1]])}"
            if len(found[1])
            else "is the same for all units, or changes by the same amount for all"
        )
        raise DataError(
            f"{names[found[0]]} {cause}. With unit effects and an intercept for each period, it "
            "has no coefficient. Remove it."
        )


def _reduced(wide: Wide, matrix: np.ndarray, periods: int) -> Wide:
    """Without the columns that the matrix of `combinations` does not need."""
    kept, labels = np.diag(matrix) > 0, np.array(wide.labels)
    if not kept[-periods:].all():
        lost = np.flatnonzero(~kept)[-1]
        causes = listing(labels[matrix[lost, :-1] != 0]) or "a constant"
        raise DataError(
            f"The outcome {labels[lost]} follows exactly from {causes}, so it has no error. Remove "
            "the regressor that repeats it, or leave out that period with subset."
        )
    if not kept.all():
        spread, extremes = jax.tree.map(lambda each: each[kept], (wide.spread, wide.extremes))
        rows = wide.rows.map(lambda block: block[:, kept])
        wide = Wide(rows, spread, extremes, tuple(labels[kept].tolist()), None, wide.usage)
    return wide


def load(
    formula: str, panel: Panel, named: Sequence[str], exogenous: Sequence[str], options: Options
) -> Data:
    """Read the formula, whose `named` terms are predetermined."""

    def read(grid: Grid) -> tuple[tuple[Design, list[str], Hashable], Values]:
        design, values = evaluate_formula(formula, grid, periods=OWN_INTERCEPTS)
        _check_feedback(design)
        return (design, _responding(named, exogenous, design, grid), grid.panel.time), values

    (design, predetermined, time), reading = read_variables(panel, read, options)
    if options["subset"] is not None:
        design, reading = without_absent_levels(design, reading)
        predetermined = [name for name in predetermined if name in design.names]
    dates, (span, varies) = reading.periods or (), _survey(reading, design)
    columns = _columns(design, predetermined, dates, span, varies)
    moments = len(columns) * (len(columns) + 3) / 2
    check_memory(20 * moments**2, f"A model of {len(columns)} columns", "Use fewer periods.")
    whole = _rows(reading, columns, span)
    if whole.usage.n_units <= len(columns):
        raise DataError(
            f"{whole.usage.n_units} units are too few for the covariance of {len(columns)} "
            "columns. Use fewer periods or regressors, or arellano_bond."
        )

    places = np.zeros((len(design.names), len(dates), len(columns)))
    for at, column in enumerate(columns):
        places[*np.transpose(column.cells)[::-1], at] = 1.0
    matrix = combinations(whole, places[1:, span])
    wide, kept = _reduced(whole, matrix, len(span)), np.flatnonzero(np.diag(matrix))
    combined = places[:, span] @ matrix
    kinds, when = np.array([column[:2] for column in columns])[kept][: -len(span)].T
    feedback = (kinds == PREDETERMINED) & (
        np.array(span)[:, None] - design.datings[design.names[0]].lag < when
    )
    terms = combined[1:, :, kept]
    _check_slopes(design, terms, wide, varies)

    # A deviation below the mean: parameters that are exactly zero cost a search for a plateau.
    origins = wide.spread.mean - np.sqrt(wide.spread.variance)
    levels = combined[..., kept] @ origins + combined[..., -1]
    centred = wide.standardised(np.ones(len(origins)), origins)
    periods = tuple(dates[t] for t in span)
    return Data(
        centred,
        terms,
        kinds != INVARIANT,
        feedback,
        design,
        predetermined,
        time,
        periods,
        origins,
        levels,
    )
