"""The order of a categorical column's levels, which Parquet keeps in a dictionary for each part."""

from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from heapq import heappop, heappush
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxpanel.data.stream import gathered
from jaxpanel.errors import DataError, listing
from jaxpanel.io.batches import opened
from jaxpanel.io.on_disk import Scan


def _merged(orders: Iterable[Sequence[str]]) -> list[str]:
    """One order that agrees with all, and is alphabetical wherever they leave it open."""
    graph = TopologicalSorter[str]()
    for order in orders:
        for level in order[:1]:
            graph.add(level)
        for earlier, later in pairwise(order):
            graph.add(later, earlier)
    graph.prepare()
    levels: list[str] = []
    ready: list[str] = []
    while graph.is_active():
        for level in graph.get_ready():
            heappush(ready, level)
        levels.append(heappop(ready))
        graph.done(levels[-1])
    return levels


def category_type(data: Scan, name: str) -> pd.CategoricalDtype:
    """The type that the column would have in memory, from the files of all processes."""

    def read() -> list[np.ndarray]:
        found: dict[tuple[str, ...], None] = {}
        for file in data.files:
            with opened(file) as source:
                for batch in source.iter_batches(data.block_rows, columns=[name]):
                    levels = batch.column(name).dictionary.cast(pa.large_string()).drop_null()
                    found[tuple(levels.to_pylist())] = None
        ordered = all(file.types[name].ordered for file in data.files)
        every = np.array([level for order in found for level in order], str)
        return [every, np.cumsum(list(map(len, found)), dtype=int), np.array(ordered)]

    parts = gathered(read)
    orders = [own.tolist() for every, ends, _ in parts for own in np.split(every, ends)]
    ordered = all(bool(flag) for _, _, flag in parts)
    try:
        return pd.CategoricalDtype(_merged(orders), ordered)
    except CycleError as error:
        if ordered:
            raise DataError(
                f"The files order the categories of {name!r} in different ways: see "
                f"{listing(map(repr, error.args[1][1:]))}. Write them with one order."
            ) from None
    return pd.CategoricalDtype(sorted({level for order in orders for level in order}))
