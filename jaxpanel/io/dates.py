"""Turn a column of text into dates. What can be read in two ways is refused."""

import re
from collections.abc import Iterable
from itertools import product

import pandas as pd

from jaxpanel.errors import DataError

_DAYS = [
    *(mark.join(order) for mark in "/.-" for order in (["%d", "%m", "%Y"], ["%m", "%d", "%Y"])),
    *("%Y/%m/%d", "%Y.%m.%d", "%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%d. %B %Y"),
    *("%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"),
]
_CLOCKS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]
_MONTHS = ["%b %Y", "%B %Y", "%b-%Y", "%m/%Y", "%m-%Y", "%m.%Y", "%Y/%m", "%b-%y"]
_SHORT = [day.replace("%Y", "%y") for day in _DAYS]
DATE_FORMATS = [*(day + clock for day, clock in product(_DAYS + _SHORT, _CLOCKS)), *_MONTHS]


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
