"""Read the times of a survey's waves from their labels, such as 1990, w12 or wage_2001Q3."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.timeline import as_dates, make_timeline, parse_times, period_name
from jaxpanel.errors import DataError, listing

# A date, a quarter or month, or a number. Four digits after a point are a year, as in x1.1990.
_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:\d\d)?|\d{4}[ -]?[QqMm]\d\d?|\d{4}-\d\d(?!\d)"
    r"|\d+(?:\.(?!\d{4}(?!\d))\d+)?)"
)
# Numbers of more digits may be dates, and a longer span is more likely one of codes than of times.
LARGEST_NUMBER = 9999
MOST_PERIODS = 1000
HALF_A_CENTURY = 50


class Waves(NamedTuple):
    """Each label's time and its number of periods since the earliest.

    With `step`, a Panel of these times has the same periods.
    """

    times: pd.Index
    offsets: np.ndarray
    step: int | str | None = None

    @classmethod
    def in_order(cls, count: int) -> "Waves":
        """Consecutive periods."""
        return cls(pd.RangeIndex(1, count + 1), np.arange(count))


def _unreadable(labels: Sequence[str], cause: str) -> DataError:
    return DataError(
        f"The times of {listing(labels, 12)} cannot be read: {cause}. Keep the columns of one "
        "variable, and name them by whole periods, such as 1990, 1991, 1993 or w1, w2, w4. Or "
        "give a Panel with a step."
    )


def _varying_parts(labels: Sequence[str]) -> list[Sequence[str]]:
    """The numbers or dates in which the labels differ. The words around them must be the same."""
    pieces = [_TIME.split(label) for label in labels]
    for label, own in zip(labels, pieces, strict=True):
        if own[::2] != pieces[0][::2]:
            raise _unreadable(labels, f"{labels[0]!r} and {label!r} differ in more than a time")
    parts = zip(*(own[1::2] for own in pieces), strict=True)
    return [part for part in parts if len(set(part)) > 1]


def _on_grid(times: pd.Index, step: int | str | None) -> np.ndarray:
    return make_timeline(pd.Series(times, name="period"), step).positions


def _spaced(times: pd.Index) -> Waves | None:
    """As a Panel has them, or else in the longest step that all gaps are multiples of."""
    try:
        return Waves(times, _on_grid(times, None))
    except DataError:
        dates = as_dates(times)
    if dates is not None:
        whole_months = dates.day.nunique() == 1 or dates.is_month_end.all()
        unit = "month" if whole_months else "day"
        offsets = _on_grid(times, unit)
        step = int(np.gcd.reduce(offsets))
        return Waves(times, offsets // max(step, 1), f"{step} {unit}s")
    numbers = times.to_numpy(float)
    if not (np.abs(numbers) <= LARGEST_NUMBER).all() or (numbers % 1).any():
        return None
    offsets = (numbers - numbers.min()).astype(int)
    step = int(np.gcd.reduce(offsets))
    return Waves(times, offsets // step, step)


def _read(labels: Sequence[str], text: Sequence[str]) -> Waves:
    """`text` is the part of each label that is its time."""
    try:
        times = parse_times(pd.Index(text), "period")
    except DataError:
        raise _unreadable(labels, "they are not times of one kind") from None
    if times.has_duplicates:
        raise _unreadable(labels, "two of them have the same time")
    two_digits = all(re.fullmatch(r"\d\d?", each) for each in text)
    if two_digits and np.diff(np.sort(times)).max() > HALF_A_CENTURY:
        raise _unreadable(labels, "they may be years of two digits, from two centuries")
    waves = _spaced(times)
    if waves is None or len(set(waves.offsets)) < len(labels):
        raise _unreadable(labels, "they are not whole periods apart")
    if waves.offsets.max() >= max(MOST_PERIODS, len(labels)):
        raise _unreadable(labels, f"they would span {waves.offsets.max() + 1} periods")
    return waves


def read_waves(periods: Sequence[object]) -> Waves:
    """The times of labels in any order. Labels without digits are consecutive periods."""
    labels = list(map(period_name, periods))
    if len(labels) == 1 or not any(map(_TIME.search, labels)):
        return Waves.in_order(len(labels))
    if pd.to_numeric(pd.Index(labels), errors="coerce").notna().all():
        return _read(labels, labels)  # Only here is a hyphen a sign.
    readings = [_read(labels, part) for part in _varying_parts(labels)]
    if len({tuple(waves.offsets) for waves in readings}) != 1:
        raise _unreadable(labels, "they do not hold one time each")
    return readings[0]
