"""The proxies, and the number of factors that they hold."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data import blocks
from jaxpanel.data.formula import evaluate_terms
from jaxpanel.data.grid import Grid
from jaxpanel.errors import DataError, ModelError
from jaxpanel.options import as_list

RATIOS = {"er": "eigenvalue_ratio", "gr": "growth_ratio", "hybrid": "hybrid_ratio"}


def _terms(value: Any) -> list[str]:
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


def read_observed(observed: Any, grid: Grid, periods: np.ndarray) -> pd.DataFrame:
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
    proxies: Sequence[str] | Mapping[str, Sequence[str]], weights: Any, grid: Grid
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


def ratio_table(matrix: np.ndarray) -> pd.DataFrame:
    """The eigenvalues of FF'/T, and the ratios of equations 33, S14 and S15 for each rank."""
    values = (
        np.linalg.svd(matrix, compute_uv=False) ** 2 / max(len(matrix), 1)
        if matrix.size
        else np.zeros(0)
    )
    # What is zero up to rounding is one size, so that the ratio peaks where the zeros begin.
    values = pd.Series(
        np.maximum(values, 1e-28 * values.max(initial=0.0)), np.arange(len(values)) + 1
    )
    remaining = values[::-1].cumsum()[::-1]
    hybrid = remaining / remaining.shift(-1)
    columns = [values / values.shift(-1), np.log(hybrid) / np.log(hybrid.shift(-1)), hybrid]
    table = pd.DataFrame({"eigenvalue": values} | dict(zip(RATIOS.values(), columns, strict=True)))
    return table.rename_axis("factors")


def proxy_ratios(terms: np.ndarray, seed: int) -> pd.DataFrame:
    """The ratios of the proxies and a redundant column, which lets all proxies count (Remark 7)."""
    # Skip the earlier blocks' signs. Each step of the generator makes two.
    steps, odd = divmod(blocks.preceding(len(terms)), 2)
    rng = np.random.Generator(np.random.PCG64(seed).advance(steps))
    signs = rng.choice([-1.0, 1.0], (odd + len(terms), 1))[odd:]
    return ratio_table(blocks.spread(np.dstack([terms, terms[:, :, 0] * signs])).mean)


def count_factors(ratios: pd.DataFrame, rule: str) -> int:
    """The number of factors at which the rule's ratio peaks."""
    if ratios[RATIOS[rule]].isna().all():
        raise ModelError(
            f"There are too few proxies or periods for n_factors={rule!r}. Give a number."
        )
    return int(ratios[RATIOS[rule]].idxmax())
