"""Turn columns of text into numbers and dates. What can be read in two ways is refused."""

import re
from collections.abc import Collection, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.columns import ALWAYS_MISSING, MISSING
from jaxpanel.errors import DataError, DataWarning, warn

SPACES = " \u00a0\u202f\u2009"
# The most digits that a float64 always keeps.
DIGITS = 15
_DAYS = [
    *(mark.join(order) for mark in "/.-" for order in (["%d", "%m", "%Y"], ["%m", "%d", "%Y"])),
    *("%Y/%m/%d", "%Y.%m.%d", "%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%d. %B %Y"),
    *("%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"),
]
_CLOCKS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]
_MONTHS = ["%b %Y", "%B %Y", "%b-%Y", "%m/%Y", "%m-%Y", "%m.%Y", "%Y/%m", "%b-%y"]
_SHORT = [day.replace("%Y", "%y") for day in _DAYS]
DATE_FORMATS = [*(day + clock for day, clock in product(_DAYS + _SHORT, _CLOCKS)), *_MONTHS]


def as_text(column: pd.Series) -> pd.Series:
    """The column in the text type of pandas 3, with NaN where it is missing.

    In pandas 2, "str" means objects, and would turn a missing value into the word "nan".
    """
    if pd.__version__.startswith("2.2."):
        return column.astype("string[pyarrow_numpy]")
    return column.astype(pd.StringDtype("pyarrow", na_value=np.nan))


class Marks(NamedTuple):
    """The decimal mark, and the characters that may group thousands."""

    decimal: str
    groups: str

    @property
    def pattern(self) -> str:
        """A number, with any currency or percent sign."""
        point, group = re.escape(self.decimal), f"[{self.groups}]"
        whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}})"
        digits = rf"(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
        amount = f"(?:[$€£¥][{SPACES}]?)?[-−]?{digits}(?:[{SPACES}]?[$€£¥%])?"
        return rf"(?:[-+−]?{amount}|\({amount}\)|{amount}-|[-+]?[Ii]nf(?:inity)?)"

    def read(self, text: pd.Series) -> pd.Series:
        """Numbers, from text that matches the pattern."""
        negative = text.str.contains(f"^[$€£¥{SPACES}]*[-−(]|-$")
        bare = text.str.replace(f"[{self.groups}{SPACES}$€£¥%()−]", "", regex=True).str.strip("+-")
        values = bare.str.replace(self.decimal, ".", regex=False).astype(float)
        return values.where(~negative, -values) / np.where(text.str.contains("%"), 100, 1)


def conventions(decimal: str | None, thousands: str | None) -> list[Marks]:
    """The ways to write numbers that the options leave open."""
    if decimal not in (None, ".", ",") or thousands not in (None, ".", ",", " ", "'"):
        raise DataError("""decimal must be "." or ",", and thousands ".", ",", " " or "'".""")
    if decimal is not None and decimal == thousands:
        raise DataError("decimal and thousands must differ.")
    both = [Marks(".", f",'’{SPACES}"), Marks(",", f".'’{SPACES}")]
    return [
        marks for marks in both if decimal in (None, marks.decimal) and thousands != marks.decimal
    ]


def is_written_number(text: pd.Series) -> pd.Series:
    """Which values are numbers in either convention."""
    # Without the outer group, pandas 2 anchors only the first and the last alternative.
    either = "|".join(marks.pattern for marks in conventions(None, None))
    return text.str.fullmatch(f"(?:{either})", na=False)


def blank_missing(text: pd.Series, missing: Collection[str] | None, ids: bool = False) -> pd.Series:
    """Replace the marks of a missing value. Among `ids` or codes that are words, NA is one too."""
    if missing is not None:
        return text.mask(text.isin(["", *missing]))
    lower = text.str.lower()
    if not (absent := lower.isin(MISSING)).any():
        return text
    if (others := text[~absent].dropna()).empty:
        return text.mask(absent)
    if (ids and not others.str.fullmatch(r"\d+").all()) or (ids and _is_code(others)):
        return text.mask(lower.isin(ALWAYS_MISSING))
    return text.mask(
        absent & (text != "NA") if others.str.fullmatch("[A-Z]{2,5}").all() else absent
    )


def blank_numbers(column: pd.Series, missing: Collection[str] | None) -> pd.Series:
    """Replace the marks that are numbers, however the file spells them."""
    if not missing:
        return column
    marks = pd.to_numeric(pd.Series(list(missing), dtype=object), errors="coerce").dropna()
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:
        marks = marks.astype(np.float32)
    found = column.isin(marks if column.dtype.kind in "iuf" else list(missing))
    return column.mask(found) if found.any() else column


def without_numbers(missing: Collection[str] | None) -> list[str] | None:
    """The marks that apply to ids and times. Unit 99 is a unit, even if 99 marks missing values."""
    if missing is None:
        return None
    return [mark for mark in missing if not re.fullmatch(r"\d+(\.0*)?", mark)]


def _is_code(text: pd.Series) -> bool:
    """Whether numbers would lose what tells the values apart, as in 007 and 7, or 01.1 and 1.1."""
    padded = text.str.fullmatch(rf"(?:0\d[\dE.]*|\d{{{DIGITS + 1},}})")
    return bool(padded.any() and text.str.fullmatch(r"\d[\dE.]*").all())


def _convert(text: pd.Series, marks: Marks, readable: pd.Series) -> pd.Series:
    """The column as numbers. With stray text it stays text, which an estimator then names."""
    values = marks.read(text[readable])
    if len(values) == text.count():
        values = values.reindex(text.index)
        return values.astype(int) if ((values % 1 == 0) & (values.abs() < 2**53)).all() else values
    # Stray text that is a number in the other convention must not end up beside converted ones.
    if is_written_number(text[~readable]).any():
        return text
    unusual = pd.to_numeric(text[readable], errors="coerce") != values
    return text.mask(unusual.reindex(text.index, fill_value=False), values.astype(str))


def _settle(name: str, example: pd.Series, evidence: dict[Marks, list[str]], point: bool) -> Marks:
    """The convention for a column such as 1.234, given the other columns that show each."""
    plain = conventions(".", None)[0]
    facts = f"Column {name!r} holds {example.iloc[0]!r} in row {example.index[0]}"
    remedy = 'Give decimal="." or decimal=",".'
    if point and set(evidence) <= {plain} and (evidence or "." in example.iloc[0]):
        return plain
    if point or len(evidence) != 1:
        raise DataError(f"{facts}, which may have a decimal mark or group thousands. {remedy}")
    ((marks, columns),) = evidence.items()
    if len(columns) == 1:
        reading = f"{marks.decimal!r} is taken for the decimal mark, only because of {columns[0]!r}"
        warn(DataWarning(f"{facts}. {reading}. {remedy}"))
    return marks


def read_numbers(
    columns: dict[str, pd.Series],
    candidates: list[Marks],
    point: bool,
    with_points: Collection[str] = (),
) -> dict[str, pd.Series]:
    """Convert the columns that are mostly numbers.

    `point` is whether commas separate the file. `with_points` names its other columns, already
    read, in which the decimal mark can only be a point.
    """
    result, undecided = dict(columns), {}
    evidence = {conventions(".", None)[0]: list(with_points)} if with_points else {}
    for name, text in columns.items():
        if (present := text.dropna()).empty:
            result[name] = pd.Series(np.nan, text.index)
        elif present.str.lower().isin(["true", "false"]).all():
            result[name] = (present.str.lower() == "true").astype(float).reindex(text.index)
        elif not _is_code(present):
            found = {marks: text.str.fullmatch(marks.pattern, na=False) for marks in candidates}
            most = max(readable.sum() for readable in found.values())
            best = [marks for marks, readable in found.items() if readable.sum() == most]
            if most <= len(present) / 2:
                continue
            if len(best) > 1 and text[found[best[0]]].str.contains("[.,]").any():
                undecided[name] = found
                continue
            result[name] = _convert(text, best[0], found[best[0]])
            if len(best) == 1:
                # A value with both marks leaves no doubt, and counts twice.
                certain = present.str.contains(r"\.\d+,|,\d+\.").any()
                evidence.setdefault(best[0], []).extend([name] * (1 + certain))
    for name, found in undecided.items():
        text = columns[name]
        example = text[found[candidates[0]] & text.str.contains("[.,]", na=False)].head(1)
        marks = _settle(name, example, evidence, point)
        result[name] = _convert(text, marks, found[marks])
    return result


def _this_era(dates: pd.DatetimeIndex, form: str) -> pd.DatetimeIndex:
    """Read two-digit years as 1945 to 2044. Python's turn of the century, 1969, is in panels."""
    return (
        dates.where(dates.year < 2045, dates - pd.DateOffset(years=100)) if "%y" in form else dates
    )


def _parsed(values: pd.Index, formats: Iterable[str]) -> dict[str, pd.Index]:
    attempts = {form: pd.to_datetime(values, format=form, errors="coerce") for form in formats}
    return {
        form: _this_era(dates, form) for form, dates in attempts.items() if not dates.isna().any()
    }


def read_dates(column: pd.Series, date_format: str | None) -> pd.Series | None:
    """The column as dates, if it spells them in a way that `Panel` does not read itself."""
    values = pd.Index(column.dropna().unique())
    text = values.astype(str)
    if date_format is not None:
        try:
            if date_format == "excel":
                dates = pd.to_datetime(text.astype(float), unit="D", origin="1899-12-30")
            else:
                dates = pd.to_datetime(text.str.removesuffix(".0"), format=date_format)
        except (ValueError, re.error) as error:
            cause = str(error).split(". ")[0].splitlines()[0]
            raise DataError(f"date_format does not suit {column.name!r}: {cause}.") from None
        return column.map(pd.Series(_this_era(dates, date_format), values))
    quarters = text.str.replace(r"^([Qq][1-4])[ /-]?(\d{4})$", r"\2\1", regex=True)
    if (quarters != text).all():
        return column.map(pd.Series(quarters, values))
    if text.str.fullmatch(r"(?:-?\d*|\d+[.,]\d{1,3}|\d{4}-\d\d?(-\d\d.*)?)").all():
        return None
    readings = _parsed(text, DATE_FORMATS)
    if not readings:
        return None
    (form, dates), *others = readings.items()
    for other, rival in others:
        if (differ := dates != rival).any():
            raise DataError(
                f"The time column {column.name!r} holds {text[differ][0]!r}, which has more "
                f'than one reading. Give date_format="{form}" or date_format="{other}".'
            )
    return column.map(pd.Series(dates, values))
