"""Put a table's rows on its timeline, and check that the unit, the time and the step fit together.

These checks need the units as well as the times, which `timeline.py` never sees.
"""

import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxpanel.data.arrangement import Arrangement, arrange
from jaxpanel.data.columns import folded, is_number
from jaxpanel.data.duplicates import RepeatedRows
from jaxpanel.data.timeline import (
    as_dates,
    calendar_step,
    make_timeline,
    period_name,
    read_times,
    step_of,
)
from jaxpanel.errors import DataError, DataWarning, Use, listing

_TIME_WORD = "(?:f|fiscal.?|data)?(?:year|yr|date|time|period|wave|quarter|qtr|month|week|day)s?|t"
# More distinct values than this are ids, and so many units show how far apart their dates lie.
_MOST_TIMES = ENOUGH_UNITS = 2000


def _holds_times(values: pd.Index) -> bool:
    """Whether distinct values are years, dates or periods."""
    if not 0 < len(values) <= _MOST_TIMES:
        return False
    try:
        times = read_times(values.to_series())[1]
    except DataError:
        return False
    return as_dates(times) is not None or bool(times.isin(range(1800, 2101)).all())


def _swap(unit: Hashable, time: Hashable, units: pd.Index, times: pd.Index) -> str | None:
    """The advice to exchange the two columns, if only the units look like times."""
    named = re.fullmatch(_TIME_WORD, folded(unit))
    if not (named or (len(units) < len(times) and _holds_times(units))):
        return None
    words = re.split(r"[\W_\d]+", folded(time))
    if any(re.fullmatch(f"{_TIME_WORD}|age", word) for word in words) or _holds_times(times):
        return None
    return (
        f"The units in {unit!r} look like times, and {time!r} does not. If the two are swapped, "
        f'give unit="{time}" and time="{unit}".'
    )


def _dated(ids: pd.Series, times: pd.Series) -> pd.DataFrame | None:
    """Each row's unit and date in the order of both, under its position. None for plain numbers."""
    codes, values = read_times(times)
    if (dates := as_dates(values)) is None:
        return None
    rows = pd.DataFrame({"unit": pd.factorize(ids)[0], "date": dates[codes]})
    return rows.sort_values(["unit", "date"])


def _usual_step(ids: pd.Series, times: pd.Series) -> str | None:
    """The step of the calendar that usually separates two dates of a unit."""
    some = pd.factorize(ids)[0] < ENOUGH_UNITS
    if (rows := _dated(ids[some], times[some])) is None:
        return None
    days = rows.groupby("unit")["date"].diff() / pd.Timedelta(days=1)
    return step_of(days[days > 0].median()) if (days > 0).any() else None


def needed_step(ids: pd.Series, times: pd.Series) -> str | None:
    """The step to give for dates that differ between the units, such as their year ends."""
    if (usual := _usual_step(ids, times)) is None:
        return None
    with suppress(DataError):
        if len(make_timeline(times, None).labels) == len(make_timeline(times, usual).labels):
            return None
    return usual


def _share_with_lags(ids: pd.Series, positions: np.ndarray) -> tuple[float, bool]:
    """How many of a unit's later rows directly follow another, and whether two share a period."""
    rows = pd.DataFrame({"unit": pd.factorize(ids)[0], "position": positions})
    gaps = rows.sort_values("position").groupby("unit")["position"].diff().dropna()
    return (gaps == 1).mean(), (gaps == 0).any()


def _step_for_lags(ids: pd.Series, times: pd.Series, positions: np.ndarray) -> str | None:
    """The usual step of the units' own dates, if hardly a row has a lag at these `positions`."""
    return _usual_step(ids, times) if _share_with_lags(ids, positions)[0] <= 0.1 else None


def longer_step(ids: pd.Series, times: pd.Series, positions: np.ndarray) -> str | None:
    """That step, if the dates fit it.

    Firms whose years end in different months would otherwise be a monthly or a quarterly panel.
    """
    step = _step_for_lags(ids, times, positions)
    if step is None:
        return None
    try:
        share, clashes = _share_with_lags(ids, make_timeline(times, step).positions)
    except DataError:
        return None
    return step if share > 0.5 and not clashes else None


def _first_units(rows: Arrangement) -> tuple[pd.Series, pd.Series, np.ndarray] | None:
    """The ids, dates and positions of enough units. None unless units may differ in their dates."""
    if rows.cells is None or not isinstance(rows.periods, pd.DatetimeIndex | pd.PeriodIndex):
        return None
    some = rows.unit_codes < ENOUGH_UNITS
    return rows.frame[rows.unit][some], rows.frame[rows.time][some], rows.time_codes[some]


def _fiscal_years(frame: pd.DataFrame, rows: pd.DataFrame) -> str:
    """The advice to take a column that numbers each unit's years, if there is one."""
    for name, column in frame.items():
        if is_number(column) and not column.hasnans:
            years = rows.assign(year=column.to_numpy(float)[rows.index])
            near = (years["year"] - years["date"].dt.year).isin([-1, 0, 1]).all()
            if near and not years.duplicated(["unit", "year"]).any():
                return f'give time="{name}" and step=1'
    return "take a column of them as the time"


def _year_end_warning(rows: Arrangement) -> str | None:
    """Across a change of the fiscal year end, a lag is not twelve months."""
    times, ids = rows.frame[rows.time], rows.frame[rows.unit]
    # Where the rows fill the panel in order, all units have the dates of the first.
    codes, values = read_times(times.iloc[: len(rows.periods)] if rows.cells is None else times)
    if (dates := as_dates(values)) is None or dates.month.nunique() == 1:
        return None
    if not (dates.is_month_end.all() or dates.is_month_start.all()):
        return None
    months, owners = np.resize(dates.month.to_numpy(np.int8)[codes], len(times)), rows.unit_codes
    one = np.empty(len(rows.units), np.int8)
    one[owners] = months
    if not len(units := rows.units[np.unique(owners[months != one[owners]])]):
        return None
    dated = _dated(ids, times)
    assert dated is not None
    fiscal = _fiscal_years(rows.frame, dated)
    return (
        f"The month of {rows.time!r} changes within {rows.unit} {listing(units)}, as when a firm "
        "moves its year end. Each date counts for its calendar year, so there a lag is not twelve "
        f"months, or is missing. To follow the fiscal years, {fiscal}."
    )


def _check_one_a_year(frame: pd.DataFrame, unit: Hashable, time: Hashable) -> None:
    """Refuse the two dates that a firm has in the year in which it moves its year end."""
    if (rows := _dated(frame[unit], frame[time])) is None or rows.duplicated().any():
        return
    shared = rows.assign(date=rows["date"].dt.year).duplicated(keep=False)
    if 0 < shared.mean() < 0.5:
        first = frame.iloc[rows.index[shared][:2]]
        raise DataError(
            f"{shared.sum()} rows share a unit and a calendar year, as when a firm moves its year "
            f"end: {unit} {first[unit].iloc[0]} has {' and '.join(map(period_name, first[time]))}. "
            f"Keep one row for each year. Or, to follow the fiscal years, "
            f"{_fiscal_years(frame, rows)}."
        ) from None


def _phases(times: pd.Series, step: float | str) -> np.ndarray | None:
    """For each row, how far into a step it lies. None if all agree, or if the step is in days."""
    codes, values = read_times(times)
    if isinstance(step, str):
        count, code = calendar_step(step) or (0, "")
        step, dates = count * {"Y": 12, "Q": 3, "M": 1}.get(code, 0), as_dates(values)
        ticks = None if dates is None else np.asarray(dates.year * 12 + dates.month)
    elif isinstance(values, pd.PeriodIndex):
        ticks = np.array([period.ordinal for period in values])
    else:
        ticks = None if isinstance(values, pd.DatetimeIndex) else values.to_numpy(float)
    if ticks is None or not (step > 0 and np.isfinite(ticks).all()):
        return None
    phases = np.round((ticks - ticks.min()) / step % 1, 3) % 1
    return phases[codes] if phases.any() else None


def _without_padding(
    frame: pd.DataFrame, unit: Hashable, time: Hashable, step: float | str
) -> tuple[pd.DataFrame, str | None]:
    """Leave out the rows between a survey's waves, which a download has for every year.

    The waves are the times at which the most columns have all their values.
    """
    if (phases := _phases(frame[time], step)) is None:
        return frame, None
    present = frame.drop(columns=[unit, time]).notna().reset_index(drop=True)
    seen = present.groupby(phases).any()
    repeated = present.groupby(frame[time].to_numpy()).any().sum() > 1
    own = seen.loc[:, (seen.sum() == 1) & repeated].sum(axis=1)
    kept = phases == own.idxmax()
    if (own == own.max()).sum() > 1 or frame[unit][kept].nunique() < frame[unit].nunique():
        return frame, None
    ids = frame[unit].to_numpy()
    lost = [
        name
        for name in present.columns[present[~kept].any()]
        if is_number(frame[name]) and (frame[name].groupby(ids).nunique() > 1).any()
    ]
    text = (
        f"{(~kept).sum()} rows lie between two periods of {time!r}, and are left out with their "
        f"values of {listing(lost)}."
    )
    return frame[kept], text if lost else None


def _arranged(
    frame: pd.DataFrame, unit: Hashable, time: Hashable, step: float | str | None
) -> tuple[Arrangement, str | None]:
    """The rows, and any warning about padding. Rows go only if not all of them have a place."""

    def on_timeline(rows: pd.DataFrame) -> Arrangement:
        usual = partial(_usual_step, rows[unit], rows[time])
        return arrange(rows, unit, time, partial(make_timeline, step=step, usual=usual))

    try:
        return on_timeline(frame), None
    except DataError:
        if step is None or frame[time].hasnans:
            raise
        waves, padding = _without_padding(frame, unit, time, step)
        if waves is frame:
            raise
    return on_timeline(waves), padding


def place(
    frame: pd.DataFrame, unit: Hashable, time: Hashable, step: float | str | None
) -> Arrangement:
    """Arrange the rows, with advice where the choice of the unit, the time or the step is odd."""
    if unit not in frame.columns or time not in frame.columns:
        # These have their own errors.
        return arrange(frame, unit, time, partial(make_timeline, step=step))
    yearly = calendar_step(step) == (1, "Y")
    try:
        rows, padding = _arranged(frame, unit, time, step)
    except DataError as error:
        if frame[time].hasnans:
            raise
        distinct = (pd.Index(frame[name].dropna().unique()) for name in (unit, time))
        if not isinstance(error, RepeatedRows) and (swap := _swap(unit, time, *distinct)):
            raise DataError(f"{str(error).split('. ')[0]}. {swap}") from None
        if yearly and isinstance(error, RepeatedRows):
            _check_one_a_year(frame, unit, time)
        raise
    misfit = None
    if step is None and (some := _first_units(rows)):
        if longer := longer_step(*some):
            return place(frame, unit, time, longer)
        if usual := _step_for_lags(*some):
            misfit = (
                f"Hardly a row has a lag, because {time!r} has other dates for other units, and "
                f'not all fit one longer step. Give step="{usual}", which shows those that do not.'
            )
    doubts = [
        padding,
        _swap(unit, time, rows.units, rows.periods),
        misfit,
        _year_end_warning(rows) if yearly else None,
    ]
    alerts = (DataWarning(text, use=Use.IF_MEANT) for text in doubts if text)
    return replace(rows, alerts=tuple(alerts))
