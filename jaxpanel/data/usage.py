"""The account of which units and rows an estimator used, and which it left out."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data import blocks
from jaxpanel.data.columns import cluster_numbers
from jaxpanel.errors import DataError, JaxpanelWarning


class Dropped(NamedTuple):
    """Rows left out for one reason, and the number of units that this removed altogether."""

    reason: str
    units: int
    rows: int


class Roster(NamedTuple):
    """The units' ids; and with clusters, each unit's position among their `labels`."""

    ids: pd.Index
    clusters: np.ndarray | None = None
    labels: pd.Index | None = None


def row_roster(ids: pd.Index, cluster: pd.Series | None) -> Roster:
    """For a table with one row for each unit, and perhaps a column of clusters."""
    if cluster is None:
        return Roster(ids)
    codes, labels = cluster_numbers(cluster)
    if (codes < 0).any():
        raise DataError(f"{cluster.name!r} is missing in row {cluster.index[codes.argmin()]}.")
    return Roster(ids, codes, labels)


class Usage(NamedTuple):
    """The sample behind an estimate. `clusters` numbers each used unit's cluster from zero.

    `ids` has the used units' ids for each block, and `cluster_labels` the clusters' own values.
    `alerts` are the warnings about how the data and the formula were read.
    """

    nobs: int
    n_units: int
    dropped: tuple[Dropped, ...]
    clusters: np.ndarray | None
    n_clusters: int | None
    ids: Sequence[pd.Index]
    cluster_labels: pd.Index | None
    alerts: tuple[JaxpanelWarning, ...] = ()


def account(
    has_row: np.ndarray, *filters: tuple[str, np.ndarray]
) -> tuple[np.ndarray, tuple[Dropped, ...]]:
    """Apply masks of usable (unit, period) cells in turn, and count what each removes."""
    masks = list(accumulate((usable for _, usable in filters), np.logical_and, initial=has_row))
    counts = blocks.total([(np.count_nonzero(m.any(axis=1)), np.count_nonzero(m)) for m in masks])
    dropped = []
    for (reason, _), before, after in zip(filters, counts, counts[1:], strict=False):
        if before[1] > after[1]:
            dropped.append(Dropped(reason, *np.subtract(before, after).tolist()))
        if not after[1]:
            raise DataError(f"No rows are left after dropping those with: {reason}.")
    return masks[-1], tuple(dropped)


def make_usage(
    used: np.ndarray,
    dropped: tuple[Dropped, ...],
    roster: Roster,
    alerts: Sequence[JaxpanelWarning] = (),
) -> Usage:
    """Summarise a mask of used cells, and renumber the clusters of the units in it."""
    (ids, clusters, labels), units, groups = roster, used.any(axis=1), None
    if clusters is not None and labels is not None:
        distinct = blocks.distinct(clusters[units])
        clusters, groups = np.searchsorted(distinct, clusters[units]), len(distinct)
        labels = labels[distinct]
        if groups < 2:
            raise DataError("All units lie in one cluster. Clustering needs many.")
    counts = np.count_nonzero(used), np.count_nonzero(units)
    (nobs, n_units), parts = blocks.totals_and_parts(counts, ids if units.all() else ids[units])
    return Usage(int(nobs), int(n_units), dropped, clusters, groups, parts, labels, tuple(alerts))
