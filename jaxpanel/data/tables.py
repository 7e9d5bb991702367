"""The data of a user's own model, from a panel, a table or arrays."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpanel.data.blocks import Blocks
from jaxpanel.data.columns import (
    as_numbers,
    as_pandas,
    check_doubts,
    check_finite,
    get_column,
    unknown_column,
)
from jaxpanel.data.grid import Grid, with_level
from jaxpanel.data.options import by_index, check_one_way, matched, one_name
from jaxpanel.data.panel import Panel
from jaxpanel.data.reading import Cells, Part, Reading, from_disk, in_memory, weighted
from jaxpanel.data.roster import Roster, row_roster
from jaxpanel.data.sampling import ONE_FOR_EACH, UnitWeights, check_name, row_weights
from jaxpanel.data.stream import Stream
from jaxpanel.data.usage import Filter, Usage, select_units
from jaxpanel.data.value_labels import without_doubts
from jaxpanel.data.visible import look_alike
from jaxpanel.errors import DataError, JaxpanelWarning
from jaxpanel.runtime.trees import PyTree

# A column's name, or one label for each unit; and the same with one number.
Cluster = Hashable | ArrayLike
Weights = Hashable | ArrayLike
LABELS = (
    "cluster must name a column, be a Series or, for data that are not a Panel or files, hold one "
    "label for"
)
TO_KEEP = 'If your function handles NaN, missing="keep" keeps the units that lack values.'


class Units(NamedTuple):
    """Units that have been read and chosen already. `example` has arrays like one unit's."""

    columns: Blocks[dict[Any, np.ndarray]]
    example: dict[Any, np.ndarray]
    usage: Usage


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
    keys
        A panel's unit and time columns.
    weights_by
        A panel's sampling weights, from a column.
    frame
        The table whose rows a Series is matched with. Bare arrays have none.
    """

    shapes: dict[Hashable, tuple[int, ...]]
    read: Callable[[Hashable], np.ndarray]
    roster_by: Callable[[Any], Roster]
    has_row: np.ndarray
    given: Callable[[Hashable], pd.Series]
    arrange: Callable[[np.ndarray], np.ndarray] = np.asarray
    periods: tuple[str, ...] | None = None
    alerts: Callable[[], Sequence[JaxpanelWarning]] = tuple
    keys: tuple[Hashable, ...] = ()
    weights_by: Callable[[Any], UnitWeights] | None = None
    frame: pd.DataFrame | None = None

    def _by_row(self, given: Any, option: str) -> Any:
        """A Series in the order of the rows."""
        if self.frame is None or not isinstance(given, pd.Series):
            return given
        return by_index(given, self.frame, f"The Series for {option}")

    def roster(self, cluster: Any) -> Roster:
        """The units, with clusters from a column's name or from one label for each unit."""
        check_one_way(cluster, self.shapes)
        if np.ndim(cluster) == 0 or (self.weights_by and isinstance(cluster, pd.Series)):
            return self.roster_by(cluster)
        cluster = self._by_row(cluster, "cluster")
        if self.periods is not None or np.shape(cluster) != (len(self.has_row),):
            raise DataError(f"{LABELS} each of the {len(self.has_row)} units.")
        return row_roster(self.roster_by(None).ids, pd.Series(cluster, name="cluster"))

    def weights(self, given: Any) -> UnitWeights:
        """The sampling weights, from a column's name or from one number for each unit."""
        if self.weights_by is not None:
            return self.weights_by(given)
        name: Hashable = "as given"
        ids = self.roster_by(None).ids
        if np.ndim(given) == 0:
            name = look_alike(check_name(given), self.shapes)
            if name not in self.shapes:
                raise unknown_column(name, self.shapes)
            given = without_doubts(self.given(name), lambda row: f"row {ids[row]}")
        else:
            given = self._by_row(given, "unit_weights")
        if np.shape(given) != (len(ids),):
            raise DataError(f"{ONE_FOR_EACH}: {len(ids)} numbers, not the shape {np.shape(given)}.")
        return row_weights(pd.Series(given, name=name), lambda row: f"row {ids[row]}")

    def whole_types(self) -> dict[Hashable, np.dtype]:
        """The type of each column of integers or booleans.

        Integers are signed and wide, so that differences and products are right. The exception is
        unsigned 32-bit pairs or fours, which JAX takes as random keys.
        """
        types: dict[Hashable, np.dtype] = {}
        for name in self.shapes:
            paired = self.periods is None and self.shapes[name][-1:] in ((2,), (4,))
            if paired and self.given(name).dtype == np.uint32:
                types[name] = np.dtype(np.uint32)
            elif (kind := _kind(self.given(name))) in ("integer", "boolean"):
                types[name] = np.dtype(np.int64 if kind == "integer" else bool)
        return types

    def exactly(self, name: Hashable, floats: np.ndarray, kind: np.dtype) -> np.ndarray:
        """A column in its own type, with zero where it is missing."""
        if (given := self.given(name)).dtype.kind not in "iu":
            return np.nan_to_num(floats).astype(kind)
        # A float holds integers only up to 2⁵³, and a seed may be larger.
        return self.arrange(given.fillna(0).to_numpy().astype(kind)).reshape(floats.shape)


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
    indexed = {n: each for n, each in arrays.items() if isinstance(each, pd.Series | pd.DataFrame)}
    frame = None
    if indexed:
        frame = pd.DataFrame(index=next(iter(indexed.values())).index)
        aligned = {n: matched(each, frame.index, repr(n)) for n, each in indexed.items()}
        arrays = {**arrays, **aligned}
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
    return Table(
        shapes, read, roster, has_row, lambda name: pd.Series(columns[name].ravel()), frame=frame
    )


def _from_grid(grid: Grid, names: Sequence[Hashable]) -> Table:
    if grid.periods is None:
        return replace(_from_frame(grid.frame), roster_by=grid.roster, weights_by=grid.weights)
    grid.check_room(2)
    grid.adopt(names)
    return Table(
        dict.fromkeys(grid.frame.columns, grid.shape[1:]),
        grid.column,
        grid.roster,
        grid.has_row,
        lambda name: grid.frame[name],
        lambda values: grid.spread(values, 0),
        grid.periods,
        lambda: grid.alerts,
        (grid.panel.unit, grid.panel.time),
        grid.weights,
    )


def _from_frame(frame: pd.DataFrame, names: Sequence[Hashable] = ()) -> Table:
    frame = reduce(with_level, names, frame)

    def locate(row: int) -> str:
        return f"row {frame.index[row]}"

    def read(name: Hashable) -> np.ndarray:
        check_doubts(frame, [name])
        return as_numbers(without_doubts(get_column(frame, name), locate), locate)

    return Table(
        dict.fromkeys(frame.columns, ()),
        read,
        lambda name: row_roster(frame.index, None if name is None else get_column(frame, name)),
        np.ones((len(frame), 1), bool),
        lambda name: frame[name],
        frame=frame,
    )


def as_table(data: Any, names: Sequence[Hashable] = ()) -> Table:
    """Accept a Panel, a table with one row for each unit, a dict of arrays, or an array.

    Of files, the table has only the first row.
    """
    if isinstance(data, Units):
        return _from_arrays({name: values[None] for name, values in data.example.items()})
    if isinstance(data, Stream | Panel):
        return _from_grid(Grid(data) if isinstance(data, Panel) else data.preview(), names)
    if isinstance(data, Mapping):
        return _from_arrays(data)
    if hasattr(data, "columns"):
        return _from_frame(as_pandas(data), names)
    return _from_arrays({None: data})


def read_columns(
    data: Any,
    names: Sequence[Hashable],
    cluster: Any,
    unit_weights: Any,
    read: Callable[[Table], PyTree],
    pack: Callable[[PyTree], PyTree] = tuple,
) -> Reading:
    """Apply `read`, which gives arrays of units from the named columns, to all of the data."""
    cluster = one_name(cluster)
    unit_weights = one_name(unit_weights)

    def part(table: Table) -> Part:
        cells = Cells(read(table), table.has_row)
        weights = None if unit_weights is None else table.weights(unit_weights)
        whole = Part(tuple(names), cells, table.roster(cluster), table.periods, table.alerts())
        return whole if weights is None else weighted(whole, weights)

    named = [*names, *(each for each in (cluster, unit_weights) if isinstance(each, str))]
    if not isinstance(data, Stream):
        return in_memory(part(as_table(data, named)), pack)
    if np.ndim(cluster) and not isinstance(cluster, pd.Series):
        check_one_way(cluster, data.preview().frame.columns)
        raise DataError(f"{LABELS} each unit.")
    grids = data.grids(named)
    return from_disk(data, (part(_from_grid(grid, names)) for grid in grids), pack)


def complete_units(
    data: Any,
    names: Sequence[Hashable],
    cluster: Cluster,
    unit_weights: Weights,
    types: Mapping[Hashable, np.dtype],
) -> tuple[Blocks[tuple[np.ndarray, ...]], Usage]:
    """The named columns, for the units that have every value. They are floats or of `types`."""
    if isinstance(data, Units):

        def chosen(block: dict[Any, np.ndarray]) -> tuple[np.ndarray, ...]:
            return tuple(block[name].astype(types.get(name, float), copy=False) for name in names)

        return data.columns.map(chosen), data.usage

    def read(table: Table) -> list[tuple[np.ndarray, np.ndarray]]:
        columns = []
        for name in names:
            floats = table.read(name)
            whole = ~np.isnan(floats).reshape(len(floats), -1).any(axis=1, keepdims=True)
            own = table.exactly(name, floats, types[name]) if name in types else floats
            columns.append((own, whole))
        return columns

    def has(at: int) -> Filter:
        return lambda columns, _: columns[at][1]

    reasons = (f"the unit lacks a value{'' if name is None else f' of {name}'}" for name in names)
    filters = {reason: has(at) for at, reason in enumerate(reasons)}
    reading = read_columns(data, names, cluster, unit_weights, read)
    units, usage = select_units(reading, filters, remedy=TO_KEEP, lags=False)
    return units.map(lambda columns: tuple(values for values, _ in columns)), usage


def all_units(
    data: Any,
    names: Sequence[Hashable],
    cluster: Cluster,
    unit_weights: Weights,
    types: Mapping[Hashable, np.dtype],
) -> tuple[Blocks[tuple[np.ndarray, ...]], Usage]:
    """The same for every unit, with NaN for what it lacks. The columns of `types` must be whole.

    A panel's observations are its rows with a value in one of the columns.
    """

    def read(table: Table) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
        floats = {name: table.read(name) for name in names}
        gaps = [np.isnan(values).reshape(len(values), -1) for values in floats.values()]
        seen = table.has_row if table.periods is None else table.has_row & ~np.all(gaps, axis=0)
        columns = tuple(
            table.exactly(name, values, types[name]) if name in types else values
            for name, values in floats.items()
        )
        return columns, np.column_stack([gap.any(axis=1) for gap in gaps]), seen

    units, usage = select_units(read_columns(data, names, cluster, unit_weights, read), {})
    lacking, nobs = units.total(lambda block: [block[1].sum(axis=0), block[2].sum()])
    for name, count in zip(names, lacking, strict=True):
        if count and name in types:
            kind = "bool" if types[name].kind == "b" else "int"
            raise DataError(
                f"Your function needs {'the data' if name is None else name} as {kind}, which "
                f"cannot hold NaN, and {count} units lack a value of it. Read it as floats: take "
                f"seen = ~jnp.isnan(x), use jnp.where(seen, x, 0).astype({kind}) for x, and mask "
                "the result by seen."
            )
    return units.map(lambda block: block[0]), usage._replace(nobs=int(nobs))
