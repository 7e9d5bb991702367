"""Sort rows by their unit, out of core, in a file that has no name.

The ids are known beforehand, so each row can go straight to the share that holds its unit. The
shares are then sorted one by one.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxpanel.data.columns import identifiers
from jaxpanel.io.batches import as_series, whole_units
from jaxpanel.runtime.scratch import Disk, Shelf

# The column that keeps each row's number in the files, for messages.
ROW = "__row__"
_RANK = "__rank__"
# About so many values are sorted in memory at once.
SORT_VALUES = 1 << 24


def count_rows(ids: Iterable[pa.ChunkedArray]) -> pd.Series:
    """Each unit's number of rows, under its id."""

    def total(parts: list[pd.Series]) -> pd.Series:
        return pd.concat(parts).groupby(level=0, sort=False).sum()

    parts: list[pd.Series] = []
    for column in ids:
        parts.append(as_series(column.drop_null()).value_counts(sort=False))
        # A sum whenever their number has doubled keeps about one for each unit in memory.
        if sum(map(len, parts)) > 2 * len(parts[0]):
            parts = [total(parts)]
    return total(parts)


def _ranked(
    batches: Iterable[pa.Table], unit: str, ids: pd.Index, ranks: np.ndarray
) -> Iterator[pa.Table]:
    """The rows with their numbers and their units' ranks. Those that lack an id come first."""
    first = 0
    for batch in batches:
        codes, distinct = pd.factorize(as_series(batch[unit]))
        own = np.append(ranks[ids.get_indexer(distinct)], -1)[codes]
        numbered = batch.append_column(ROW, pa.array(np.arange(first, first + len(batch))))
        yield numbered.append_column(_RANK, pa.array(own))
        first += len(batch)


def _sorted(table: pa.Table) -> pa.Table:
    return table.take(np.argsort(table[_RANK].to_numpy(), kind="stable"))


def regrouped(
    batches: Iterable[pa.Table], schema: pa.Schema, unit: str, counts: pd.Series, disk: Disk
) -> Iterator[pa.Table]:
    """The same rows, and their numbers in `ROW`, with the units in the order of a `Panel`'s.

    `counts` is what `count_rows` gives.
    """
    ranks = identifiers(counts.index.to_series())[0]
    rows = max(SORT_VALUES // (len(schema) + 2), 1)
    ends = np.cumsum(np.bincount(ranks + 1, counts.to_numpy(float))[1:])
    # The ranks at which the shares after the first begin.
    starts = np.flatnonzero(np.diff(ends // rows)) + 1
    shares: list[list[Callable[[], bytes]]] = [[] for _ in range(len(starts) + 1)]
    with closing(Shelf(disk)) as shelf:
        for table in whole_units(_ranked(batches, unit, counts.index, ranks), None, rows):
            run = _sorted(table).combine_chunks()
            cuts = [0, *np.searchsorted(run[_RANK].to_numpy(), starts), len(run)]
            for at, share in enumerate(shares):
                pieces = run[cuts[at] : cuts[at + 1]].to_batches()
                share += [shelf.put_bytes(piece.serialize()) for piece in pieces if len(piece)]
        for share in filter(None, shares):
            pieces = [pa.ipc.read_record_batch(fetch(), run.schema) for fetch in share]
            yield _sorted(pa.Table.from_batches(pieces)).drop_columns(_RANK)
