"""Read the proxies and the observed factors."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpanel.data import blocks
from jaxpanel.data.formulas.formula import evaluate_terms
from jaxpanel.data.grid import Grid
from jaxpanel.errors import DataError
from jaxpanel.options import as_list


def _terms(value: object) -> list[str]:
    return [str(term) for term in as_list(value)]


def _constant_along(axis: int, expression: str, grid: Grid, role: str) -> np.ndarray:
    """Evaluate an expression that must not vary along units (0) or periods (1)."""
    if expression.strip() == "1":
        return np.ones(grid.shape[1 - axis])
    text = expression if expression in grid.frame.columns else f"I({expression})"
    values, *others = evaluate_terms(text, grid).values()
    low, high = (
        (np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)) if axis else blocks.extremes(values)
    )
    if others or (high - low > 1e-12 * np.abs(high)).any():
        advice = [
            "be one number for each period",
            f"be one number for each unit, such as initial({expression})",
        ]
        raise DataError(f"The {role} {expression!r} must {advice[axis]}.")
    return high


def read_observed(observed: Sequence[str], grid: Grid, periods: np.ndarray) -> pd.DataFrame:
    """The observed factors in the given periods."""
    table = pd.DataFrame(
        {
            term: _constant_along(0, term, grid, "observed factor")[periods]
            for term in _terms(observed)
        },
        np.array(grid.period_names)[periods],
    )
    for term, column in table.items():
        if column.isna().any():
            raise DataError(f"The observed factor {term!r} is missing in {column.isna().idxmax()}.")
    return table


def read_proxies(
    proxies: Sequence[str] | Mapping[str, Sequence[str]], weights: Sequence[str], grid: Grid
) -> dict[str, np.ndarray]:
    """Each unit's terms v w, (units, periods): all pairs, or those that a dict lists."""
    pairs = proxies if isinstance(proxies, Mapping) else dict.fromkeys(_terms(proxies), weights)
    every = dict.fromkeys(weight for own in pairs.values() for weight in _terms(own))
    values = {weight: _constant_along(1, weight, grid, "weight")[:, None] for weight in every}
    return {
        f"{name} * {weight}": variable * values[weight]
        for term, own in pairs.items()
        for name, variable in evaluate_terms(term, grid).items()
        for weight in _terms(own)
    }
