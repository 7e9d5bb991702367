"""Units aligned by the calendar: one initial period for all, and EM for what is missing."""

from dataclasses import dataclass, replace
from itertools import compress

import jax
import numpy as np

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.data.statistics import Extremes
from jaxpanel.data.usage import Usage
from jaxpanel.data.wide import Wide, check_rank, check_variation
from jaxpanel.errors import DataError, JaxpanelWarning, ModelError
from jaxpanel.fitting.first_stage import FirstStage, first_stage
from jaxpanel.fitting.likelihoods import with_likelihood
from jaxpanel.models.dynamic_panel.by_products import SerialLikelihood, TimedLikelihood
from jaxpanel.models.dynamic_panel.columns import Columns, arrange
from jaxpanel.models.dynamic_panel.data import ROUNDING, Form, Regression, omission_warnings
from jaxpanel.models.dynamic_panel.initial import complete
from jaxpanel.models.dynamic_panel.likelihood import QuasiLikelihood, starting_points
from jaxpanel.models.dynamic_panel.structure import Structure
from jaxpanel.results.record import Record


@dataclass(frozen=True)
class ByCalendar:
    """See `Aligned`. `asked` is the model with all its regressors."""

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

    def restoring(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors, and then the affine map, that give those in the data's units."""
        structure, count, scales = self.structure, self.structure.coefficients, self.columns.scales
        # A coefficient's regressor is read off the first equation that holds it.
        design = structure.design[1:]
        column = np.abs(design).reshape(count, -1).argmax(axis=1) % structure.size
        rest = [
            *[scales[1] ** 2] * structure.noises,
            *[1.0] * len(structure.shape_names),
            *[scales[1]] * structure.effects,
        ]
        scale = np.append(scales[1] / scales[column], rest)
        affine = np.eye(len(scale), 1 + len(scale), 1)
        shifts = (structure.design @ self.columns.origins).T * np.r_[1, -np.ones(count)]
        for constant in np.flatnonzero(column == 0):
            affine[constant, : 1 + count] += shifts[design[constant, :, 0].argmax()]
        if structure.time_effects and not structure.fixed:
            affine[-1, : 1 + count] += shifts[1]
        return scale, affine

    def problem(self, structure: Structure, region: Region) -> Problem:
        """The quasi-likelihood of a model for these data."""
        return self.stage.problem(TimedLikelihood(structure), region)

    def starts(self, structure: Structure, problem: Problem, count: int) -> np.ndarray:
        """The points from which to search it."""
        return starting_points(complete, structure, problem, count)

    def with_likelihood(self, fit: Record) -> Record:
        """Not after EM, whose two stages do not maximise the likelihood of the observed values."""
        if not self.stage.plain:
            return fit
        structure, equations = self.structure, self.structure.design.shape[1]
        mean = QuasiLikelihood(structure).log_likelihood(fit.criterion, self.stage.moments)
        mean -= equations * np.log(self.columns.scales[1])
        return with_likelihood(fit, mean, equations * structure.time_effects)

    def serial(self) -> Criterion:
        """The quasi-likelihood, with the residuals' serial covariance as its by-product."""
        return SerialLikelihood(self.structure)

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
    second = np.asarray(structure.second_moments(stage.moments))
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
    columns = arrange(regression, form.fixed or form.time_effects or intercept)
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
