"""The units' ids, clusters and sampling weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.columns import Locate, as_array, identifiers
from jaxpanel.data.sampling import UnitWeights
from jaxpanel.errors import DataError


class Roster(NamedTuple):
    """The units' ids; and with clusters, each unit's position among their `labels`."""

    ids: pd.Index
    clusters: np.ndarray | None = None
    labels: pd.Index | None = None
    weights: UnitWeights | None = None


def unit_clusters(
    column: pd.Series,
    ids: pd.Index,
    units: np.ndarray,
    locate: Locate,
    ignored: np.ndarray | None = None,
) -> Roster:
    """From each row's cluster and unit. A unit whose rows are all `ignored` gets the number -1."""
    rows = np.arange(len(column))
    if ignored is not None:
        rows = rows[~ignored]
        column = column.iloc[rows]
        units = units[rows]
    codes, labels = identifiers(column)
    if (codes < 0).any():
        raise DataError(
            f"The cluster {column.name!r} is missing in {locate(rows[codes.argmin()])}."
        )
    clusters = np.full(len(ids), -1)
    clusters[units] = codes
    moved = clusters[units] != codes
    if moved.any():
        raise DataError(
            f"The cluster {column.name!r} changes within a unit: see "
            f"{locate(rows[moved.argmax()])}. Each unit must lie in one cluster."
        )
    return Roster(ids, clusters, labels)


def row_roster(ids: pd.Index, cluster: pd.Series | None) -> Roster:
    """For a table with one row for each unit, and perhaps a column of clusters."""
    if cluster is None:
        return Roster(ids)
    return unit_clusters(cluster, ids, np.arange(len(ids)), lambda row: f"row {ids[row]}")


def _join_weights(parts: Sequence[Roster]) -> UnitWeights | None:
    if not (own := [part.weights for part in parts if part.weights is not None]):
        return None
    units, rows = np.sum([each.left_out for each in own], axis=0).tolist()
    return UnitWeights(own[0].name, np.concatenate([each.values for each in own]), (units, rows))


def join_rosters(parts: Sequence[Roster]) -> Roster:
    """One roster for the blocks of this process, with cluster numbers that all processes share."""
    from jaxpanel.runtime import devices

    ids = parts[0].ids.append([part.ids for part in parts[1:]])
    if (first := parts[0].labels) is None:
        return Roster(ids, weights=_join_weights(parts))
    own = [as_array(pd.Series(part.labels)) for part in parts]
    every = [labels for (labels,) in devices.exchange([np.concatenate(own)])]
    codes, labels = identifiers(pd.Series(np.concatenate(every), name=first.name))
    starts = sum(map(len, every[: devices.process()])) + np.cumsum([0, *map(len, own[:-1])])
    # A unit outside the subset has the number -1, and keeps none that matters.
    codes = np.append(codes, -1)
    clusters = [codes[start + part.clusters] for start, part in zip(starts, parts, strict=True)]
    return Roster(ids, np.concatenate(clusters), labels, _join_weights(parts))
