"""The account of which units and rows an estimator used, and which it left out."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxpanel.data.blocks import Blocks, over_processes, select
from jaxpanel.data.reading import Cells, Reading
from jaxpanel.data.statistics import merge
from jaxpanel.errors import DataError, JaxpanelError, JaxpanelWarning
from jaxpanel.runtime.trees import PyTree

# From a block's values, and the cells that earlier filters left: a mask of the usable cells.
Filter = Callable[[PyTree, np.ndarray], np.ndarray]


class Dropped(NamedTuple):
    """Rows left out for one reason, and the number of units that this removed altogether."""

    reason: str
    units: int
    rows: int


class Usage(NamedTuple):
    """The sample behind an estimate. `clusters` numbers each used unit's cluster from zero.

    `ids` and `clusters` are those of this process, and `cluster_labels` the clusters' own values.
    `periods` marks those with a used row. `alerts` are the warnings about how the data and the
    formula were read.
    """

    nobs: int
    n_units: int
    dropped: tuple[Dropped, ...]
    periods: np.ndarray
    clusters: np.ndarray | None
    n_clusters: int | None
    ids: pd.Index
    cluster_labels: pd.Index | None
    alerts: tuple[JaxpanelWarning, ...]


def _restricted(cells: Cells, units: np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: select(leaf, units), cells.values)


def select_units(
    reading: Reading,
    filters: Mapping[str, Filter],
    alerts: Sequence[JaxpanelWarning] = (),
    if_empty: JaxpanelError | None = None,
) -> tuple[Blocks[PyTree], Usage]:
    """Apply the filters in turn, and count what each removes. Their keys give the reasons.

    Returns the values of the units that keep a row. `if_empty` is a model's own error for none.
    """

    def account(cells: Cells) -> tuple[PyTree, PyTree]:
        masks = [cells.has_row]
        for usable in filters.values():
            masks.append(masks[-1] & usable(cells.values, masks[-1]))
        units = [mask.any(axis=1) for mask in masks]
        counts = [list(map(np.count_nonzero, pair)) for pair in zip(units, masks, strict=True)]
        return units[-1], (np.array(counts), masks[-1].any(axis=0))

    kept, sums = zip(*reading.blocks.map(account), strict=True)
    counts, periods = over_processes(reduce(merge, sums))
    dropped = []
    for reason, before, after in zip(filters, counts, counts[1:], strict=False):
        if before[1] > after[1]:
            dropped.append(Dropped(reason, *(before - after).tolist()))
        if not after[1]:
            raise if_empty or DataError(f"No rows are left after dropping those with: {reason}.")

    (ids, clusters, labels), units, groups = reading.roster, np.concatenate(kept), None
    if clusters is not None and labels is not None:
        present = over_processes(np.bincount(clusters[units], minlength=len(labels)) > 0)
        clusters, labels = (np.cumsum(present) - 1)[clusters[units]], labels[present]
        if (groups := len(labels)) < 2:
            raise DataError("All units lie in one cluster. Clustering needs many.")
    n_units, nobs = counts[-1].tolist()
    ids, every = ids if units.all() else ids[units], (*reading.alerts, *alerts)
    usage = Usage(nobs, n_units, tuple(dropped), periods, clusters, groups, ids, labels, every)
    return reading.blocks.map(_restricted, kept), usage


def has_all(values: np.ndarray, _: object = None) -> np.ndarray:
    """The filter that keeps the cells with every variable."""
    return ~np.isnan(values).any(axis=2)


def has_any(values: np.ndarray, _: object = None) -> np.ndarray:
    """The filter that keeps the cells with some variable."""
    return ~np.isnan(values).all(axis=2)
