"""Turn columns of text into numbers and dates. What can be read in two ways is refused."""

import re
from collections.abc import Collection, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.errors import DataError

ALWAYS_MISSING = ("", ".", "#n/a")
MISSING = (
    *ALWAYS_MISSING,
    *("na", "n/a", "n.a.", "nan", "null", "-", "--", "..", "–", "—", "<na>", "#nv", "#null!"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
)
SPACES = " \u00a0\u202f\u2009"
# The most digits that a float64 always keeps.
DIGITS = 15
_DAYS = [
    *(mark.join(order) for mark in "/.-" for order in (["%d", "%m", "%Y"], ["%m", "%d", "%Y"])),
    *("%Y/%m/%d", "%Y.%m.%d", "%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%d. %B %Y"),
    *("%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"),
]
_CLOCKS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]
_MONTHS = ["%b %Y", "%B %Y", "%b-%Y", "%m/%Y", "%m-%Y", "%Y/%m", "%b-%y"]
_SHORT = [day.replace("%Y", "%y") for day in _DAYS if day.endswith("%Y")]
DATE_FORMATS = [*(day + clock for day, clock in product(_DAYS + _SHORT, _CLOCKS)), *_MONTHS]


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
        negative = text.str.contains(r"^[$€£¥ ]*[-−(]|-$")
        bare = text.str.replace(f"[{self.groups}{SPACES}$€£¥%()−]", "", regex=True).str.strip("+-")
        values = bare.str.replace(self.decimal, ".", regex=False).astype(float)
        return values.where(~negative, -values) / np.where(text.str.endswith("%"), 100, 1)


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


def blank_missing(text: pd.Series, missing: Collection[str] | None) -> pd.Series:
    """Replace the marks of a missing value. Among two-letter codes, NA is a code."""
    if missing is not None:
        return text.mask(text.isin(["", *missing]))
    absent = text.str.lower().isin(MISSING)
    if absent.any() and not absent.all() and text[~absent].dropna().str.fullmatch("[A-Z]{2}").all():
        absent &= text != "NA"
    return text.mask(absent)


def _is_code(text: pd.Series) -> bool:
    """Whether numbers would lose what tells the values apart, as in 007 and 7."""
    return bool(text.str.fullmatch(rf"0\d+|\d{{{DIGITS + 1},}}").any() and text.str.isdigit().all())


def _convert(text: pd.Series, marks: Marks, readable: pd.Series) -> pd.Series:
    """The column as numbers. With stray text it stays text, which an estimator then names."""
    values = marks.read(text[readable])
    if len(values) < text.count():
        unusual = pd.to_numeric(text[readable], errors="coerce") != values
        return text.mask(unusual.reindex(text.index, fill_value=False), values.astype(str))
    values = values.reindex(text.index)
    return values.astype(int) if ((values % 1 == 0) & (values.abs() < 2**53)).all() else values


def read_numbers(
    columns: dict[str, pd.Series], candidates: list[Marks], point: bool
) -> dict[str, pd.Series]:
    """Convert the columns that are mostly numbers.

    A column such as 1.234 follows the others. If they do not say and `point`, it has a decimal.
    """
    result, undecided, evidence = dict(columns), {}, set()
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
            evidence |= set(best) if len(best) == 1 else set()
    for name, found in undecided.items():
        text = columns[name]
        example = text[found[candidates[0]] & text.str.contains("[.,]", na=False)].head(1)
        if len(evidence) != 1 and not (point and "." in example.iloc[0]):
            raise DataError(
                f"Column {name!r} holds {example.iloc[0]!r} in row {example.index[0]}, which may "
                'have a decimal mark or a thousands separator. Give decimal="." or decimal=",".'
            )
        marks = next(iter(evidence)) if len(evidence) == 1 else candidates[0]
        result[name] = _convert(text, marks, found[marks])
    return result


def _parsed(values: pd.Index, formats: Iterable[str]) -> dict[str, pd.Index]:
    attempts = {form: pd.to_datetime(values, format=form, errors="coerce") for form in formats}
    return {form: dates for form, dates in attempts.items() if not dates.isna().any()}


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
        except ValueError as error:
            cause = str(error).split(". ")[0].splitlines()[0]
            raise DataError(f"date_format does not suit {column.name!r}: {cause}.") from None
        return column.map(pd.Series(dates, values))
    quarters = text.str.replace(r"^([Qq][1-4])[ /-]?(\d{4})$", r"\2\1", regex=True)
    if (quarters != text).all():
        return column.map(pd.Series(quarters, values))
    if text.str.fullmatch(r"[-\d,.]{0,7}|\d{4}-\d\d-\d\d.*").all():
        return None
    readings = _parsed(text, DATE_FORMATS)
    if not readings:
        return None
    (form, dates), *others = readings.items()
    for other, rival in others:
        if (differ := dates != rival).any():
            raise DataError(
                f"The time column {column.name!r} holds {text[differ][0]!r}, which may have the "
                f'day or the month first. Give date_format="{form}" or date_format="{other}".'
            )
    return column.map(pd.Series(dates, values))
