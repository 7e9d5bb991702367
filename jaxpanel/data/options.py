"""Options that give a value for each unit, such as `cluster`: a column's name, or a Series."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.errors import DataError, listing


def one_name(given: Any) -> Any:
    """A list of one name stands for that name. Anything else stays as it is."""
    is_single = isinstance(given, list | tuple) and len(given) == 1
    return given[0] if is_single and isinstance(given[0], str) else given


def check_one_way(cluster: object, columns: Collection[Hashable]) -> None:
    """Refuse a list of several columns."""
    if not isinstance(cluster, list | tuple) or len(cluster) < 2:
        return
    if all(isinstance(name, str) and name in columns for name in cluster):
        raise DataError(
            f"Only one column can be the cluster, not {listing(map(repr, cluster))}. If one lies "
            "within the other, give the wider. For their combinations, make a column of those."
        )


def matched(given: Any, keys: pd.Index, what: str, needed: np.ndarray | None = None) -> Any:
    """The rows of a Series or a table that its index has for the `keys`, or for those `needed`."""
    if given.index.equals(keys):
        return given
    remedy = "Give it the data's index, or make it a column of the data."
    if not given.index.is_unique:
        repeated = given.index[given.index.duplicated()].tolist()[0]
        raise DataError(f"{what} is matched by its index, which repeats {repeated!r}. {remedy}")
    places = np.full(len(keys), -1)
    if keys.nlevels == given.index.nlevels:
        places = given.index.get_indexer(keys)
    lacking = places < 0 if needed is None else needed & (places < 0)
    if lacking.any():
        first = keys[lacking][:1].tolist()[0]
        raise DataError(f"{what} is matched by its index, which lacks {first!r}. {remedy}")
    return given.reset_index(drop=True).reindex(places).set_axis(keys)


def by_index(
    given: pd.Series, frame: pd.DataFrame, what: str, needed: np.ndarray | None = None
) -> pd.Series:
    """A value for each of the frame's rows.

    An index that is named after columns, as `groupby` leaves it, is matched with those. Any other
    is matched with the frame's own.
    """
    names = list(given.index.names)
    keys = frame.index
    if None not in names and not given.index.identical(keys):
        levels = [name for name in names if name not in frame.columns and name in keys.names]
        table = frame.reset_index(levels) if levels else frame
        if all(name in table.columns for name in names):
            keys = table[names].set_index(names).index
    return matched(given, keys, what, needed).set_axis(frame.index)
