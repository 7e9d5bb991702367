"""Sampling weights: one positive number for each unit."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.columns import Locate, is_number
from jaxpanel.errors import DataError

WEIGHTLESS = "its weight is zero or missing"
ONE_FOR_EACH = (
    "unit_weights must name a column, be a Series or, for a model of your own on a table or "
    "arrays, hold one number for each unit"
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


def row_weights(
    column: pd.Series, locate: Locate, ignored: np.ndarray | None = None
) -> UnitWeights:
    """A weight for each row. It is NaN where it is missing, or unusable in an `ignored` row."""

    def refuse(rows: np.ndarray, fault: str) -> None:
        if ignored is not None:
            rows = rows & ~ignored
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
    if ignored is not None:
        values = np.where(np.isinf(values) | (values < 0), np.nan, values)
    return UnitWeights(str(column.name), values)


def _largest(values: np.ndarray, units: np.ndarray, count: int) -> np.ndarray:
    """Each unit's largest value, or NaN if it has none."""
    largest = np.full(count, np.nan)
    np.fmax.at(largest, units, values)
    return largest


def by_unit(
    rows: UnitWeights, units: np.ndarray, count: int, locate: Locate, ignored: np.ndarray | None
) -> UnitWeights:
    """Each unit's one weight. Rows that lack it take that of the unit's other rows.

    The `ignored` rows count only if no other row has it, and they agree.
    """
    own = rows.values if ignored is None else np.where(ignored, np.nan, rows.values)
    values = _largest(own, units, count)
    lower = own < (1 - SAME) * values[units]
    if lower.any():
        raise DataError(
            f"The weight {rows.name!r} changes within a unit: see {locate(int(lower.argmax()))}. "
            "Each unit needs one weight, such as the survey's longitudinal weight or that of its "
            "first period."
        )
    if ignored is not None:
        high = _largest(rows.values, units, count)
        low = -_largest(-rows.values, units, count)
        values = np.where(np.isnan(values) & (low >= (1 - SAME) * high), high, values)
        # A unit that is wholly outside the subset is left out for that reason, not for its weight.
        values[np.bincount(units[~ignored], minlength=count) == 0] = 1.0
    return rows._replace(values=values)
