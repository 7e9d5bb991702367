"""Place a time column on an evenly spaced grid, so that a gap stays a gap."""

import re
from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.visible import visible
from jaxpanel.errors import DataError, listing

MAX_PERIODS = 100_000
_CALENDAR = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D"}
_DAYS = {"year": 365.25, "quarter": 91.31, "month": 30.44, "week": 7.0, "day": 1.0}
BUSINESS_DAY = "business day"
_SPELLINGS = {"Q": r"(\d{4})[ -]?[Qq]([1-4])", "M": r"(\d{4})[ -]?[Mm-](0?[1-9]|1[0-2])"}


class Timeline(NamedTuple):
    """Each row's position on the grid, and a label for every period, observed or not."""

    positions: np.ndarray
    labels: pd.Index


def _format_advice(text: list[str]) -> str:
    """For years with the same words around each, as in FY2001."""
    form, *others = {re.sub(r"(?<!\d)(?:19|20)\d\d(?!\d)", "%Y", each, count=1) for each in text}
    return f' Or give read_panel date_format="{form}".' if "%Y" in form and not others else ""


class MixedTimes(DataError):
    """The times are years, quarters and months together."""


def _check_one_frequency(text: list[str], name: str) -> None:
    kinds = [
        [v for v in text if re.fullmatch(each, v)] for each in (r"\d{4}", *_SPELLINGS.values())
    ]
    if sum(map(len, kinds)) == len(text):
        examples = " and ".join(repr(values[0]) for values in kinds if values)
        raise MixedTimes(f"The time column {name!r} mixes {examples}. Keep one frequency.")


def parse_times(values: pd.Index, name: str) -> pd.Index:
    """Read numbers, 2001Q3, 2001m3 or ISO dates."""
    text = [visible(str(value)) for value in values]
    numbers = pd.to_numeric(pd.Index(text), errors="coerce")
    if not pd.isna(numbers).any():
        return pd.Index(numbers)
    for frequency, pattern in _SPELLINGS.items():
        matches = [match for value in text if (match := re.fullmatch(pattern, value))]
        if len(matches) == len(text):
            joint = "Q" if frequency == "Q" else "-"
            return pd.PeriodIndex([joint.join(m.groups()) for m in matches], freq=frequency)
    _check_one_frequency(text, name)
    local = pd.Index(text).str.replace(r"(?<=:\d\d)(\.\d+)? ?[-+]\d\d(:?\d\d)?$", r"\1", regex=True)
    dates, clock = (
        pd.to_datetime(each, format="ISO8601", errors="coerce", utc=True) for each in (text, local)
    )
    if dates.isna().any():
        raise DataError(
            f"The time column {name!r} holds {text[dates.isna().argmax()]!r}. Use numbers, dates "
            "(as text: 2001-07-31), pandas periods, or text such as 2001Q3 or 2001m7."
            + _format_advice(text)
        )
    # Values at one time of day name days, which UTC could move. Others are instants.
    return (clock if len(set(clock.time)) == 1 else dates).tz_localize(None)


def read_times(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the distinct times, and those as numbers, dates or periods."""
    codes, unique = pd.factorize(column)
    values = pd.Index(unique.tolist())
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex) or values.dtype.kind in "iuf":
        return codes, values
    same, values = pd.factorize(parse_times(values, str(column.name)))
    return same[codes], values


def _dates_in_digits(values: pd.Index) -> pd.DatetimeIndex | None:
    """Numbers such as 20010731, 200107 or 20013 (a quarter) as dates, if all are."""
    text = values.astype(str).str.removesuffix(".0")
    if not text.str.fullmatch(r"(?:1[89]|2[01])\d{3,6}").all():
        return None
    if text.str.fullmatch(r"\d{4}[1-4]").all():
        return pd.PeriodIndex(text.str[:4] + "Q" + text.str[4], freq="Q").to_timestamp()
    if set(text.str[4:]) == {"01", "02", "03", "04"}:
        return None  # These may be quarters as well as months.
    for form, digits in (("%Y%m%d", 8), ("%Y%m", 6)):
        dates = pd.to_datetime(text, format=form, errors="coerce")
        if (text.str.len() == digits).all() and not dates.hasnans:
            return dates
    return None


def as_dates(values: pd.Index) -> pd.DatetimeIndex | None:
    """The times as local dates, unless they are plain numbers."""
    if isinstance(values, pd.DatetimeIndex):
        return values.tz_localize(None)
    return values.to_timestamp() if isinstance(values, pd.PeriodIndex) else _dates_in_digits(values)


def calendar_step(step: object) -> tuple[int, str] | None:
    """A step such as "year" or "2 years", as a count and pandas' code of the period."""
    found = re.fullmatch(rf"(?:(\d+) )?({'|'.join(_CALENDAR)})s?", str(step))
    return (int(found[1] or 1), _CALENDAR[found[2]]) if found else None


def step_of(days: float) -> str | None:
    """The calendar's step that lasts about so many days."""
    for word, length in _DAYS.items():
        if (count := round(days / length)) and abs(days / length - count) < 0.1:
            return word if count == 1 else f"{count} {word}s"
    return None


def _whole(steps: np.ndarray) -> bool:
    return bool(np.abs(steps - np.rint(steps)).max() <= 1e-3)


def _days(dates: pd.DatetimeIndex) -> np.ndarray:
    """Days since the first, by the local clock or as elapsed: whichever needs fewer periods.

    Across a change of the clocks, daily data are even by the one and hourly data by the other.
    """

    def periods(days: np.ndarray) -> float:
        step = np.diff(np.sort(days)).min(initial=np.inf)
        return round(days.max() / step) if step and _whole(days / step) else np.inf

    readings = (dates.tz_localize(None), dates)
    return min((np.asarray((d - d.min()) / pd.Timedelta(days=1)) for d in readings), key=periods)


def _ticks(values: pd.Index, step: Any, name: str) -> tuple[np.ndarray, Any]:
    """Express the times as numbers, and the given step in the same units."""
    if isinstance(values, pd.PeriodIndex) and not isinstance(step, str):
        return np.array([period.ordinal for period in values]), step
    if isinstance(values, pd.DatetimeIndex) and step is None:
        dates = values.tz_localize(None)
        if (dates.day == dates.day[0]).all() or dates.is_month_end.all():
            months = np.asarray(dates.year * 12 + dates.month)
            if len(np.unique(months)) == len(months):
                return months, None
        return _days(values), None
    if isinstance(values, pd.DatetimeIndex) or isinstance(step, str):
        advice = "It holds plain numbers, so give a number, such as step=1."
        if as_dates(values) is not None:
            example = f"{step:g} years" if isinstance(step, Real) and step != 1 else "year"
            words = listing(map(repr, [*_CALENDAR, BUSINESS_DAY]))
            advice = f'Dates take {words} or a multiple, such as step="{example}".'
        raise DataError(f"step={step!r} does not suit the time column {name!r}. {advice}")
    ticks = values.to_numpy(float)
    if not np.isfinite(ticks).all():
        raise DataError(f"The time column {name!r} holds an infinite value.")
    return ticks, step


def _calendar_days(values: pd.Index) -> np.ndarray | None:
    """The day of each date, or of each daily period."""
    if isinstance(values, pd.PeriodIndex) and values.freqstr == "D":
        values = values.to_timestamp()
    if not isinstance(values, pd.DatetimeIndex):
        return None
    return values.tz_localize(None).to_numpy().astype("datetime64[D]")


def _skips_weekends(days: np.ndarray | None) -> bool:
    """Whether the times are weekdays, some of them adjacent, with a weekend between others."""
    if days is None or not np.is_busday(days).all():
        return False
    gaps = np.diff(np.sort(days)).astype(int)
    return len(gaps) > 0 and gaps.min() == 1 and np.busday_count(days.min(), days.max()) < sum(gaps)


def _business_days(days: np.ndarray, codes: np.ndarray, name: Hashable) -> Timeline:
    """Monday follows Friday. A holiday stays a gap, because calendars differ on them."""
    if not (working := np.is_busday(days)).all():
        raise DataError(
            f"The time column {name!r} holds {days[working.argmin()]}, which is on a weekend. "
            'Drop such rows, or give step="day".'
        )
    positions = np.busday_count(days.min(), days)
    labels = np.busday_offset(days.min(), np.arange(positions.max() + 1))
    return Timeline(positions[codes], pd.DatetimeIndex(labels, name=name))


def _is_sparse(periods: float, observed: int) -> bool:
    """Whether so many of the periods are empty that an inferred step is in doubt."""
    return periods - observed > max(2, observed / 2)


def _shown(values: pd.Index) -> list[str]:
    return list(map(period_name, values.unique().sort_values()))


def _advice(values: pd.Index, usual: str | None) -> str:
    """How to settle times whose step cannot be inferred."""
    dates = as_dates(values)
    if dates is not None and (usual == BUSINESS_DAY or not isinstance(values, pd.PeriodIndex)):
        usual = usual or step_of(np.diff(np.sort(dates)).min() / np.timedelta64(1, "D")) or "year"
        return (
            "They read as dates. "
            * (values.dtype.kind in "iuf")
            + f'Give the length of a period, such as step="{usual}". A date then counts for the '
            "period of the calendar in which it lies, and skipped periods count as gaps."
        )
    least, other = 1.0, ""
    if dates is None:
        ticks = np.sort(values.to_numpy(float))
        closest = np.diff(ticks).min()
        least = closest if _whole((ticks - ticks[0]) / closest) else least
        if closest > least:
            other = " Lags need the second, since no two of these times are one step apart."
        if ticks[0] > 10_000 and ticks[-1] < 60_000:
            other += ' If they are a spreadsheet\'s days, give read_panel date_format="excel".'
        elif ticks[0] >= 0 and ticks[-1] == 99:
            other += ' If they are years of two digits, give read_panel date_format="%y".'
    return (
        f"Give the length of a period, such as step={least:.9g}, and skipped periods count as "
        f"gaps; or number the waves 1, 2, 3, ... to treat them as consecutive.{other}"
    )


def make_timeline(
    column: pd.Series, step: float | str | None, usual: Callable[[], str | None] = lambda: None
) -> Timeline:
    """Infer or check the step. By default it is the smallest difference between two times.

    Daily dates that skip every weekend are business days.
    `usual` gives the step that most units' dates have, for an error's advice.
    """
    name, written = str(column.name), step
    codes, values = read_times(column)
    if isinstance(step, str) and (dates := as_dates(values)) is not None:
        values = dates
    days = _calendar_days(values)
    if days is not None and step == BUSINESS_DAY:
        return _business_days(days, codes, column.name)
    weekdays = step is None and _skips_weekends(days)
    if days is not None and weekdays:
        line = _business_days(days, codes, column.name)
        if not _is_sparse(len(line.labels), len(days)):
            return line
    if isinstance(values, pd.DatetimeIndex) and (length := calendar_step(step)):
        values, step = values.to_period(length[1]), length[0]
    ticks, given = _ticks(values, step, name)
    if given is not None and not given > 0:
        raise DataError(f"step must be positive, not {given!r}.")

    distinct = np.unique(ticks)
    spacing = given or (np.diff(distinct).min() if len(distinct) > 1 else 1)
    exact = (ticks - distinct[0]) / spacing
    grid = np.rint(exact)
    sparse = given is None and _is_sparse(grid.max() + 1, len(distinct))
    if sparse or not _whole(exact) or grid.max() >= MAX_PERIODS:
        fault = f"The time column {name!r} is irregular: {listing(_shown(values), 8)} are not"
        if given is not None and not _whole(exact):
            between = period_name(values[np.abs(exact - grid).argmax()])
            raise DataError(
                f"{fault} whole steps of {written} apart. Drop the rows between two periods, such "
                f"as those of {between}, or give a shorter step."
            )
        advice = _advice(values, BUSINESS_DAY if weekdays else usual())
        raise DataError(f"{fault} evenly spaced. {advice}")

    positions = grid.astype(int)
    span = np.arange(positions.max() + 1)
    if isinstance(values, pd.DatetimeIndex):
        labels = pd.Series(values).groupby(positions).first().reindex(span).interpolate().tolist()
    elif isinstance(values, pd.PeriodIndex):
        labels = [values.min() + round(position * spacing) for position in span]
    else:
        numbers = np.round(distinct[0] + span * spacing, 9)
        labels = (numbers.astype(int) if (numbers % 1 == 0).all() else numbers).tolist()
    return Timeline(positions[codes], pd.Index(labels, name=column.name))


def period_name(period: object) -> str:
    """A period as it appears in labels and messages."""
    return str(period).removesuffix(" 00:00:00")
