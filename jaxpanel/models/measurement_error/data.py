"""The variables of the regression, side by side for each unit."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxpanel.data import blocks
from jaxpanel.data.columns import among_regressors
from jaxpanel.data.formula import evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.panel import Panel
from jaxpanel.data.wide import Wide, make_wide
from jaxpanel.errors import ModelError
from jaxpanel.options import as_list


def load(
    formula: str, panel: Panel, mismeasured: Any, cluster: Hashable
) -> tuple[Wide, list[str], list[str]]:
    """The data with the mismeasured regressors first, their names, and the formula's order."""
    grid = Grid(panel)
    design = evaluate_formula(formula, grid)
    regressors = list(design.names[1:])
    wanted = as_list(mismeasured)
    if not wanted:
        raise ModelError("mismeasured must name at least one regressor.")
    noisy = among_regressors("mismeasured", wanted, regressors)
    variables = [design.names[0], *noisy, *(name for name in regressors if name not in wanted)]
    values = design.values[:, :, [design.names.index(name) for name in variables]]
    clusters = grid.clusters(cluster)
    return (
        make_wide(values, variables, grid.period_names, grid.has_row, clusters),
        noisy,
        regressors,
    )


def standardise(wide: Wide) -> tuple[Wide, np.ndarray]:
    """Give each variable one scale in all periods, which leaves the structure as it is."""
    scales = np.sqrt(blocks.spread(wide.values).variance.mean(axis=1))
    scales = np.where(scales > 0, scales, 1.0)
    return wide._replace(values=wide.values / scales[:, None]), scales
