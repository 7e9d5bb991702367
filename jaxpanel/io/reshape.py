"""From one row for each unit, with columns such as sales1992, to one row for each period."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import pandas as pd

from jaxpanel.data.columns import check_doubts, folded
from jaxpanel.data.duplicates import repeated_rows
from jaxpanel.data.value_labels import joined_labels, labels_of, store_labels
from jaxpanel.errors import DataError, listing

_PERIOD = r"(\d{4}[ _-]?[QqMm]\d{1,2}|\d{4}-\d\d(?:-\d\d)?|\d+)"
_STEM_FIRST = re.compile(rf"(.*?)[ _.-]?{_PERIOD}(?: \[(?i:YR)\d+\])?")
_STEM_LAST = re.compile(rf"{_PERIOD}[ _.](.*)")


def _split(name: str, stems: Sequence[str]) -> tuple[str, str] | None:
    """A column's variable and period. A given stem may itself end in a digit."""
    for stem in sorted(stems, key=len, reverse=True):
        word = re.escape(stem)
        if match := re.fullmatch(
            rf"(?:{word}[ _.-]?{_PERIOD}|{_PERIOD}[ _.]{word})", name, re.IGNORECASE
        ):
            return stem, match[1] or match[2]
    if re.fullmatch(r"column\d+", name):
        return None
    if match := re.fullmatch(r"(.*\D\d{1,2})((?:19|20)\d\d)", name) or _STEM_FIRST.fullmatch(name):
        return match[1], match[2]
    return (match[2], match[1]) if (match := _STEM_LAST.fullmatch(name)) else None


def _label(period: str) -> str:
    return period.upper().replace("_", "").lstrip("0") or "0"


def period_columns(names: Iterable[str], alone: bool = True) -> dict[str, str]:
    """The columns that a period names, with their periods.

    Unless it must stand `alone`, they may share one stem, as R's X1992 and X1993 do.
    """
    parts = {name: part for name in names if (part := _split(name, ()))}
    stems = wide_stems(parts)
    bare = alone or len(stems) != 1 or any(not stem for stem, _ in parts.values())
    own = "" if bare else stems[0]
    return {name: _label(period) for name, (stem, period) in parts.items() if stem == own}


def wide_stems(names: Iterable[str], digits: int = 4) -> list[str]:
    """The variables that have a column for each of several years, of at least so many digits."""
    parts = filter(None, (_split(name, ()) for name in names))
    counts = Counter(stem for stem, period in parts if stem and len(period) >= digits)
    return [stem for stem, count in counts.items() if count > 1]


def wide_hint(names: Sequence[str]) -> str:
    """What to give for a file that has no time column, because its columns are the periods."""
    if len(period_columns(names)) > 1:
        return (
            " The periods are in the names of the columns. Name their variable, as in "
            'wide="y"; or if a column names the series in each row, give it as series=.'
        )
    if stems := wide_stems(names) or wide_stems(names, 2):
        return f" If the periods are in the names of the columns, give wide={stems!r}."
    return ""


def without_empty(long: pd.DataFrame, unit: str, time: str, names: Sequence[str]) -> pd.DataFrame:
    """An empty cell makes no row. A unit with nothing else keeps one, so that a fit counts it."""
    filled = long[list(names)].notna().any(axis=1).to_numpy()
    period = long[time].to_numpy()
    empty = long[unit].notna() & ~long[unit].isin(long[unit][filled])
    return long[filled | (empty.to_numpy() & (period == period[filled.argmax()]))]


def _check_rows(frame: pd.DataFrame, keys: Sequence[str], stacked: Sequence[str]) -> None:
    """Refuse two rows that fill one cell. After stacking, they would be many times as many."""
    rows = frame[frame[list(keys)].notna().all(axis=1).to_numpy()]
    cells = rows.groupby(list(keys), sort=False, observed=True).ngroup().to_numpy()
    if pd.Index(cells).has_duplicates and (rows[stacked].notna().groupby(cells).sum() > 1).any(
        axis=None
    ):
        raise repeated_rows(rows, keys, cells, timed=False)


def to_long(
    frame: pd.DataFrame, keys: Sequence[str], time: str, wide: bool | Sequence[str]
) -> pd.DataFrame:
    """Stack the columns of the `wide` variables, or of all that have several periods.

    The `keys` tell the rows apart. The first is the unit.
    """
    unit = keys[0]
    given = [] if isinstance(wide, bool) else [wide] if isinstance(wide, str) else list(wide)
    parts = {name: part for name in frame.columns if name != unit and (part := _split(name, given))}
    counts = Counter(folded(stem) for stem, _ in parts.values())
    if not given and counts[""]:
        raise DataError('Columns are named by period alone. Name their variable, as wide="gdp".')
    if len(given) == 1 and not counts[folded(given[0])] and counts[""]:
        stems = {"": given[0]}
    elif given:
        stems = {folded(stem): stem for stem in given}
    else:
        stems = {folded(s): s for s, _ in reversed(parts.values()) if counts[folded(s)] > 1}
    if not stems or (lacking := [stem for key, stem in stems.items() if not counts[key]]):
        example = f"{lacking[0] if stems else 'sales'}1992"
        raise DataError(
            f"No columns are named like {example}. They are {listing(frame.columns, 12)}."
        )

    periods: dict[str, dict[str, str]] = {}
    for name, (stem, period) in parts.items():
        if folded(stem) in stems:
            own = periods.setdefault(_label(period), {})
            if (other := own.setdefault(stems[folded(stem)], name)) != name:
                raise DataError(f"{other!r} and {name!r} are the same variable and period.")
    stacked = [name for own in periods.values() for name in own.values()]
    check_doubts(frame, stacked)
    _check_rows(frame, keys, stacked)
    fixed = frame.drop(columns=stacked)
    if clash := set(fixed.columns) & {time, *stems.values()}:
        raise DataError(f"The file already has a column {clash.pop()!r}, which wide= would create.")
    long = pd.concat(
        pd.concat(
            [fixed.assign(**{time: period}), frame[list(own.values())].set_axis(list(own), axis=1)],
            axis=1,
        )
        for period, own in periods.items()
    )
    long.attrs = frame.attrs
    for stem in stems.values():
        sources = (labels_of(frame[own[stem]]) for own in periods.values() if stem in own)
        store_labels(long, {stem: joined_labels(sources)})
    return without_empty(long, unit, time, list(stems.values()))
