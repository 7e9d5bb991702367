"""Read a dynamic regression."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpanel.data.formulas.formula import Design, Values, evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.levels import without_absent_levels
from jaxpanel.data.panel import Panel
from jaxpanel.data.reading import Reading, read_variables
from jaxpanel.errors import IdentificationWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.fitting.parameters import Parameters
from jaxpanel.models.dynamic_panel.variants import Variant
from jaxpanel.options import Options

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

    def table(self, variant: Variant, names: Sequence[str], scale: np.ndarray) -> Parameters:
        """That of the variant's parameters, and then of any time effects that follow from them."""
        # With time effects, the intercept is the base period's, and is reported with them.
        slopes = *self.design.names[1:], *["Intercept"] * (not variant.time_effects)
        # The bounds of the variances and the ratios hold in any units.
        variances = slice(variant.coefficients, variant.count)
        floor = np.full(len(names), -np.inf)
        floor[variances] = variant.region(admissible=True).lower[variances]
        shown = [name for name in slopes if name in names]
        return Parameters(names, scale=scale, floor=floor, shown=shown)


class Form(NamedTuple):
    """The model that the user asked for."""

    fixed: bool
    stationary: bool
    time_effects: bool
    equal_variances: bool
    shortest: bool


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


def read(formula: str, panel: Panel, form: Form, options: Options) -> Regression:
    """Evaluate the formula on all rows. With a `subset`, the last variable is `CHOSEN`."""

    def evaluate(grid: Grid) -> tuple[tuple[Design, str, Hashable, tuple[str, ...]], Values]:
        design, values = evaluate_formula(formula, grid, form.fixed or form.time_effects)
        lag = _own_lag(design)
        own = design.chosen(values, (name for name in design.names if name != lag))
        earlier = grid.panel.period_names[: grid.window.start]
        return (design, lag, grid.panel.time, earlier), own

    (design, lag, time, earlier), reading = read_variables(
        panel, evaluate, options, keep_outside=True, reach=(1, 0)
    )
    if options["subset"] is not None:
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
