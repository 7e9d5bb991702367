"""Sampling weights: one positive number for each unit."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.columns import Locate, is_number
from jaxpanel.errors import DataError

WEIGHTLESS = "its weight is zero or missing"
ONE_FOR_EACH = (
    "unit_weights must name a column or, for a model of your own on a table or arrays, hold one "
    "number for each unit"
)
# Weights that differ by a smaller share are the same up to rounding.
SAME = 1e-12


class UnitWeights(NamedTuple):
    """The column's name and each unit's weight.

    `left_out` counts the units that were removed for want of a weight, and their rows.
    """

    name: str
    values: np.ndarray
    left_out: tuple[int, int] = (0, 0)


def check_name(name: object) -> Hashable:
    """Refuse anything but the name of one column."""
    if not isinstance(name, Hashable) or isinstance(name, tuple | bool):
        raise DataError(f"{ONE_FOR_EACH}. It is a {type(name).__name__}.")
    return name


def row_weights(column: pd.Series, locate: Locate) -> UnitWeights:
    """A weight for each row, which is NaN where it is missing."""

    def refuse(rows: np.ndarray, fault: str) -> None:
        if rows.any():
            row = int(rows.argmax())
            raise DataError(
                f"The weight {column.name!r} is {fault} in {locate(row)}: {column.iloc[row]}. "
                "A weight must be a positive number; zero or missing leaves the unit out."
            )

    numbers = column if is_number(column) else pd.to_numeric(column.astype(object), errors="coerce")
    refuse((numbers.isna() & column.notna()).to_numpy(), "not a number")
    values = numbers.to_numpy(float, na_value=np.nan)
    refuse(np.isinf(values), "infinite")
    refuse(values < 0, "negative")
    return UnitWeights(str(column.name), values)


def by_unit(
    rows: UnitWeights, spread: Callable[[np.ndarray], np.ndarray], locate: Locate
) -> UnitWeights:
    """Each unit's one weight. Rows that lack it take that of the unit's other rows."""
    cells = spread(rows.values)
    values = np.fmax.reduce(cells, axis=1)
    if (lower := cells < (1 - SAME) * values[:, None]).any():
        row = int(spread(np.arange(len(rows.values), dtype=float))[lower][0])
        raise DataError(
            f"The weight {rows.name!r} changes within a unit: see {locate(row)}. Each unit needs "
            "one weight, such as the survey's longitudinal weight or that of its first period."
        )
    return rows._replace(values=values)
