"""The account of which units and rows an estimator used, and which it left out."""

from typing import NamedTuple

import numpy as np

from jaxpanel.errors import DataError


class Dropped(NamedTuple):
    """Rows left out for one reason, and the number of units that this removed altogether."""

    reason: str
    units: int
    rows: int


class Usage(NamedTuple):
    """The sample behind an estimate. `clusters` numbers each used unit's cluster from zero."""

    nobs: int
    n_units: int
    dropped: tuple[Dropped, ...]
    clusters: np.ndarray | None


def account(
    has_row: np.ndarray, *filters: tuple[str, np.ndarray]
) -> tuple[np.ndarray, tuple[Dropped, ...]]:
    """Apply masks of usable (unit, period) cells in turn, and count what each removes."""
    used, dropped = has_row, []
    for reason, usable in filters:
        kept = used & usable
        if rows := int(used.sum() - kept.sum()):
            units = int(used.any(axis=1).sum() - kept.any(axis=1).sum())
            dropped.append(Dropped(reason, units, rows))
        used = kept
        if not used.any():
            raise DataError(f"No rows are left after dropping those with: {reason}.")
    return used, tuple(dropped)


def make_usage(
    used: np.ndarray, dropped: tuple[Dropped, ...], clusters: np.ndarray | None
) -> Usage:
    """Summarise a mask of used cells, and renumber the clusters of the units in it."""
    units = used.any(axis=1)
    if clusters is not None:
        distinct, clusters = np.unique(clusters[units], return_inverse=True)
        if len(distinct) < 2:
            raise DataError("All units lie in one cluster. Clustering needs many.")
    return Usage(int(used.sum()), int(units.sum()), dropped, clusters)
