"""The distinct columns of a dynamic regression, centred and scaled, and the way back."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from jaxpanel.data.blocks import side_by_side
from jaxpanel.data.formulas.formula import Design, Values, evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.panel import Panel
from jaxpanel.data.reading import read_variables
from jaxpanel.data.statistics import Extremes
from jaxpanel.data.wide import Wide, describe_columns, make_wide
from jaxpanel.errors import DataError, ModelError, listing
from jaxpanel.models.dynamic_panel.structure import Structure
from jaxpanel.results.long_run import Dynamics

REMEDY = (
    "The first equation needs each regressor to vary across units, in its own way in each period. "
    "For a treatment dummy or age, use arellano_bond."
)


@dataclass(frozen=True)
class DynamicData:
    """The data, and the model's structure.

    Attributes
    ----------
    lag, varying, invariant
        The regressors' names.
    origins, scales
        What was subtracted from each entry of a, and what it was then divided by.
    """

    lag: str
    dynamics: Dynamics
    regressors: tuple[str, ...]
    varying: tuple[str, ...]
    invariant: tuple[str, ...]
    periods: tuple[str, ...]
    wide: Wide
    structure: Structure
    origins: np.ndarray
    scales: np.ndarray

    @property
    def names(self) -> tuple[str, ...]:
        """The labels of the structure's parameters."""
        structure, labels = self.structure, ["Intercept", *self.wide.labels]
        slopes = [self.lag, *self.varying, *self.invariant * (not structure.fixed)]
        projection = [f"initial.{labels[at]}" for at in structure.exogenous if not structure.tied]
        return *slopes, *projection, "error_variance", *structure.shape_names

    def restoring(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors, and then the affine map, that give the parameters in the data's units."""
        structure, count = self.structure, self.structure.coefficients
        # A coefficient's regressor is read off the first equation that holds it.
        design = structure.design[1:]
        column = np.abs(design).reshape(count, -1).argmax(axis=1) % structure.size
        shapes = np.ones(len(structure.shape_names))
        scale = np.concatenate(
            [self.scales[1] / self.scales[column], [self.scales[1] ** 2], shapes]
        )
        affine, shifts = np.eye(len(scale), 1 + len(scale), 1), structure.design @ self.origins
        for constant in np.flatnonzero(column == 0):
            equation = design[constant, :, 0].argmax()
            affine[constant, : 1 + count] += shifts[:, equation] * np.r_[1, -np.ones(count)]
        return scale, affine


def _own_lag(design: Design) -> str:
    """The label of the outcome's first lag, which is the only regressor that may depend on it."""
    feedback = design.feedback
    if level := design.level:
        raise ModelError(
            f"This estimator explains a level by its own lag. Write {level} ~ L({level}) + ..., "
            "which is the same model: the lag's coefficient is larger by one, and the others stay."
        )
    if others := [name for name, order in feedback.items() if order is None]:
        raise ModelError(
            f"{listing(others)} depends on the outcome, so it is not strictly exogenous. "
            "Use arellano_bond, with its lags as instruments."
        )
    if list(feedback.values()) != [1]:
        raise ModelError(
            f"The formula needs the first lag of the outcome, L({design.names[0]}), and no other. "
            "For more lags use arellano_bond."
        )
    return next(iter(feedback))


def _merged(whole: Wide, columns: dict[str, list[int]]) -> Wide:
    """One column for each label, from those of `whole` that hold the same value."""
    wide = whole._replace(variables=tuple(columns), periods=None, remedy=REMEDY)
    if len(columns) == len(whole.labels):
        return wide
    rows = whole.rows.map(
        lambda rows: side_by_side([np.fmax.reduce(rows[:, at], axis=1) for at in columns.values()])
    )
    spread, extremes = describe_columns(rows)
    return wide._replace(rows=rows, spread=spread, extremes=extremes)


def load(
    formula: str,
    panel: Panel,
    cluster: Hashable,
    unit_weights: Hashable,
    fixed: bool,
    stationary: bool,
    time_effects: bool,
) -> DynamicData:
    """Read the formula. Lags of one variable share their columns, and a constant one has one."""

    def read(grid: Grid) -> tuple[tuple[Design, str], Values]:
        design, values = evaluate_formula(formula, grid, fixed or time_effects)
        lag = _own_lag(design)
        return (design, lag), design.chosen(values, (n for n in design.names if n != lag))

    (design, lag), reading = read_variables(panel, read, cluster, unit_weights=unit_weights)
    whole = make_wide(reading, [name for name in design.names if name != lag])
    outcome, dates = design.names[0], reading.periods or ()
    periods = whole.periods or ()
    if len(periods) < 3:
        raise ModelError(
            f"The order condition fails: it takes 3 periods, and there are {len(periods)}."
        )

    first, shape = dates.index(periods[0]), (len(whole.variables), len(periods))
    columns: dict[str, list[int]] = {}
    stems: dict[str, str] = {}
    labels: dict[str, list[str]] = {}
    between = np.less(*whole.extremes).reshape(shape).any(axis=1)
    within = whole.rows.total(
        lambda rows: np.less(*Extremes.of(rows.reshape(len(rows), *shape), axis=2)).any(axis=0)
    )
    for at, name in enumerate(whole.variables):
        stem, order, *_ = design.datings[name]
        alone = sum(each.stem == stem for each in design.datings.values()) == 1
        stem, order = (name, 0) if alone and not name.startswith(f"L{order}.") else (stem, order)
        if not between[at]:
            raise DataError(
                f"{name!r} is the same for all units. Remove it; time_effects=True covers it."
            )
        constant = name != outcome and not within[at]
        own = dates[first - order :][: len(periods)]
        labels[name] = [name if constant else f"{stem}[{date}]" for date in own]
        for column, label in enumerate(labels[name], at * len(periods)):
            columns[label], stems[label] = [*columns.get(label, ()), column], stem

    wide, position = _merged(whole, columns), {label: 1 + at for at, label in enumerate(columns)}
    varying = [name for name in whole.variables[1:] if labels[name][0] != name]
    invariant = [name for name in whole.variables[1:] if name not in varying]
    intercept = design.intercept and not time_effects
    structure = Structure(
        len(periods),
        1 + len(columns),
        tuple(tuple(position[label] for label in labels[name]) for name in varying),
        (*(position[name] for name in invariant), *[0] * intercept),
        fixed,
        stationary and not (fixed and bool(varying)),
        time_effects,
    )
    # All periods of a variable share one origin and one scale, which leaves the model as it is.
    same = np.equal.outer(*2 * [list(stems.values())])
    _, means, variances = wide.spread
    origins = same @ means / same.sum(axis=1) * (fixed or time_effects or intercept)
    scales = np.sqrt(same @ variances / same.sum(axis=1))
    return DynamicData(
        lag,
        design.dynamics,
        design.names[1:],
        tuple(varying),
        (*invariant, *["Intercept"] * intercept),
        periods,
        wide.standardised(scales, origins),
        structure,
        np.append(0.0, origins),
        np.append(1.0, scales),
    )
