"""Stata's files, and its dates."""

import io
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from jaxpanel.data.columns import folded, is_number
from jaxpanel.io.stored import DAY, Decoder, Labels, Request, Stored, as_dates

_ORIGIN = "1960-01-01"
_SECONDS = {"%tc": 0.001, "%td": DAY, "%d": DAY}
_IN_A_YEAR = {"%ty": 1, "%th": 2, "%tq": 4, "%tm": 12, "%tw": 52}
_FIRST_UNICODE = 118


class _Reader(StataReader):
    """pandas takes no encoding, and has no public way to ask for a column's format or labels."""

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"

    def own_encoding(self) -> str:
        return "latin-1" if self._format_version < _FIRST_UNICODE else "utf-8"

    def formats(self) -> list[str]:
        return list(self._fmtlist)

    def labels(self) -> list[dict[Any, str]]:
        sets = self.value_labels()
        return [sets.get(name, {}) for name in self._lbllist]


def _dates(counts: pd.Series, form: str) -> pd.Series | None:
    """The first day of each period, if the format is a date's and every value is one."""
    for start, seconds in _SECONDS.items():
        if form.startswith(start):
            return as_dates(counts, _ORIGIN, seconds)
    if (parts := _IN_A_YEAR.get(form[:3])) is None:
        return None
    numbers = np.trunc(counts.to_numpy(float)) - (1960 if parts == 1 else 0)
    if (np.abs(numbers) > 10_000 * parts).any():
        return None
    years, part = np.divmod(np.nan_to_num(numbers).astype(np.int64), parts)
    months, days = (0, 7 * part) if parts == 52 else (part * 12 // parts, 0)
    first = np.datetime64(_ORIGIN, "M") + (12 * years + months)
    elapsed = (first - np.datetime64(_ORIGIN)).astype(np.int64) + days
    return as_dates(pd.Series(elapsed, counts.index).where(counts.notna()), _ORIGIN, DAY)


def read_stata(request: Request) -> Stored:
    """A %ty column is a number of years. As the time column, `stata_periods` makes it one."""
    source = io.BytesIO(request.content)
    with _Reader(source, convert_dates=False, convert_categoricals=False) as reader:
        frame = reader.read()
        labels: dict[str, Labels] = {
            name: {int(code): text for code, text in own.items()}
            for name, own in zip(frame.columns, reader.labels(), strict=True)
        }
        decoder, formats = Decoder.of(request.encoding, reader.own_encoding()), reader.formats()
    frame, decoded = decoder.recode(Stored(frame, labels))
    for name, form in zip(list(frame.columns), formats, strict=True):
        is_time = request.time is not None and folded(name) == folded(request.time)
        dated = is_number(frame[name]) and (is_time or not form.startswith("%ty"))
        if dated and (dates := _dates(frame[name], form)) is not None:
            frame[name] = dates
    return Stored(frame, decoded)


def stata_periods(
    dates: pd.Series, step: float | str | None
) -> tuple[pd.Series, float | str | None]:
    """The times and their step. Stata's years and weeks, 52 a year, arrive as their first days."""
    year, day = dates.dt.year, dates.dt.day_of_year - 1
    if (day == 0).all() and not isinstance(step, str):
        return year, step
    weekly = ((day % 7 == 0) & (day < 364)).all() and year.nunique() > 1 and day.nunique() > 4
    if weekly and (step == "week" or not isinstance(step, str)):
        return (year - 1960) * 52 + day // 7, 1 if step == "week" else step
    return dates, step
