"""One row for each unit, with a column for each variable and period."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data import blocks
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.columns import unknown_column
from jaxpanel.data.grid import data_warnings
from jaxpanel.data.panel import Panel
from jaxpanel.data.tables import as_table
from jaxpanel.data.usage import Roster, Usage, account, make_usage
from jaxpanel.errors import DataError, JaxpanelWarning, listing


class Wide(NamedTuple):
    """Values (units, variables, periods), NaN where missing. A cross-section has one period.

    `remedy` is the model's own advice on constant or collinear columns.
    """

    values: np.ndarray
    variables: tuple[str, ...]
    periods: tuple[str, ...] | None
    usage: Usage
    remedy: str | None = None

    @property
    def rows(self) -> np.ndarray:
        """(units, columns): all periods of the first variable, then of the second, and so on."""
        return self.values.reshape(len(self.values), prod(self.values.shape[1:]))

    @property
    def labels(self) -> list[str]:
        """The names of the columns of `rows`."""
        if self.periods is None:
            return list(self.variables)
        return [f"{name}[{period}]" for name in self.variables for period in self.periods]


def make_wide(
    values: np.ndarray,
    variables: Sequence[str],
    periods: Sequence[str] | None,
    has_row: np.ndarray,
    roster: Roster,
    complete: bool = False,
    alerts: Sequence[JaxpanelWarning] = (),
) -> Wide:
    """Arrange values (units, periods, variables), without the ends that a variable never has.

    If `complete`, leave out the units that lack a value.
    """
    seen = ~np.isnan(values)
    covered = blocks.total(seen.any(axis=0))
    if not covered.any(axis=0).all():
        raise DataError(f"{variables[covered.any(axis=0).argmin()]!r} is missing in every row.")
    full = covered.all(axis=1)
    span = np.maximum.accumulate(full) & np.maximum.accumulate(full[::-1])[::-1]
    filters = [
        ("a variable is missing for all units in this period", span[None]),
        ("every variable is missing", seen.any(axis=2)),
    ]
    if complete:
        filters.append(("the unit lacks a value", seen[:, span & full].all(axis=(1, 2))[:, None]))
    used, dropped = account(has_row, *filters)
    if periods is not None:
        if (span & ~full).any():
            period = (span & ~full).argmax()
            raise DataError(
                f"No unit has {variables[covered[period].argmin()]!r} in {periods[period]}, and a "
                "gap is never bridged. Use the periods on one side of it."
            )
        periods = [period for period, inside in zip(periods, span, strict=True) if inside]
    values = np.ascontiguousarray(values[used.any(axis=1)][:, span].transpose(0, 2, 1))
    names = None if periods is None else tuple(periods)
    return Wide(values, tuple(variables), names, make_usage(used, dropped, roster, alerts))


def wide_from_data(data: Any, columns: Any, cluster: Any, complete: bool = False) -> Wide:
    """The chosen columns of a panel, a table or an array. By default, all but ids and clusters."""
    names = [] if columns is None else list(columns) if np.ndim(columns) else [columns]
    table = as_table(data, names)
    if columns is None:
        ids = [data.unit, data.time] if isinstance(data, Panel) else []
        ids += [cluster] if cluster is not None and np.ndim(cluster) == 0 else []
        names = [name for name in table.shapes if name not in ids]
    if not names:
        raise DataError("There are no columns to model.")
    for name in names:
        if name not in table.shapes:
            raise unknown_column(name, table.shapes)
    parts = [table.read(name) for name in names]
    if table.periods is not None:
        values, labels = np.stack(parts, axis=2), list(map(str, names))
    else:
        values = np.hstack([part.reshape(len(part), -1) for part in parts])[:, None]
        labels = [
            f"{'column' if name is None else name}{list(index) or ''}"
            for name in names
            for index in np.ndindex(table.shapes[name])
        ]
    alerts = data_warnings(data, names)
    return make_wide(
        values, labels, table.periods, table.has_row, table.roster(cluster), complete, alerts
    )


def check_variation(wide: Wide) -> None:
    """Refuse too few units, and columns that are the same for all of them."""
    units, size = wide.usage.n_units, wide.rows.shape[1]
    if units <= size:
        raise DataError(
            f"{units} units are too few for the covariance of {size} columns. "
            "Use fewer periods or variables."
        )
    low, high = blocks.extremes(wide.rows)
    constant = ~(high - low > 1e-14 * np.abs(high))
    if constant.any():
        names = listing(np.array(wide.labels)[constant])
        remedy = wide.remedy or (
            "Remove the variable or the period: each period's mean is free, so constants and time "
            "dummies are already included."
        )
        raise DataError(f"There is no variation across units in {names}. {remedy}")


def check_overlap(wide: Wide) -> None:
    """Refuse a pair of columns that too few units have together."""
    seen = (~np.isnan(wide.rows)).astype(np.float32)
    counts = blocks.total(seen.T @ seen)
    if counts.min() < 3:
        one, other = np.unravel_index(counts.argmin(), counts.shape)
        raise DataError(
            f"Only {counts.min():.0f} units have both {wide.labels[one]} and {wide.labels[other]}, "
            "so their covariance cannot be estimated. Use a shorter span of periods."
        )


def check_rank(wide: Wide, covariance: np.ndarray) -> None:
    """Refuse a singular covariance, and name the columns that make it so."""
    if (found := first_dependent(covariance)) is None:
        return
    column, causes = found
    labels, width = wide.labels, wide.values.shape[2]
    if width > 1 and (causes // width == column // width).all():
        raise DataError(
            f"{wide.variables[column // width]!r} is time-invariant, or its periods repeat each "
            f"other: {labels[column]} follows from {listing(labels[i] for i in causes)}. Remove it."
        )
    raise DataError(
        f"{labels[column]} is collinear with {listing(labels[i] for i in causes)}, so their "
        "covariance matrix is singular. Remove one of these variables."
        + (f" {wide.remedy}" if wide.remedy else "")
    )
