"""What the key columns settle before a fit: the periods, and whether units' rows are adjacent."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxpanel.data.arrangement import differs
from jaxpanel.data.placing import ENOUGH_UNITS, longer_step
from jaxpanel.data.timeline import Timeline, make_timeline
from jaxpanel.errors import DataError
from jaxpanel.io.batches import as_series


class Periods(NamedTuple):
    """The distinct times of a data set, and the timeline that has a position for each."""

    times: pd.Index
    line: Timeline

    def timeline(self, column: pd.Series) -> Timeline:
        """That of some rows."""
        places = self.times.get_indexer(_plain_times(column))
        return self.line._replace(positions=self.line.positions[places])


def _plain_times(column: pd.Series) -> pd.Series:
    """Numbers, dates without a time zone (in UTC, if they had one), or text."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(None)
    return column if column.dtype.kind in "iufM" else column.astype(str)


def _with_step(times: np.ndarray, field: pa.Field, step: float | str | None) -> Periods:
    """The labels name their zone only if a local hour repeats."""
    known = pd.Series(np.unique(times), name=field.name)
    if not len(known):
        raise DataError(f"{field.name!r} is missing in every row.")
    if (zone := getattr(field.type, "tz", None)) is None:
        return Periods(pd.Index(known), make_timeline(known, step))
    line = make_timeline(known.dt.tz_localize("UTC").dt.tz_convert(zone), step)
    if isinstance(line.labels, pd.DatetimeIndex) and line.labels.tz_localize(None).is_unique:
        line = line._replace(labels=line.labels.tz_localize(None))
    return Periods(pd.Index(known), line)


def make_periods(
    times: np.ndarray,
    field: pa.Field,
    step: float | str | None,
    some_units: Callable[[], list[list[np.ndarray]]],
) -> Periods:
    """From the `survey`'s times. `some_units` gives each process's `first_units`, if asked."""
    periods = _with_step(times, field, step)
    if step is not None or not isinstance(periods.line.labels, pd.DatetimeIndex | pd.PeriodIndex):
        return periods
    ids, dates = (pd.Series(np.concatenate(own)) for own in zip(*some_units(), strict=True))
    positions = periods.timeline(dates).positions
    longer = longer_step(ids, pd.Series(periods.line.labels[positions]), positions)
    return periods if longer is None else _with_step(times, field, longer)


def _as_array(times: pd.Series) -> np.ndarray:
    """For an exchange between processes."""
    found = _plain_times(times).to_numpy()
    return found.astype(str) if found.dtype == object else found


def first_units(blocks: Iterable[pa.Table], unit: str, time: str) -> list[np.ndarray]:
    """The `fingerprints` and the times of all rows of enough units to show their own step."""
    known = np.zeros(0, np.int64)
    ids, times = [], []
    for block in (each.drop_null() for each in blocks):
        own = fingerprints(as_series(block[unit]))
        if len(known) < ENOUGH_UNITS:
            known = pd.unique(np.concatenate([known, own]))[:ENOUGH_UNITS]
        kept = np.isin(own, known)
        ids.append(own[kept])
        times.append(as_series(block[time])[kept])
    return [np.concatenate(ids), _as_array(pd.concat(times))]


def fingerprints(ids: pd.Series) -> np.ndarray:
    """A whole number for each id: itself, or else its hash."""
    if ids.dtype.kind in "iu":
        return ids.to_numpy(np.int64)
    return pd.util.hash_array(ids.to_numpy(object), categorize=False).view(np.int64)


def repeats(numbers: np.ndarray) -> int:
    """How many of the numbers are the same as an earlier one."""
    ordered = numbers if (numbers[1:] > numbers[:-1]).all() else np.sort(numbers)
    return int(np.count_nonzero(ordered[1:] == ordered[:-1]))


def _distinct(column: pa.ChunkedArray) -> pd.Series:
    if isinstance(column.type, pa.ExtensionType):
        return as_series(column).dropna().drop_duplicates()
    return as_series(pa.chunked_array([pc.unique(column).drop_null()])).dropna()


def survey(blocks: Iterable[pa.Table], unit: str, time: str) -> tuple[np.ndarray, bool]:
    """The distinct times, and whether no unit appears again after others."""
    times, runs = [], []
    grouped, checked = True, 0
    for block in blocks:
        times.append(_distinct(block[time]))
        if grouped and len(ids := as_series(block[unit].drop_null())):
            runs.append(fingerprints(ids[np.append(True, differs(ids, 1))]))
            # A check whenever their number has doubled keeps about one for each unit in memory.
            if sum(map(len, runs)) > 2 * checked:
                runs = [np.concatenate(runs)]
                grouped, checked = not repeats(runs[0]), len(runs[0])
    grouped = grouped and not (runs and repeats(np.concatenate(runs)))
    return _as_array(pd.concat(times).drop_duplicates()), grouped
