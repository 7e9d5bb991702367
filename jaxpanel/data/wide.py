"""One row for each unit, with a column for each variable and period."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxpanel.data.blocks import Blocks, side_by_side
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.columns import unknown_column
from jaxpanel.data.options import one_name
from jaxpanel.data.reading import Reading
from jaxpanel.data.spacing import check_spacing
from jaxpanel.data.statistics import Extremes, Spread
from jaxpanel.data.tables import Table, as_table, read_columns
from jaxpanel.data.usage import Filter, Usage, has_any, select_units
from jaxpanel.errors import DataError, JaxpanelWarning, listing


class Wide(NamedTuple):
    """Rows with all periods of the first variable, then of the second, and so on.

    They are NaN where a value is missing. `spread` and `extremes` are those of their columns, and
    `remedy` is the model's own advice on constant or collinear ones. `if_apart` is that on
    columns that too few units have together. If the rows have only some of all those columns, or
    have them in another order, `chosen` has their positions.
    """

    rows: Blocks[np.ndarray]
    spread: Spread
    extremes: Extremes
    variables: tuple[str, ...]
    periods: tuple[str, ...] | None
    usage: Usage
    remedy: str | None = None
    if_apart: str = "Use a shorter span of periods."
    chosen: np.ndarray | None = None

    @property
    def width(self) -> int:
        """The number of columns of each variable."""
        return 1 if self.periods is None else len(self.periods)

    @property
    def all_labels(self) -> list[str]:
        """The names of the columns, with those that are not chosen."""
        if self.periods is None:
            return list(self.variables)
        return [f"{name}[{period}]" for name in self.variables for period in self.periods]

    @property
    def positions(self) -> np.ndarray:
        """Where the rows' columns stand among all."""
        return np.arange(len(self.variables) * self.width) if self.chosen is None else self.chosen

    @property
    def labels(self) -> list[str]:
        """The names of the rows' columns."""
        every = self.all_labels
        return [every[at] for at in self.positions]

    @property
    def column_index(self) -> pd.Index:
        """The rows' columns, by variable and any period."""
        index = pd.Index(self.variables, name="variable")
        if self.periods is not None:
            index = pd.MultiIndex.from_product([index, self.periods], names=["variable", "period"])
        return index[self.positions]

    def take(self, columns: np.ndarray) -> "Wide":
        """With these of the rows' columns, in this order."""
        if np.array_equal(columns, np.arange(len(self.positions))):
            return self
        spread, extremes = jax.tree.map(lambda each: each[columns], (self.spread, self.extremes))
        return self._replace(
            rows=self.rows.map(lambda rows: rows[:, columns]),
            spread=spread,
            extremes=extremes,
            chosen=self.positions[columns],
        )

    def standardised(self, scales: np.ndarray, origins: np.ndarray | None = None) -> "Wide":
        """With each column less its origin, if any, and divided by its scale."""

        def moved(values: np.ndarray) -> np.ndarray:
            return (values if origins is None else values - origins) / scales

        count, mean, variance = self.spread
        return self._replace(
            rows=self.rows.map(moved),
            spread=Spread(count, moved(mean), variance / scales**2),
            extremes=Extremes(*map(moved, self.extremes)),
        )


def describe_columns(rows: Blocks[np.ndarray]) -> tuple[Spread, Extremes]:
    """In one pass over the units, what a `Wide` knows of its columns."""
    return rows.total(lambda values: (Spread.of(values), Extremes.of(values)))


def _flattened(values: np.ndarray) -> np.ndarray:
    """(..., periods, variables) as (..., columns)."""
    return values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1], order="F")


def make_wide(
    reading: Reading,
    variables: Sequence[str],
    complete: bool = False,
    alerts: Sequence[JaxpanelWarning] = (),
    gaps: bool = False,
) -> Wide:
    """Arrange a reading of these variables, without the ends that one of them never has.

    If `complete`, leave out the units that lack a value. A model that allows `gaps` loses only the
    ends that have no variable, and the single columns that have no value.
    """
    described = describe_columns(reading.blocks.map(lambda cells: cells.values))
    covered, periods = described[0].count > 0, reading.periods
    # A table's columns may be the waves of one variable.
    enough = np.any if gaps and periods is None else np.all
    if not enough(covered.any(axis=0)):
        select_units(reading, {})  # An empty subset has its own message.
        check_spacing(reading)
        raise DataError(f"{variables[covered.any(axis=0).argmin()]!r} is missing in every row.")
    full = covered.any(axis=1) if gaps else covered.all(axis=1)
    span = np.maximum.accumulate(full) & np.maximum.accumulate(full[::-1])[::-1]
    filters: dict[str, Filter] = {
        "a variable is missing for all units in this period": lambda *_: span[None],
        "every variable is missing": has_any,
    }
    if complete:
        filters["the unit lacks a value"] = lambda values, _: (
            ~np.isnan(values[:, full]).any(axis=(1, 2))[:, None]
        )
    units, usage = select_units(reading, filters, alerts)
    inside = slice(span.argmax(), span.argmax() + span.sum())
    if periods is not None:
        if (span & ~full).any() and not gaps:
            check_spacing(reading)
            period = (span & ~full).argmax()
            raise DataError(
                f"No unit has {variables[covered[period].argmin()]!r} in {periods[period]}, and a "
                "gap is never bridged. Use the periods on one side of it: cut the table, or "
                "give subset= if the estimator has it."
            )
        periods = periods[inside]
    rows = units.map(lambda values: _flattened(values[:, inside]))
    # Unless they must be complete, the units that were left out have no value in these periods.
    if complete and usage.dropped:
        spread, extremes = describe_columns(rows)
    else:
        spread, extremes = jax.tree.map(lambda each: _flattened(each[inside]), described)
    wide = Wide(rows, spread, extremes, tuple(variables), periods, usage)
    return wide.take(np.flatnonzero(spread.count)) if gaps else wide


def _column_of(table: Table, option: Any) -> Any:
    """The column that an option names, or of which it is a copy; or else None."""
    if isinstance(option, pd.Series) and option.name in table.shapes:
        # A Series that was computed from a column keeps that column's name.
        is_copy = option.sort_index().equals(table.given(option.name).sort_index())
        return option.name if is_copy else None
    return one_name(option) if np.ndim(one_name(option)) == 0 else None


def wide_from_data(
    data: Any,
    columns: Any,
    cluster: Any,
    unit_weights: Any,
    complete: bool = False,
    groups: Any = None,
) -> Wide:
    """The chosen columns of a panel, a table or an array.

    By default they are all but the ids, the clusters, the weights and the groups. Unless units
    must be `complete`, a column without any value is left out.
    """
    if isinstance(data, Wide):
        return data  # The formula of a user's `Model` has been read already.
    names = [] if columns is None else list(columns) if np.ndim(columns) else [columns]
    table = as_table(data, names)
    if columns is None:
        ids = [*table.keys, *(_column_of(table, each) for each in (cluster, unit_weights, groups))]
        names = [name for name in table.shapes if name is None or name not in ids]
    if not names:
        raise DataError("There are no columns to model.")
    for name in names:
        if name not in table.shapes:
            raise unknown_column(name, table.shapes)

    def read(table: Table) -> list[np.ndarray]:
        parts = [table.read(name) for name in names]
        if table.periods is not None:
            return parts
        return [column[:, None] for part in parts for column in part.reshape(len(part), -1).T]

    labels = [
        f"{'column' if name is None else name}{list(index) or ''}"
        for name in names
        for index in np.ndindex(table.shapes[name] if table.periods is None else ())
    ]
    reading = read_columns(data, names, cluster, unit_weights, read, side_by_side)
    return make_wide(reading, labels, complete, gaps=not complete)


def check_variation(wide: Wide) -> None:
    """Refuse too few units, and columns that are the same for all of them."""
    units, size = wide.usage.n_units, len(wide.labels)
    if units <= size:
        raise DataError(
            f"{units} units are too few for the covariance of {size} columns. "
            "Use fewer periods or variables."
        )
    low, high = wide.extremes
    constant = ~(high - low > 1e-14 * np.abs(high))
    if constant.any():
        names = listing(np.array(wide.labels)[constant])
        remedy = wide.remedy or (
            "Remove the variable or the period: each period's mean is free, so constants and time "
            "dummies are already included."
        )
        raise DataError(f"There is no variation across units in {names}. {remedy}")


def check_overlap(wide: Wide, counts: np.ndarray) -> None:
    """Refuse a pair of columns that too few units have together, as `counts` says."""
    if counts.min() < 3:
        one, other = np.unravel_index(counts.argmin(), counts.shape)
        raise DataError(
            f"Only {counts.min():.0f} units have both {wide.labels[one]} and {wide.labels[other]}, "
            f"so their covariance cannot be estimated. {wide.if_apart}"
        )


def check_rank(wide: Wide, covariance: np.ndarray) -> None:
    """Refuse a singular covariance, and name the columns that make it so."""
    if (found := first_dependent(covariance)) is None:
        return
    column, causes = found
    labels = wide.labels
    variable = wide.positions // wide.width
    if wide.width > 1 and (variable[causes] == variable[column]).all():
        raise DataError(
            f"{wide.variables[variable[column]]!r} is time-invariant, or its periods repeat each "
            f"other: {labels[column]} follows from {listing(labels[i] for i in causes)}. Remove it."
        )
    raise DataError(
        f"{labels[column]} is collinear with {listing(labels[i] for i in causes)}, so their "
        "covariance matrix is singular. Remove one of these variables."
        + (f" {wide.remedy}" if wide.remedy else "")
    )
