"""The account of which units and rows an estimator used, and which it left out."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from jaxpanel.data import blocks
from jaxpanel.errors import DataError, JaxpanelWarning


class Dropped(NamedTuple):
    """Rows left out for one reason, and the number of units that this removed altogether."""

    reason: str
    units: int
    rows: int


class Usage(NamedTuple):
    """The sample behind an estimate. `clusters` numbers each used unit's cluster from zero.

    `alerts` are the warnings about how the data and the formula were read.
    """

    nobs: int
    n_units: int
    dropped: tuple[Dropped, ...]
    clusters: np.ndarray | None
    n_clusters: int | None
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
    clusters: np.ndarray | None,
    alerts: Sequence[JaxpanelWarning] = (),
) -> Usage:
    """Summarise a mask of used cells, and renumber the clusters of the units in it."""
    units, groups = used.any(axis=1), None
    if clusters is not None:
        distinct = blocks.distinct(clusters[units])
        clusters, groups = np.searchsorted(distinct, clusters[units]), len(distinct)
        if groups < 2:
            raise DataError("All units lie in one cluster. Clustering needs many.")
    nobs, n_units = blocks.totals(np.count_nonzero(used), np.count_nonzero(units))
    return Usage(int(nobs), int(n_units), dropped, clusters, groups, tuple(alerts))
