"""One fit's reading of a data set on disk."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxpanel.data.arrangement import arrange
from jaxpanel.data.columns import DOUBTS, as_array, is_category
from jaxpanel.data.grid import CrossSection, Grid
from jaxpanel.data.panel import panel_of
from jaxpanel.data.stream import Stream, gathered
from jaxpanel.data.value_labels import labels_in_files, named_levels, store_labels
from jaxpanel.data.visible import look_alike, visible
from jaxpanel.errors import DataError
from jaxpanel.io import batches
from jaxpanel.io.categories import category_type
from jaxpanel.io.on_disk import Scan
from jaxpanel.io.regroup import ROW, count_rows, regrouped
from jaxpanel.io.survey import fingerprints, first_units, make_periods, repeats, survey
from jaxpanel.runtime import devices
from jaxpanel.runtime.scratch import Disk, Shelf
from jaxpanel.runtime.streaming import prefetched, progress_bar

# So many distinct values of a column of text tell whether it holds numbers.
ENOUGH_VALUES = 10_000


def _schema(data: Scan, names: Sequence[str]) -> pa.Schema:
    """The columns' types, which all files of all processes must agree on."""
    stored = [batches.stored_types(name, data.files) for name in names]
    kinds = [" or ".join(sorted(set(map(batches.kind_of, own)))) for own in stored]
    layout = [f"{name}: {kind}" for name, kind in zip(names, kinds, strict=True)]
    layouts = [each.tolist() for (each,) in devices.exchange([np.array(layout)])]
    if mixed := [line for each in layouts for line in each if " or " in line.rpartition(": ")[2]]:
        raise DataError(f"The files differ in the column {mixed[0]}.")
    if any(each != layouts[0] for each in layouts):
        raise DataError(f"The processes' files differ in their columns, or their order: {layouts}.")
    types = list(map(batches.common_type, stored))
    floats = np.any(devices.exchange(list(map(pa.types.is_floating, types))), axis=0)
    types = [pa.float64() if real else kind for kind, real in zip(types, floats, strict=True)]
    return pa.schema(zip(names, types, strict=True))


class FileStream(Stream):
    """The key columns are read at once, and a column's levels when a formula first needs them."""

    def __init__(self, data: Scan, words: Sequence[str], only_named: bool) -> None:
        """With `only_named`, offer only the columns that occur in the call's `words`.

        Otherwise offer all in the files, and those from their paths that are one of the words.
        """
        text, self._data = "\n".join(words), data
        self._keys = [name for name in (data.unit, data.time) if name is not None]
        if only_named:
            every = (*data.columns, *data.partitions)
            names = [n for n in every if n in text or visible(n) in text or n in self._keys]
        else:
            names = [*data.columns, *(n for n in data.partitions if n in (*words, *self._keys))]
        self._schema = _schema(data, names or data.columns)
        self._passes = ExitStack()
        self._distinct = cache(self._read_distinct)
        self._category_type = cache(partial(category_type, data))
        self._labels = labels_in_files(file.attrs or {} for file in data.files)
        self._counts: pd.Series | None = None
        self.disk = Disk(data.scratch, data.progress and devices.process() == 0)
        self._grouped = True
        if self._keys:
            found = gathered(lambda: survey(self._blocks(self._keys, "Checking"), *self._keys))
            self._grouped = bool(found[devices.process()][1])
            times = np.concatenate([own for own, _ in found])
            field = self._schema.field(data.time)
            self._periods = make_periods(times, field, data.step, self._first_units)
        self.shelf = Shelf(self.disk)

    def _first_units(self) -> list[list[np.ndarray]]:
        return gathered(lambda: first_units(self._batches(self._keys, "Checking"), *self._keys))

    def _is_categorical(self, name: str) -> bool:
        kind = batches.kind_of(self._data.files[0].types.get(name))
        return kind == "category" and name not in self._keys

    def close(self) -> None:
        """End any pass that an error left open, and free the disk of what was read."""
        self._passes.close()
        self.shelf.close()
        self._distinct.cache_clear()

    def _counted(self, tables: Iterator[pa.Table], what: str) -> Iterator[pa.Table]:
        total = sum(file.rows for file in self._data.files)
        with progress_bar(what, total, "rows", self.disk.progress) as bar:
            for table in tables:
                yield table
                bar.update(len(table))

    def _batches(self, names: Sequence[str], what: str) -> Iterator[pa.Table]:
        schema = pa.schema(map(self._schema.field, names))
        return self._counted(batches.read_batches(self._data, schema), what)

    def _blocks(self, names: Sequence[str], what: str) -> Iterator[pa.Table]:
        unit, rows, tables = self._data.unit, self._data.block_rows, self._batches(names, what)
        if unit is not None and not self._grouped:
            schema = pa.schema(map(self._schema.field, names))
            if self._counts is None:
                self._counts = count_rows(each[unit] for each in self._batches([unit], "Checking"))
            shares = regrouped(tables, schema, unit, self._counts, self.disk)
            pieces = (
                share[at : at + rows] for share in shares for at in range(0, len(share), rows)
            )
            tables = self._counted(pieces, "Regrouping")
        blocks = prefetched(t.combine_chunks() for t in batches.whole_units(tables, unit, rows))
        return self._passes.enter_context(closing(blocks))

    def _grid(self, table: pa.Table, first: int) -> Grid:
        """Rows are numbered through all files."""
        data, names = self._data, [name for name in table.column_names if name != ROW]
        columns = {name: batches.as_series(table[name]) for name in names}
        for name in filter(self._is_categorical, names):
            columns[name] = columns[name].astype(self._category_type(name))
        frame = pd.DataFrame(columns, copy=False)
        frame.attrs |= {DOUBTS: data.doubts} if data.doubts else {}
        store_labels(frame, self._labels)
        moved = ROW in table.column_names
        frame.index = table[ROW].to_numpy() if moved else pd.RangeIndex(first, first + len(table))
        if data.lines is not None:
            frame.index = data.lines(frame.index.to_numpy())
        if not self._keys:
            return CrossSection(frame, self)
        return Grid(panel_of(arrange(frame, data.unit, data.time, self._periods.timeline)), self)

    def grids(self, columns: Collection[Hashable] | None = None) -> Iterator[Grid]:
        """Read blocks of whole units; with the keys and only these columns, if any are named."""
        names, first = self._schema.names, 0
        wanted = names if columns is None else [look_alike(each, names) for each in columns]
        for table in self._blocks([n for n in names if n in (*self._keys, *wanted)], "Reading"):
            yield self._grid(table, first)
            first += len(table)

    def preview(self) -> Grid:
        """The first row."""
        found: list[Grid] = []

        def read() -> tuple[()]:
            first = batches.read_batches(replace(self._data, block_rows=1), self._schema)
            found.append(self._grid(next(batches.whole_units(first, None, 1)), 0))
            return ()

        gathered(read)
        return found[0]

    def check_apart(self, ids: pd.Index) -> None:
        """Refuse units that are in the files of more than one process."""
        if devices.processes() > 1 and self._keys:
            every = devices.exchange([fingerprints(ids.to_series())])
            if shared := repeats(np.concatenate([own for (own,) in every])):
                raise DataError(
                    f"{shared} times, a {self._data.unit!r} is in the files of another process "
                    "too. Give each process its own units."
                )

    def _read_distinct(self, name: Hashable, most: float) -> pd.Series:
        """A column's distinct values. Each process stops reading once it has `most` of them."""
        stored = str(look_alike(name, self._schema.names))

        def own() -> list[np.ndarray]:
            parts: list[np.ndarray] = []
            for table in self._batches([stored], f"Listing {stored}"):
                values = as_array(batches.as_series(table[stored]).drop_duplicates())
                parts = [np.unique(np.concatenate([*parts, values]))]
                if len(parts[0]) >= most:
                    break
            return parts

        return pd.Series(np.unique(np.concatenate([each for (each,) in gathered(own)])))

    def is_category(self, name: Hashable) -> bool:
        """Whether a column of text holds labels, and not numbers."""
        return is_category(self._distinct(name, ENOUGH_VALUES))

    def levels(self, name: Hashable) -> pd.Index:
        """A column's distinct values in their order, without blank text."""
        stored = str(look_alike(name, self._schema.names))
        is_text = self._schema.field(stored).type == pa.large_string()
        if not is_text or len(values := self._distinct(name, ENOUGH_VALUES)) >= ENOUGH_VALUES:
            values = self._distinct(name, np.inf)
        levels = pd.Index(values[values != ""])
        if self._is_categorical(stored):
            return named_levels(levels, pd.Series([], dtype=self._category_type(stored))).index
        return levels
