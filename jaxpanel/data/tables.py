"""The data of a user's own model, from a panel, a table or arrays."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpanel.data import blocks
from jaxpanel.data.columns import as_numbers, as_pandas, check_finite, get_column
from jaxpanel.data.grid import Grid
from jaxpanel.data.panel import Panel
from jaxpanel.data.usage import Roster, Usage, account, make_usage, row_roster
from jaxpanel.errors import DataError, JaxpanelWarning

# A column's name, or one label for each unit.
Cluster = Hashable | ArrayLike


@dataclass(frozen=True)
class Table:
    """Columns whose first axis runs over units. A column is read, and checked, only when used.

    Attributes
    ----------
    shapes
        The shape of each column for one unit. A bare array is the single column None.
    roster_by
        The units, with the clusters that a column gives, if one is named.
    has_row
        (units, periods) for a panel, and (units, 1) otherwise.
    periods
        A panel's period names.
    given, arrange
        A column's values as the user gave them, in one row; and the way from there to its shape.
    alerts
        The warnings about the columns that have been read.
    """

    shapes: dict[Hashable, tuple[int, ...]]
    read: Callable[[Hashable], np.ndarray]
    roster_by: Callable[[Hashable], Roster]
    has_row: np.ndarray
    given: Callable[[Hashable], pd.Series]
    arrange: Callable[[np.ndarray], np.ndarray] = np.asarray
    periods: tuple[str, ...] | None = None
    alerts: Callable[[], Sequence[JaxpanelWarning]] = tuple

    def roster(self, cluster: Any) -> Roster:
        """The units, with clusters from a column's name or from one label for each unit."""
        if np.ndim(cluster) == 0:
            return self.roster_by(cluster)
        if (
            self.periods is not None
            or blocks.in_blocks()
            or np.shape(cluster) != (len(self.has_row),)
        ):
            raise DataError(
                "cluster must name a column or, for data that are not a Panel or files, hold one "
                f"label for each of the {len(self.has_row)} units."
            )
        return row_roster(self.roster_by(None).ids, pd.Series(cluster, name="cluster"))

    def whole_types(self) -> dict[Hashable, np.dtype]:
        """The type of each column of integers or booleans.

        Integers are signed and wide, so that differences and products are right. The exception is
        unsigned 32-bit pairs or fours, which JAX takes as random keys.
        """
        kinds = np.array([_kind(self.given(name)) for name in self.shapes])
        # In a block where a value is missing, integers are read as floats.
        integer, boolean = blocks.totals(kinds == "integer", kinds == "boolean")
        types: dict[Hashable, np.dtype] = {}
        for name, is_integer, is_boolean in zip(self.shapes, integer, boolean, strict=True):
            paired = self.periods is None and self.shapes[name][-1:] in ((2,), (4,))
            if paired and self.given(name).dtype == np.uint32:
                types[name] = np.dtype(np.uint32)
            elif is_integer or is_boolean:
                types[name] = np.dtype(np.int64 if is_integer else bool)
        return types

    def _exactly(self, name: Hashable, floats: np.ndarray, kind: np.dtype) -> np.ndarray:
        """A column in its own type, with zero where it is missing."""
        if (given := self.given(name)).dtype.kind not in "iu":
            return np.nan_to_num(floats).astype(kind)
        # A float holds integers only up to 2⁵³, and a seed may be larger.
        return self.arrange(given.fillna(0).to_numpy().astype(kind)).reshape(floats.shape)

    def complete(
        self, names: Sequence[Hashable], cluster: Cluster, types: Mapping[Hashable, np.dtype]
    ) -> tuple[dict[Hashable, np.ndarray], Usage]:
        """The named columns, for the units that have every value. They are floats or of `types`."""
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
        usage = make_usage(used, dropped, self.roster(cluster), self.alerts())
        columns |= {name: self._exactly(name, columns[name], types[name]) for name in types}
        return {name: values[units] for name, values in columns.items()}, usage


def _kind(column: pd.Series) -> str:
    """What pandas calls the values that are present, such as "integer" or "boolean"."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return pd.api.types.infer_dtype(values, skipna=True)


def _unmasked(values: Any) -> np.ndarray:
    """An array, with missing values where it has a mask."""
    if not np.ma.is_masked(values):
        return np.asarray(values)
    return values.astype(float if values.dtype.kind in "iufb" else object).filled(np.nan)


def _from_arrays(arrays: Mapping[Hashable, ArrayLike]) -> Table:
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

    def roster(name: Hashable) -> Roster:
        flat = {key: values for key, values in columns.items() if values.ndim == 1}
        cluster = None if name is None else get_column(pd.DataFrame(flat), name)
        return row_roster(pd.RangeIndex(len(has_row)), cluster)

    shapes = {name: values.shape[1:] for name, values in columns.items()}
    has_row = np.ones((*next(iter(lengths.values())), 1), bool)
    return Table(shapes, read, roster, has_row, lambda name: pd.Series(columns[name].ravel()))


def as_table(data: Any, names: Sequence[Hashable] = ()) -> Table:
    """Accept a Panel, a table with one row for each unit, a dict of arrays, or an array."""
    if isinstance(data, Panel):
        grid = Grid(data)
        grid.adopt(names)
        shapes = dict.fromkeys(grid.frame.columns, grid.shape[1:])
        return Table(
            dict(shapes),
            grid.column,
            grid.roster,
            grid.has_row,
            lambda name: grid.frame[name],
            lambda values: grid.spread(values, 0),
            grid.period_names,
            lambda: grid.alerts,
        )
    if isinstance(data, Mapping):
        return _from_arrays(data)
    if not hasattr(data, "columns"):
        return _from_arrays({None: data})
    frame = as_pandas(data)
    return Table(
        dict.fromkeys(frame.columns, ()),
        lambda name: as_numbers(get_column(frame, name), lambda row: f"row {frame.index[row]}"),
        lambda name: row_roster(frame.index, None if name is None else get_column(frame, name)),
        np.ones((len(frame), 1), bool),
        lambda name: frame[name],
    )
