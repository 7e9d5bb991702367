"""From one row for each series to one column for each."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpanel.data.arrangement import unplaced_rows
from jaxpanel.data.columns import UNNUMBERED, check_doubts, is_category, is_number
from jaxpanel.data.composite import joined
from jaxpanel.data.duplicates import comparable, numbers_rows, repeated_rows, varies_within
from jaxpanel.data.value_labels import joined_labels, labels_of, store_labels
from jaxpanel.data.visible import as_seen
from jaxpanel.errors import DataError, listing
from jaxpanel.io.reshape import without_empty
from jaxpanel.runtime.memory import host_memory, shortage


def value_column(frame: pd.DataFrame, keys: Sequence[str], series: Sequence[str]) -> str:
    """In a long table of series, the one column that can hold their values."""
    frame = comparable(frame)
    several = frame.duplicated(list(keys)).any()
    numeric = [
        name
        for name, column in frame.drop(columns=[*keys, *series]).items()
        if column.dtype.kind != "M"
        and not is_category(column)
        and not numbers_rows(column)
        and varies_within(frame, name, series)
        # What all series of a unit and period share, such as a weight, is not their value.
        and (not several or varies_within(frame, name, keys))
    ]
    if len(numeric) != 1:
        likely = max(numeric, key=lambda name: frame[name].nunique(), default=None)
        choice = f', as in value="{likely}". It may be {listing(numeric)}'
        choice = choice if numeric else ", with value="
        raise DataError(f"Name the column that holds the values of the series{choice}.")
    return numeric[0]


def _cells(
    frame: pd.DataFrame, keys: Sequence[str], series: Sequence[str]
) -> tuple[np.ndarray, ...]:
    """Each row's group of equal keys, and its series, both in the order of their first rows."""
    names = joined(frame, series, "_")
    lacking = frame[list(keys)].isna().any(axis=1) | names.isna()
    if lacking.any():
        raise unplaced_rows(frame[lacking], [*keys, *series])
    groups = frame.groupby(list(keys), sort=False, observed=True).ngroup().to_numpy()
    return groups, *pd.factorize(names)


def _shared(frame: pd.DataFrame, groups: np.ndarray) -> pd.DataFrame:
    """One row for each group, with the columns in which its rows agree, as a name does."""
    counts = comparable(frame).groupby(groups).nunique().max()
    return frame[counts.index[counts <= 1]].groupby(groups).first()


def _as_numbers(values: np.ndarray) -> np.ndarray | pd.Series:
    """One series' stray text makes its column text in the file, and must spare the others."""
    if values.dtype != object:
        return values
    numbers = pd.to_numeric(column := pd.Series(values), errors="coerce")
    return numbers if numbers.count() == column.count() else column.map(str, na_action="ignore")


def spread_series(
    frame: pd.DataFrame,
    keys: Sequence[str],
    series: Sequence[str],
    values: Mapping[str, str | None],
    time: str,
) -> pd.DataFrame:
    """A long table with a column for each series. Its rows are not numbered, having no one line.

    `values` has the columns of values, each with the period that it stands for. In a long table
    there is one, without a period, and `time` is among the `keys`.
    """
    check_doubts(frame, values)
    frame = frame.assign(**{key: as_seen(frame[key]) for key in keys})
    groups, codes, names = _cells(frame, keys, series)
    if pd.Index(cells := groups * len(names) + codes).has_duplicates:
        raise repeated_rows(frame, [*keys, *series], cells, time in keys)
    shape = (groups.max() + 1, len(values), len(names))
    what = f"{len(names)} series in {shape[0] * shape[1]} rows"
    if text := shortage(2 * int(np.prod(shape)), host_memory() // 2, what):
        raise DataError(f"{text} Keep fewer series with where=.")
    kind = float if all(is_number(frame[name]) for name in values) else object
    cube = np.full(shape, np.nan, kind)
    cube[groups, :, codes] = frame[list(values)].to_numpy(kind, na_value=np.nan)

    fixed = _shared(frame.drop(columns=[*values, *series]), groups)
    long = fixed.iloc[np.repeat(np.arange(shape[0]), shape[1])].reset_index(drop=True)
    if time not in keys:
        long[time] = np.tile(list(values.values()), shape[0])
    if clash := [name for name in names if name in long.columns]:
        raise DataError(f"{clash[0]!r} names both a series and a column. Rename one of them.")
    columns = zip(names, cube.reshape(-1, len(names)).T, strict=True)
    long = pd.concat([long, pd.DataFrame({n: _as_numbers(each) for n, each in columns})], axis=1)
    long.attrs = frame.attrs | {UNNUMBERED: True}
    labels = joined_labels(labels_of(frame[name]) for name in values)
    store_labels(long, dict.fromkeys(names, labels))
    return long if time in keys else without_empty(long, keys[0], time, list(names))
