"""Units aligned by the calendar: one initial period for all, and EM for what is missing."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np

from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.data.blocks import side_by_side
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.data.reading import CHOSEN, Cells, Reading
from jaxpanel.data.statistics import Extremes
from jaxpanel.data.usage import Bits, Usage, has_any
from jaxpanel.data.wide import Wide, check_rank, check_variation, describe_columns, make_wide
from jaxpanel.errors import DataError, JaxpanelWarning, ModelError
from jaxpanel.fitting.first_stage import FirstStage, first_stage
from jaxpanel.fitting.likelihoods import with_likelihood
from jaxpanel.fitting.parameters import Parameters
from jaxpanel.models.dynamic_panel.data import ROUNDING, Form, Regression, omission_warnings
from jaxpanel.models.dynamic_panel.likelihood import QuasiLikelihood, unrestricted_spread
from jaxpanel.models.dynamic_panel.structure import Structure, completed, instrumental
from jaxpanel.results.record import Record

REMEDY = 'With missing values, align="unit" avoids this first stage.'


class Columns(NamedTuple):
    """One column for each label. They are the entries of a after its leading one.

    Attributes
    ----------
    varying, invariant
        Each regressor's position in a: in each period, or the one that it has.
    origins, scales
        What was subtracted from each entry of a, and what it was then divided by.
    """

    wide: Wide
    periods: tuple[str, ...]
    varying: dict[str, tuple[int, ...]]
    invariant: dict[str, int]
    origins: np.ndarray
    scales: np.ndarray


def _with_lags(cells: Cells) -> Cells:
    """Keep the rows of the subset, and those just before them."""
    assert cells.chosen is not None
    kept = cells.chosen.copy()
    kept[:, :-1] |= cells.chosen[:, 1:]
    values = np.where(kept[:, :, None], cells.values[:, :, :-1], np.nan)
    return cells._replace(values=np.asfortranarray(values), chosen=kept)


def _in_subset(reading: Reading, variables: list[str]) -> Wide:
    """The model explains every row after the initial period, so all those must be in the subset."""

    def outside(cells: Cells) -> np.ndarray:
        return (has_any(_with_lags(cells).values) & np.isnan(cells.values[:, :, -1])).any(axis=0)

    wide = make_wide(reading._replace(blocks=reading.blocks.map(_with_lags)), variables)
    dates, periods = np.array(reading.periods), wide.periods or ()
    if len(late := dates[reading.blocks.total(outside) & np.isin(dates, periods[1:])]):
        raise DataError(
            f"Some units enter the subset after {late[0]}, but the calendar has one initial period "
            'for all. Use align="unit".'
        )
    return wide


def _explained(usage: Usage, initial: int) -> Usage:
    """Unmark the initial period, except for a unit that has no other: each unit needs a mark."""

    def later(bits: Bits) -> Bits:
        mask = bits.mask()
        mask[:, initial] &= ~mask[:, initial + 1 :].any(axis=1)
        return Bits.of(mask)

    return usage._replace(cells=tuple(map(later, usage.cells)))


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


def _standardisation(wide: Wide, stems: list[str], centred: bool) -> tuple[np.ndarray, np.ndarray]:
    """All periods of a variable share one origin and one scale, which leaves the model as it is."""
    same = np.equal.outer(stems, stems)
    _, means, variances = wide.spread
    centres = same @ means / same.sum(axis=1)
    # A variable that is the same for all units, such as a trend, has only its spread over time.
    squares = np.where(same @ np.less(*wide.extremes), variances, (means - centres) ** 2)
    moving = (same & (wide.extremes.low[:, None] != wide.extremes.high)).any(axis=1)
    return centres * centred, np.where(moving, np.sqrt(same @ squares / same.sum(axis=1)), 1.0)


def _arrange(regression: Regression, centred: bool) -> Columns:
    """Lags of one variable share their columns, and a time-invariant one has only one."""
    design, reading, variables = regression.design, regression.reading, regression.variables
    whole = (_in_subset if CHOSEN in reading.keys else make_wide)(reading, variables)
    dates, periods = reading.periods or (), whole.periods or ()
    if len(periods) < 3:
        raise ModelError(
            f"The order condition fails: it takes 3 periods, and there are {len(periods)}."
        )

    first, shape = dates.index(periods[0]), (len(variables), len(periods))
    calendar = regression.earlier + dates
    columns: dict[str, list[int]] = {}
    stems: dict[str, str] = {}
    labels: dict[str, list[str]] = {}
    within = whole.rows.total(
        lambda rows: np.less(*Extremes.of(rows.reshape(len(rows), *shape), axis=2)).any(axis=0)
    )
    for at, name in enumerate(variables):
        stem, order, *_ = design.datings[name]
        alone = sum(each.stem == stem for each in design.datings.values()) == 1
        stem, order = (name, 0) if alone and not name.startswith(f"L{order}.") else (stem, order)
        own = calendar[calendar.index(periods[0]) - order :][: len(periods)]
        labels[name] = [name if at and not within[at] else f"{stem}[{date}]" for date in own]
        for column, label in enumerate(labels[name], at * len(periods)):
            columns[label], stems[label] = [*columns.get(label, ()), column], stem

    wide = _merged(whole._replace(usage=_explained(whole.usage, first)), columns)
    position = {label: 1 + at for at, label in enumerate(columns)}
    places = {name: tuple(position[label] for label in labels[name]) for name in variables[1:]}
    origins, scales = _standardisation(wide, list(stems.values()), centred)
    return Columns(
        wide.standardised(scales, origins),
        periods,
        {name: at for name, at in places.items() if labels[name][0] != name},
        {name: at[0] for name, at in places.items() if labels[name][0] == name},
        np.append(0.0, origins),
        np.append(1.0, scales),
    )


@dataclass(frozen=True)
class ByCalendar:
    """The summarised data. `asked` is the model, and `structure` the part that they can estimate.

    `ByUnit` has the same methods.
    """

    regression: Regression
    columns: Columns
    stage: FirstStage
    asked: Structure
    structure: Structure

    @property
    def usage(self) -> Usage:
        """Its `nobs` counts the initial period too."""
        return self.columns.wide.usage

    @property
    def longest(self) -> int:
        """The periods after the initial one."""
        return self.structure.periods - 1

    @property
    def details(self) -> dict[str, str]:
        """The periods, and what the first stage did."""
        periods = self.columns.periods
        span = f"{len(periods)}, {periods[0]} to {periods[-1]}"
        return {"Periods": span, "Alignment": "calendar periods"} | self.stage.details

    @property
    def alerts(self) -> list[JaxpanelWarning]:
        """Those of the first stage, and of regressors without a coefficient."""
        columns, slopes = self.columns, self.names[: self.structure.slopes]
        absorbed = list(columns.invariant) * self.structure.fixed
        lost = [n for n in (*columns.varying, *columns.invariant) if n not in (*slopes, *absorbed)]
        return [*self.stage.alerts, *omission_warnings(absorbed, lost)]

    @property
    def names(self) -> tuple[str, ...]:
        """The labels of the structure's parameters, and then of the time effects."""
        structure, columns = self.structure, self.columns
        labels = ["Intercept", *columns.wide.labels]
        slopes = [name for name, at in columns.varying.items() if at in structure.varying]
        slopes += [labels[at] for at in structure.invariant if not structure.fixed]
        projection = [f"initial.{labels[at]}" for at in structure.exogenous if not structure.tied]
        effects = [f"{self.regression.time}[{period}]" for period in columns.periods[2:]]
        noises = ["error_variance"]
        if structure.noises > 1:
            noises = [f"error_variance[{period}]" for period in columns.periods[1:]]
        variances = *noises, *structure.shape_names
        later = [*effects, "Intercept"][: structure.effects]
        return self.regression.lag, *slopes, *projection, *variances, *later

    def table(self) -> Parameters:
        """Those parameters, with the way back to the data's units and origin."""
        structure, names, scales = self.structure, self.names, self.columns.scales
        # A coefficient's regressor is read off the first equation that holds it.
        design = structure.design[1:]
        column = np.abs(design).reshape(len(design), -1).argmax(axis=1) % structure.size
        rest = [
            *[scales[1] ** 2] * structure.noises,
            *[1.0] * len(structure.shape_names),
            *[scales[1]] * structure.effects,
        ]
        table = self.regression.table(structure, names, np.append(scales[1] / scales[column], rest))

        constants = np.flatnonzero(column == 0)
        equations = {names[at]: int(design[at, :, 0].argmax()) for at in constants}
        if structure.time_effects and not structure.fixed:
            equations["Intercept"] = 1
        origins = structure.design @ self.columns.origins
        for constant, equation in equations.items():
            outcome, *means = origins[:, equation]
            table = table.uncentred(constant, outcome, dict(zip(names, means, strict=False)))
        return table

    def problem(self, structure: Structure, region: Region, serial: bool = False) -> Problem:
        """The quasi-likelihood of a model for these data."""
        return self.stage.problem(QuasiLikelihood(structure, serial), region)

    def starts(self, structure: Structure, grid: np.ndarray) -> np.ndarray:
        """The initial estimate, and then the like for each γ of the `grid`."""
        second = _second_moments(structure, self.stage)
        gamma, *others = instrumental(structure, second)
        slopes = (np.array([each, *others]) for each in (gamma, *grid))
        return np.array([completed(structure, each, second) for each in slopes])

    def with_likelihood(self, fit: Record) -> Record:
        """Not after EM, whose two stages do not maximise the likelihood of the observed values."""
        if not self.stage.plain:
            return fit
        structure, equations = self.structure, self.structure.design.shape[1]
        spread = unrestricted_spread(structure, _second_moments(structure, self.stage))
        constant = equations * (1 + np.log(2 * np.pi * self.columns.scales[1] ** 2))
        mean = -(fit.criterion + float(spread) + constant) / 2
        return with_likelihood(fit, mean, equations * structure.time_effects)

    def free(self) -> Structure:
        """The model with a free initial value."""
        return replace(self.structure, stationary=False)

    def mundlak(self) -> Structure:
        """That with random effects, and the regressors' means over time as regressors too."""
        asked = self.asked
        # A fixed effect has a mean of its own, so the random one must have one too.
        constant = (0,) * (asked.fixed and not asked.time_effects and 0 not in asked.invariant)
        wider = replace(
            asked,
            fixed=False,
            stationary=False,
            mundlak=asked.varying,
            invariant=asked.invariant + constant,
        )
        return _estimable(wider, self.stage)


def _second_moments(structure: Structure, stage: FirstStage) -> np.ndarray:
    return np.asarray(structure.second_moments(jax.device_get(stage.moments)))


def _redundant(wide: Wide, covariance: np.ndarray, periods: int) -> tuple[int, ...]:
    """The positions in a of the collinear exogenous columns. The others must pass every check."""
    kept = np.r_[
        np.ones(periods, bool), independent_columns(covariance[periods:, periods:], ROUNDING)
    ]
    rest = wide._replace(
        variables=tuple(compress(wide.variables, kept)),
        extremes=Extremes(*(each[kept] for each in wide.extremes)),
        remedy="Each period's outcome must vary across units, beyond what the regressors explain.",
    )
    check_variation(rest)
    check_rank(rest, covariance[np.ix_(kept, kept)])
    return tuple((1 + np.flatnonzero(~kept)).tolist())


def _estimable(structure: Structure, stage: FirstStage) -> Structure:
    """Without the slopes whose regressors are collinear in the equations after the first."""
    if not structure.redundant:
        return structure
    regressors = structure.design[2 : 1 + structure.slopes, 1:]
    second = _second_moments(structure, stage)
    products = np.tensordot(regressors @ second, regressors, ([1, 2], [1, 2]))
    # The intercept goes first, so that a constant regressor gives way to it.
    order = np.argsort(~regressors[:, 0, 0].astype(bool), kind="stable")
    kept = iter(independent_columns(products[np.ix_(order, order)], ROUNDING)[order.argsort()])
    return replace(
        structure,
        varying=tuple(each for each in structure.varying if next(kept)),
        invariant=tuple(each for each in structure.invariant if structure.fixed or next(kept)),
        mundlak=tuple(each for each in structure.mundlak if next(kept)),
    )


def _tells_variances_apart(structure: Structure) -> bool:
    """Whether γ is identified without equal variances.

    With fixed effects in 3 periods, the covariance of the two changes is then free. Only a
    regressor with independent values in all periods is left to serve as an instrument.
    """
    if structure.periods > 3 or not structure.fixed:
        return True
    return any(set(at).isdisjoint(structure.redundant) for at in structure.varying)


def by_calendar(regression: Regression, form: Form, patient: bool = True) -> ByCalendar:
    """Summarise the data. Collinear columns leave the first equation's projection."""
    intercept = regression.design.intercept and not form.time_effects
    columns = _arrange(regression, form.fixed or form.time_effects or intercept)
    wide, periods = columns.wide, len(columns.periods)
    asked = Structure(
        periods=periods,
        size=len(columns.scales),
        varying=tuple(columns.varying.values()),
        invariant=(*columns.invariant.values(), *[0] * intercept),
        fixed=form.fixed,
        stationary=form.stationary and not (form.fixed and bool(columns.varying)),
        time_effects=form.time_effects,
    )
    equations = periods - form.fixed
    conditions = equations * (equations // 2 + 1 + len(asked.exogenous))
    whole = bool((wide.spread.count == wide.usage.n_units).all())
    try:
        stage = first_stage(wide, conditions, 0.0, "robust", singular=whole, patient=patient)
    except ModelError as error:
        if whole:
            raise
        # EM lacks the memory. That is a fault of these data, which the other alignment avoids.
        raise DataError(str(error)) from None
    if whole:
        covariance = jax.device_get(stage.moments.covariance)
        asked = replace(asked, redundant=_redundant(wide, covariance, periods))
    if not form.equal_variances and _tells_variances_apart(asked):
        asked = replace(asked, noises=periods - 1)
    return ByCalendar(regression, columns, stage, asked, _estimable(asked, stage))
