"""The variables of the regression, side by side for each unit."""

from collections.abc import Hashable, Sequence

import numpy as np

from jaxpanel.data import blocks
from jaxpanel.data.columns import among_regressors
from jaxpanel.data.formulas.formula import evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.panel import Panel
from jaxpanel.data.wide import Wide, make_wide
from jaxpanel.errors import ModelError, listing
from jaxpanel.models.steps.mismeasured_terms import check_exact_terms, nonlinear_warnings
from jaxpanel.options import as_list

LAG = (
    "This estimator takes a variable at one date only, because it already uses all its periods. "
    "Remove the term, or use errors_in_variables with mismeasured={noisy}."
)
PRODUCT = (
    "For an interaction with groups of units, fit each group on its own. Or give "
    "mismeasured={noisy}, if the noise is also uncorrelated with the true value."
)


def load(
    formula: str, panel: Panel, mismeasured: str | Sequence[str], cluster: Hashable
) -> tuple[Wide, list[str], list[str]]:
    """The data with the mismeasured regressors first, their names, and the formula's order."""
    grid = Grid(panel)
    design = evaluate_formula(formula, grid)
    regressors = list(design.names[1:])
    wanted = as_list(mismeasured)
    if not wanted:
        raise ModelError("mismeasured must name at least one regressor.")
    noisy = among_regressors("mismeasured", wanted, regressors)
    if design.feedback:
        raise ModelError(
            f"{listing(design.feedback)} depends on the outcome, so it is not strictly exogenous. "
            "Remove it, or use arellano_bond."
        )
    check_exact_terms(design, noisy, LAG, PRODUCT)
    variables = [design.names[0], *noisy, *(name for name in regressors if name not in wanted)]
    values = design.values[:, :, [design.names.index(name) for name in variables]]
    roster = grid.roster(cluster)
    alerts = [*grid.alerts, *nonlinear_warnings(design, noisy)]
    wide = make_wide(values, variables, grid.period_names, grid.has_row, roster, alerts=alerts)
    return wide, noisy, regressors


def standardise(wide: Wide) -> tuple[Wide, np.ndarray]:
    """Give each variable one scale in all periods, which leaves the structure as it is."""
    scales = np.sqrt(blocks.spread(wide.values).variance.mean(axis=1))
    scales = np.where(scales > 0, scales, 1.0)
    return wide._replace(values=wide.values / scales[:, None]), scales
