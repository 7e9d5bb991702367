"""Read a dynamic regression, and say what the estimator needs of either alignment of its units."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.data.formulas.formula import Design, Values, evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.levels import without_absent_levels
from jaxpanel.data.panel import Panel
from jaxpanel.data.reading import Reading, read_variables
from jaxpanel.data.usage import Usage
from jaxpanel.errors import IdentificationWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.models.dynamic_panel.parameters import Parameters
from jaxpanel.results.record import Record

# In columns that have a variance near one, less than this is rounding error.
ROUNDING = 1e-13


class Regression(NamedTuple):
    """A formula and its data. The `reading` has the `variables`: all but the outcome's `lag`.

    The periods that are `earlier` than the reading's are those that only lags may come from.
    """

    design: Design
    lag: str
    time: Hashable
    earlier: tuple[str, ...]
    reading: Reading

    @property
    def variables(self) -> list[str]:
        """The outcome, then the exogenous regressors."""
        return [name for name in self.design.names if name != self.lag]


class Form(NamedTuple):
    """The model that the user asked for."""

    fixed: bool
    stationary: bool
    time_effects: bool
    equal_variances: bool
    shortest: bool


class Aligned(Protocol):
    """The summarised data, and the model's structure for them."""

    @property
    def structure(self) -> Parameters:
        """The model, without the regressors that it cannot estimate."""

    @property
    def usage(self) -> Usage:
        """The account of the rows."""

    @property
    def longest(self) -> int:
        """The most periods that are explained for one unit."""

    @property
    def details(self) -> dict[str, str]:
        """Lines for the summary."""

    @property
    def alerts(self) -> Sequence[JaxpanelWarning]:
        """Warnings about the data and the regressors."""

    @property
    def names(self) -> tuple[str, ...]:
        """The labels of the structure's parameters, and then of any by-products."""

    def restoring(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors, and then the affine map, that give those in the data's units."""

    def problem(self, structure: Any, region: Region) -> Problem:
        """The quasi-likelihood of a model for these data."""

    def starts(self, structure: Any, problem: Problem, count: int) -> np.ndarray:
        """The points from which to search it."""

    def with_likelihood(self, fit: Record) -> Record:
        """Add the log likelihood of the data to a quasi-likelihood fit of the structure."""

    def serial(self) -> Criterion:
        """That criterion, with the residuals' serial covariance as its by-product."""

    def free(self) -> Parameters:
        """The model with a free initial value."""

    def mundlak(self) -> Parameters:
        """That with random effects, and the regressors' means over time as regressors too."""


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


def read(
    formula: str,
    panel: Panel,
    cluster: Hashable,
    unit_weights: Hashable,
    subset: str | None,
    form: Form,
) -> Regression:
    """Evaluate the formula on all rows. With a `subset`, the last variable is `CHOSEN`."""

    def evaluate(grid: Grid) -> tuple[tuple[Design, str, Hashable, tuple[str, ...]], Values]:
        design, values = evaluate_formula(formula, grid, form.fixed or form.time_effects)
        lag = _own_lag(design)
        own = design.chosen(values, (name for name in design.names if name != lag))
        earlier = grid.panel.period_names[: grid.window.start]
        return (design, lag, grid.panel.time, earlier), own

    (design, lag, time, earlier), reading = read_variables(
        panel,
        evaluate,
        cluster,
        subset=subset,
        keep_outside=True,
        reach=(1, 0),
        unit_weights=unit_weights,
    )
    if subset is not None:
        design, reading = without_absent_levels(design, reading)
    return Regression(design, lag, time, earlier, reading)


def omission_warnings(absorbed: Sequence[str], collinear: Sequence[str]) -> list[JaxpanelWarning]:
    """Name the regressors that have no coefficient."""
    alerts: list[JaxpanelWarning] = []
    if absorbed:
        text = f"Fixed effects absorb the time-invariant {listing(absorbed)}: no coefficient."
        alerts.append(IdentificationWarning(text, use=Use.OTHERS))
    if collinear:
        text = (
            f"No coefficient for {listing(collinear)}: collinear with the effects or with earlier "
            "regressors, in the periods that are explained."
        )
        alerts.append(IdentificationWarning(text, use=Use.KEPT_TERMS))
    return alerts
