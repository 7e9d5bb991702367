"""The model's columns, and the assumed covariances."""

from collections.abc import Hashable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data import blocks
from jaxpanel.data.formulas.formula import evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.panel import Panel
from jaxpanel.data.usage import account, make_usage
from jaxpanel.data.wide import Wide
from jaxpanel.errors import DataError, ModelError, listing


def load(formula: str, panel: Panel, cluster: Hashable) -> Wide:
    """The columns (p, y₁, y₂, y_T), for the units that have any of them."""
    grid = Grid(panel)
    design, periods = evaluate_formula(formula, grid), grid.period_names
    if len(periods) < 3:
        raise ModelError(
            f"The order condition fails: it takes 3 periods, and there are {len(periods)}."
        )
    low, high = (extreme.reduce(design.values[:, :, 1:], axis=1) for extreme in (np.fmin, np.fmax))
    if (varying := (high > low).any(axis=0)).any():
        names = listing(np.array(design.names[1:])[varying])
        raise DataError(
            f"{names} varies within units, and this model takes only time-invariant regressors."
        )
    chosen = [0, 1, len(periods) - 1]
    used, dropped = account(
        grid.has_row,
        ("every variable is missing", ~np.isnan(design.values).all(axis=2)),
        (
            "the likelihood uses only the first, second and last periods",
            np.isin(range(len(periods)), chosen),
        ),
    )
    units, roster = used.any(axis=1), grid.roster(cluster)
    values = np.hstack([high, design.values[:, chosen, 0]])[units]
    labels = (*design.names[1:], *(f"{design.names[0]}[{periods[t]}]" for t in chosen))
    if (empty := ~blocks.total((~np.isnan(values)).any(axis=0))).any():
        raise DataError(f"No unit has {labels[empty.argmax()]}, and a gap is never bridged.")
    usage = make_usage(used, dropped, roster, grid.alerts)
    return Wide(values[:, :, None], labels, None, usage)


def read_covariances(value: Any, regressors: tuple[str, ...]) -> np.ndarray:
    """The assumed values of Cov(p, m), one in each row."""
    if isinstance(value, pd.Series | pd.DataFrame) and not isinstance(value.keys(), pd.RangeIndex):
        labelled = set(value.keys()) == set(regressors)
        value = value[list(regressors)] if labelled else value if len(regressors) == 1 else None
    if isinstance(value, Mapping) and set(value) == set(regressors):
        value = list(product(*(np.ravel(value[name]) for name in regressors)))
    try:
        rows = np.asarray(value, float)
    except (TypeError, ValueError):
        rows = np.full(1, np.nan)
    rows = rows.reshape(-1, 1) if len(regressors) == 1 else np.atleast_2d(rows)
    if not (rows.size and rows.shape[1:] == (len(regressors),) and np.isfinite(rows).all()):
        raise ModelError(
            f"effect_covariance needs a number, or a list of them, for each of {list(regressors)}: "
            "as a dict, or as rows in that order."
        )
    return rows
