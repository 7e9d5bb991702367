"""The variables of the regression, side by side for each unit."""

from collections.abc import Sequence

import numpy as np

from jaxpanel.data.columns import among_regressors
from jaxpanel.data.formulas.advice import OWN_INTERCEPTS
from jaxpanel.data.formulas.formula import Design, Values, evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.levels import without_absent_levels
from jaxpanel.data.panel import Panel
from jaxpanel.data.reading import read_variables
from jaxpanel.data.wide import Wide, make_wide
from jaxpanel.errors import ModelError, listing
from jaxpanel.fitting.mismeasured_terms import check_noisy_terms
from jaxpanel.options import Options, as_list

LAG = (
    "This estimator takes a variable at one date only, because it already uses all its periods. "
    "Remove the term, or use errors_in_variables with mismeasured={noisy}."
)
PRODUCT = (
    "For an interaction with groups of units, fit each group on its own. Or give "
    "mismeasured={noisy}, if the noise is also uncorrelated with the true value."
)


def load(
    formula: str, panel: Panel, mismeasured: str | Sequence[str], options: Options
) -> tuple[Wide, list[str], list[str]]:
    """The data with the mismeasured regressors first, their names, and the formula's order."""
    wanted = as_list(mismeasured)

    def read(grid: Grid) -> tuple[tuple[Design, list[str], list[str]], Values]:
        design, values = evaluate_formula(formula, grid, periods=OWN_INTERCEPTS)
        if not wanted:
            raise ModelError("mismeasured must name at least one regressor.")
        noisy = among_regressors("mismeasured", wanted, design.names[1:])
        if design.feedback:
            raise ModelError(
                f"{listing(design.feedback)} depends on the outcome, so it is not strictly "
                "exogenous. Remove it, or use arellano_bond."
            )
        check_noisy_terms(design, noisy, LAG, PRODUCT)
        variables = list(dict.fromkeys([design.names[0], *noisy, *design.names]))
        return (design, noisy, variables), design.chosen(values, variables)

    (design, noisy, variables), reading = read_variables(panel, read, options)
    if options["subset"] is not None:
        design, reading = without_absent_levels(design, reading, noisy)
        variables = [name for name in variables if name in design.names]
    wide = make_wide(reading, variables)
    return wide, noisy, list(design.names[1:])


def standardise(wide: Wide) -> tuple[Wide, np.ndarray]:
    """Give each variable one scale in all periods, which leaves the structure as it is."""
    scales = np.sqrt(wide.spread.variance.reshape(-1, wide.width).mean(axis=1))
    scales = np.where(scales > 0, scales, 1.0)
    return wide.standardised(np.repeat(scales, wide.width)), scales
