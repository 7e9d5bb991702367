"""The model's columns, and the assumed covariances."""

from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.formulas.advice import OWN_INTERCEPTS
from jaxpanel.data.formulas.formula import evaluate_formula
from jaxpanel.data.levels import without_absent_levels
from jaxpanel.data.panel import Panel
from jaxpanel.data.reading import read_variables
from jaxpanel.data.spacing import check_spacing
from jaxpanel.data.statistics import Extremes
from jaxpanel.data.usage import Filter, has_any, select_units
from jaxpanel.data.wide import Wide, describe_columns
from jaxpanel.errors import DataError, ModelError, listing
from jaxpanel.options import Options


def load(formula: str, panel: Panel, options: Options) -> tuple[Wide, tuple[str, ...]]:
    """The columns (p, y₁, y₂, y_T), for the units that have any of them; and the T periods."""
    evaluate = partial(evaluate_formula, formula, periods=OWN_INTERCEPTS)
    design, reading = read_variables(panel, evaluate, options)
    periods = reading.periods or ()
    first, last = 0, len(periods) - 1
    if options["subset"] is not None:
        first, last = np.flatnonzero(select_units(reading, {})[1].periods)[[0, -1]]
        design, reading = without_absent_levels(design, reading)
    if last - first < 2:
        raise ModelError(
            f"The order condition fails: it takes 3 periods, and there are {last - first + 1}."
        )

    def regressors(values: np.ndarray) -> Extremes:
        return Extremes.of(values[:, :, 1:], axis=1)

    varying = reading.blocks.total(lambda cells: np.less(*regressors(cells.values)).any(axis=0))
    if varying.any():
        names = listing(np.array(design.names[1:])[varying])
        raise DataError(
            f"{names} varies within units, and this model takes only time-invariant regressors. "
            "Remove it, or use dynamic_panel with the outcome's lag in the formula."
        )
    chosen = [first, first + 1, last]
    among = np.isin(range(len(periods)), chosen)
    filters: dict[str, Filter] = {
        "every variable is missing": has_any,
        "the likelihood uses only the first, second and last periods": lambda *_: among,
    }
    units, usage = select_units(reading, filters)
    rows = units.map(lambda values: np.hstack([regressors(values).high, values[:, chosen, 0]]))
    labels = (*design.names[1:], *(f"{design.names[0]}[{periods[t]}]" for t in chosen))
    spread, extremes = describe_columns(rows)
    if not spread.count.all():
        check_spacing(reading)
        raise DataError(
            f"No unit has {labels[spread.count.argmin()]}, and a gap is never bridged. Choose "
            "other first and last periods with subset."
        )
    return Wide(rows, spread, extremes, labels, None, usage), periods[first : last + 1]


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
