"""What a file's columns hold, and the options that are likely to make a panel of it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from jaxpanel.data.columns import folded, get_column, is_category, is_number
from jaxpanel.data.duplicates import SERIES_WORDS, comparable
from jaxpanel.data.panel import Panel
from jaxpanel.data.placing import needed_step
from jaxpanel.data.timeline import as_dates, period_name, read_times
from jaxpanel.errors import DataError, listing, silenced
from jaxpanel.io.cells import rename
from jaxpanel.io.dates import read_dates
from jaxpanel.io.layout import Roles
from jaxpanel.io.read import as_panel
from jaxpanel.io.remedies import Remediable
from jaxpanel.io.reshape import period_columns, wide_stems

_TIME = re.compile(r"(^|\W|_)(f?y(ea)?r|time|t|period|wave|round|quarter|month|\w*date)($|\W|_)")
_ID = re.compile(r"(id|key|code|geo|area|no|nr)$|^id|^geo|iso|cusip|fips")
_UNIT = re.compile(r"country|firm|person|state|county")
_ROW_NUMBERS = re.compile(r"column1|unnamed: 0|rownames|index|\.\.\.1")
# So many of the likeliest columns are tried in each role, and so many options added to a pair.
TRIED, MOST_STEPS = 3, 4
# A time column may lack this share of its values, as in a download's empty records.
_MOST_EMPTY = 0.1


def _kind(column: pd.Series) -> str:
    if is_number(column) or column.dtype.kind in "mM":
        return "numbers" if is_number(column) else "dates"
    return "text" if is_category(column) else "digits"


def list_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """For each column: what it holds, its counts of missing and distinct values, and the first."""
    rows = {}
    for name, column in comparable(frame).items():
        distinct = column.dropna().unique()
        first = [f"{v:.6g}" if isinstance(v, float) else period_name(v)[:24] for v in distinct[:3]]
        rows[name] = [_kind(column), int(column.isna().sum()), len(distinct), listing(first)]
    return pd.DataFrame.from_dict(rows, "index", columns=["holds", "missing", "distinct", "first"])


def _could_be_key(column: pd.Series) -> bool:
    whole = not is_number(column) or bool((column.dropna().astype(float) % 1 == 0).all())
    return whole and column.nunique() > 1


def _holds_years(column: pd.Series) -> bool:
    return is_number(column) and bool(column.dropna().between(1500, 2200).all())


def _holds_dates(column: pd.Series) -> bool:
    with suppress(DataError):
        return as_dates(read_times(column.dropna())[1]) is not None
    return False


def _times(frame: pd.DataFrame) -> list[str]:
    """Years before dates, and among them the columns that are named like a time."""

    def is_time(name: str) -> bool:
        return _holds_years(frame[name]) or _holds_dates(frame[name])

    signs = {
        name: (
            bool(_TIME.search(folded(name))) + (_holds_years(column) or column.dtype.kind == "M"),
            _holds_years(column),
            -column.nunique(),
        )
        for name, column in frame.items()
        if _could_be_key(column) and column.isna().mean() <= _MOST_EMPTY
    }
    # Codes of industries may look like years, so those count only if no name says more.
    named = [n for n in signs if _TIME.search(folded(n)) or frame[n].dtype.kind == "M"]
    found = [n for n in signs if n in named or (signs[n][0] and not any(map(is_time, named)))]
    return sorted(found, key=signs.__getitem__, reverse=True)[:TRIED]


def _units(frame: pd.DataFrame, time: str, rows_each: int) -> list[str]:
    """Columns that are named like an id, then those with the most values, then the shortest."""

    def merit(name: str) -> tuple[bool, int, int, float]:
        words = frame[name].head(100).astype(str)
        named = 2 if _ID.search(folded(name)) else bool(_UNIT.search(folded(name)))
        unlikely = SERIES_WORDS.search(folded(name)) or _ROW_NUMBERS.fullmatch(folded(name))
        return not unlikely, named, counts[name], -words.str.len().mean()

    counts = {
        name: column.nunique()
        for name, column in frame.items()
        if name != time and _could_be_key(column) and rows_each * column.nunique() <= column.size
    }
    return sorted(counts, key=merit, reverse=True)[:TRIED]


def _wide_guesses(
    frame: pd.DataFrame, units: list[str], time: str | None, digits: int
) -> Iterator[Roles]:
    """The roles if the columns' names hold periods, of at least so many `digits` after a stem."""
    periods, stems = period_columns(frame.columns), wide_stems(frame.columns, digits)
    if (len(periods) > 1 or stems) and time not in frame.columns:
        yearly = all(len(period) == 4 for period in periods.values())
        name = time or ("year" if yearly and "year" not in frame.columns else "period")
        fixed = [n for n in frame.columns if n not in periods and not wide_stems([n, n], digits)]
        for unit in [units] if units else ([each] for each in _units(frame[fixed], name, 1)):
            yield Roles(unit, name, wide="y" if len(periods) > 1 else stems)


def _guesses(frame: pd.DataFrame, units: list[str], time: str | None) -> Iterator[Roles]:
    """Pairs of a unit and a time, around any that is given.

    Names such as inc1980 show a wide layout. Those such as inc80 may not, so they come last.
    """
    yield from _wide_guesses(frame, units, time, 4)
    for name in [time] if time else _times(frame.drop(columns=units)):
        for unit in [units] if units else ([each] for each in _units(frame, name, 2)):
            yield Roles(unit, name)
    yield from _wide_guesses(frame, units, time, 2)


class Guess(NamedTuple):
    """Options for a file, and the panel that they give or the reason why they give none."""

    roles: Roles
    step: Any
    outcome: Panel | Remediable


def _is_the_files_fault(error: Remediable, frame: pd.DataFrame) -> bool:
    """Whether the unit and the time seem right, so that other guesses would only be worse."""
    found = error.repeats
    return found is not None and bool(found.finer_time or 2 * len(found.rows) < len(frame))


def _settled(frame: pd.DataFrame, roles: Roles, step: Any) -> Guess | None:
    """Follow the advice of each refusal, until there is a panel."""
    if roles.time in frame.columns and frame[roles.time].dtype.kind != "M":
        dates = read_dates(frame[roles.time], None)
        frame = frame if dates is None else frame.assign(**{roles.time: dates})
    if step is None and roles.time in frame.columns:
        dated = frame[frame[roles.time].notna().to_numpy()]
        step = needed_step(dated[roles.units[0]], dated[roles.time])
    for _ in range(MOST_STEPS):
        try:
            return Guess(roles, step, as_panel(frame.copy(), roles, step, None))
        except Remediable as error:
            if not error.options:
                return Guess(roles, step, error) if _is_the_files_fault(error, frame) else None
            roles = roles.with_options(error.options)
    return None


def suggest(
    frame: pd.DataFrame, units: list[str], time: str | None, step: Any = None
) -> Guess | None:
    """The likeliest options that do give a panel, or that would if the file were corrected."""
    frame = comparable(rename(frame, [*units, time] if time else units))
    for name in units:
        get_column(frame, name)
    for roles in _guesses(frame, units, time):
        with silenced(), suppress(DataError):
            if (found := _settled(frame, roles, step)) is None:
                continue
            outcome = found.outcome
            if isinstance(outcome, Remediable) or len(outcome.frame) > len(outcome.units):
                return found
    return None
