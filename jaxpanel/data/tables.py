"""The data of a user's own model, from a panel, a table or arrays."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data import blocks
from jaxpanel.data.columns import as_numbers, as_pandas, check_finite, get_column, row_clusters
from jaxpanel.data.grid import Grid
from jaxpanel.data.panel import Panel
from jaxpanel.data.usage import Usage, account, make_usage
from jaxpanel.errors import DataError


@dataclass(frozen=True)
class Table:
    """Columns whose first axis runs over units. A column is read, and checked, only when used.

    Attributes
    ----------
    shapes
        The shape of each column for one unit. A bare array is the single column None.
    has_row
        (units, periods) for a panel, and (units, 1) otherwise.
    periods
        A panel's period names.
    """

    shapes: dict[Hashable, tuple[int, ...]]
    read: Callable[[Hashable], np.ndarray]
    cluster_codes: Callable[[Hashable], np.ndarray | None]
    has_row: np.ndarray
    periods: tuple[str, ...] | None = None

    def clusters(self, cluster: Any) -> np.ndarray | None:
        """Cluster codes, from a column's name or from one label for each unit."""
        if cluster is None:
            return None
        if np.ndim(cluster) == 0:
            return self.cluster_codes(cluster)
        if (
            self.periods is not None
            or blocks.in_blocks()
            or np.shape(cluster) != (len(self.has_row),)
        ):
            raise DataError(
                "cluster must name a column or, for data that are not a Panel or files, hold one "
                f"label for each of the {len(self.has_row)} units."
            )
        return row_clusters(pd.Series(cluster, name="cluster"))

    def complete(
        self, names: Sequence[Hashable], cluster: Any
    ) -> tuple[dict[Hashable, np.ndarray], Usage]:
        """The named columns, for the units that have every value."""
        columns = {name: self.read(name) for name in names}
        filters = [
            (
                f"the unit lacks a value{'' if name is None else f' of {name}'}",
                ~np.isnan(values).reshape(len(values), -1).any(axis=1, keepdims=True),
            )
            for name, values in columns.items()
        ]
        used, dropped = account(self.has_row, *filters)
        units = used.any(axis=1)
        usage = make_usage(used, dropped, self.clusters(cluster))
        return {name: values[units] for name, values in columns.items()}, usage


def _unmasked(values: Any) -> np.ndarray:
    """An array, with missing values where it has a mask."""
    if not np.ma.is_masked(values):
        return np.asarray(values)
    return values.astype(float if values.dtype.kind in "iufb" else object).filled(np.nan)


def _from_arrays(arrays: Mapping[Hashable, Any]) -> Table:
    columns = {name: _unmasked(values) for name, values in arrays.items()}
    lengths = {name: values.shape[:1] for name, values in columns.items()}
    if len(set(lengths.values())) != 1 or next(iter(lengths.values())) in ((), (0,)):
        shapes = {name or "data": values.shape for name, values in columns.items()}
        raise DataError(f"Each array needs one entry for each unit on its first axis: {shapes}.")

    def read(name: Hashable) -> np.ndarray:
        values = columns[name]
        width = values[0].size if values.ndim > 1 else 1

        def locate(cell: int) -> str:
            return f"row {cell // width}" + (f", column {cell % width}" if width > 1 else "")

        if values.dtype.kind == "f":
            return check_finite(values.astype(float, copy=False), name or "data", locate)
        flat = pd.Series(values.ravel(), name=name or "data")
        return as_numbers(flat, locate).reshape(values.shape)

    def codes(name: Hashable) -> np.ndarray:
        flat = {key: values for key, values in columns.items() if values.ndim == 1}
        return row_clusters(get_column(pd.DataFrame(flat), name))

    shapes = {name: values.shape[1:] for name, values in columns.items()}
    return Table(shapes, read, codes, np.ones((*next(iter(lengths.values())), 1), bool))


def as_table(data: Any, names: Sequence[Hashable] = ()) -> Table:
    """Accept a Panel, a table with one row for each unit, a dict of arrays, or an array."""
    if isinstance(data, Panel):
        grid = Grid(data)
        grid.adopt(names)
        shapes = dict.fromkeys(grid.frame.columns, grid.shape[1:])
        return Table(dict(shapes), grid.column, grid.clusters, grid.has_row, grid.period_names)
    if isinstance(data, Mapping):
        return _from_arrays(data)
    if not hasattr(data, "columns"):
        return _from_arrays({None: data})
    frame = as_pandas(data)
    return Table(
        dict.fromkeys(frame.columns, ()),
        lambda name: as_numbers(get_column(frame, name), lambda row: f"row {frame.index[row]}"),
        lambda name: row_clusters(get_column(frame, name)),
        np.ones((len(frame), 1), bool),
    )
