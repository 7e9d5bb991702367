"""Read tables and their columns, with errors that name the column and the row."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.visible import as_seen, visible
from jaxpanel.errors import DataError, ModelError, listing, not_among

Locate = Callable[[int], str]
ALWAYS_MISSING = ("", ".", "#n/a")
MISSING = (
    *ALWAYS_MISSING,
    *("na", "n/a", "n.a.", "nan", "null", "-", "--", "..", "–", "—", "<na>", "#nv", "#null!"),
    *(":", "...", "…", "(na)"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
)
MOST_LABELS = 20
# A number with a statistical office's flag or a footnote's mark, as in 5.1 p, 5.1(e), 5.1* or <5.
_NUMBER = r"[-+−]?\d[\d.,]*"
_FLAGGED = rf"{_NUMBER} ?(?:[A-Za-z]{{1,3}}|[(\[]\w{{1,3}}[)\]]|[*†‡]+)|[<>~≤≥*] ?{_NUMBER}"
# The key in a frame's `attrs` that lets formulas spell a file's columns in any letter case.
ANY_CASE = "jaxpanel any case"
# The key for the columns whose numbers can be read in two ways, each with the reason.
DOUBTS = "jaxpanel doubts"
# The key that says that the rows were put together from several lines of a file.
UNNUMBERED = "jaxpanel unnumbered"


class UnknownColumn(DataError):
    """`name` is not among the table's columns."""

    name: object = None


def as_pandas(frame: Any) -> pd.DataFrame:
    """Convert a pandas, polars or pyarrow table."""
    if not isinstance(frame, pd.DataFrame):
        import narwhals

        try:
            frame = narwhals.from_native(frame, eager_only=True).to_pandas()
        except TypeError:
            raise DataError(
                f"Expected a pandas, polars or pyarrow table, not {type(frame).__name__}."
            ) from None
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise DataError(f"More than one column is named {listing(map(repr, repeated))}.")
    if len(frame) == 0:
        raise DataError("The table has no rows.")
    return frame


def check_keys(unit: object, time: object) -> None:
    """Refuse one column for both roles, and several for the time."""
    if isinstance(time, list):
        raise DataError(
            f"time takes one column, not {time}. Make one from them, such as 4 * year + quarter."
        )
    if time is not None and time in (unit if isinstance(unit, list) else [unit]):
        raise DataError(f"unit and time must be different columns; both are {time!r}.")


def folded(name: object) -> str:
    """A name without its letter case and stray spaces."""
    return unicodedata.normalize("NFKC", visible(str(name))).casefold()


def spellings(name: object) -> list[str]:
    """What a file's column may be called: its `folded` name, and a code in brackets at its end."""
    code = re.fullmatch(r".+ \[([^\[\]]+)\]", whole := folded(name))
    return [whole, code[1]] if code else [whole]


def check_doubts(frame: pd.DataFrame, names: Iterable[object]) -> None:
    """Refuse a column that is still text because its numbers can be read in two ways."""
    wanted = set(map(folded, names))
    for name, reason in frame.attrs.get(DOUBTS, {}).items():
        if wanted & set(spellings(name)) and name in frame.columns and not is_number(frame[name]):
            raise DataError(reason)


def unknown_name(name: object, names: Iterable[object], kind: str = "column") -> str:
    """A message for a name that is not among `names`."""
    return not_among(name, names, kind, folded)


def unknown_column(name: object, names: Iterable[object]) -> UnknownColumn:
    """The error for a column that is not among `names`."""
    error = UnknownColumn(unknown_name(name, names))
    error.name = name
    return error


def among_regressors(option: str, wanted: Sequence[str], regressors: Sequence[str]) -> list[str]:
    """The regressors that an option names, in the formula's order."""
    wanted = [name if name in regressors else str(name).replace("`", "") for name in wanted]
    for name in wanted:
        if name not in regressors:
            raise ModelError(f"{option}: {unknown_name(name, regressors, 'regressor')}")
    return [name for name in regressors if name in wanted]


def get_column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """The column, or an error that suggests the nearest name."""
    if name not in frame.columns:
        raise unknown_column(name, frame.columns)
    return frame[name]


def is_number(column: pd.Series) -> bool:
    """Whether the column's type is a real number or a boolean."""
    return column.dtype.kind in "iufb"


def is_category(column: pd.Series) -> bool:
    """Whether the column is declared categorical, or is text that mostly is not numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if is_number(column) or column.dtype.kind in "mMc":
        return False
    text = as_seen(pd.Series(column.dropna().unique()).astype(str))
    text = text[~text.str.lower().isin([*MISSING, "?"])]
    words = pd.to_numeric(text.str.replace(",", "."), errors="coerce").isna()
    # Many values such as 5% or 1,000.5 are amounts, and a few may be labels.
    amounts = words & text.str.fullmatch(
        r"[-+(]?[$€£¥]?\d{1,3}([,.' ]?\d{3})*([.,]\d+)? ?[$€£¥%]?\)?"
    )
    flagged, numbers = words & text.str.fullmatch(_FLAGGED), (~words).sum()
    words &= ~(amounts & (amounts.sum() > MOST_LABELS))
    # So are values such as 7 p, if they are many or stand beside plain numbers.
    among = words.sum() - (flagged.sum() if numbers or flagged.sum() > MOST_LABELS else 0)
    return bool(2 * among > len(text) or (len(text) == 0 and column.notna().any()))


def check_finite(values: np.ndarray, name: object, locate: Locate) -> np.ndarray:
    """Refuse infinities. NaN means missing."""
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"{name!r} is infinite in {locate(int(infinite.argmax()))} ({infinite.sum()} in all). "
            "Look for a division by zero or the log of zero; correct it, or set it to missing."
        )
    return values


def as_numbers(column: pd.Series, locate: Locate, ignored: np.ndarray | None = None) -> np.ndarray:
    """The column as floats, with NaN where it is missing, or is unusable in an `ignored` row."""
    if not is_number(column):
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        text = (numbers.isna() & column.notna()).to_numpy()
        if ignored is not None:
            text = text & ~ignored
        if text.any() or not is_number(numbers):
            row = int(text.argmax())
            remedy = "Correct it or set it to missing, as missing= does for a file"
            if column.dtype.kind == "M":
                remedy = f"Take a number from the dates, such as I({column.name}.dt.year)"
            if re.fullmatch(_FLAGGED, visible(str(column.iloc[row]))):
                remedy = "If that is a number with a flag, remove the flags from the column"
            raise DataError(
                f"Column {column.name!r} must be numeric, but holds {column.iloc[row]!r} in "
                f"{locate(row)}. {remedy}; in a formula, mark categories as C({column.name})."
            )
        column = numbers
    values = column.to_numpy(float, na_value=np.nan)
    if ignored is not None:
        values = np.where(ignored & np.isinf(values), np.nan, values)
    return check_finite(values, column.name, locate)


def _ascends(column: pd.Series) -> bool:
    """Whether the values are numbers, or text of digits alone, and each is above the last."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        numbers = column.to_numpy()
    elif isinstance(column.dtype, pd.StringDtype) and not column.hasnans:
        if not column.str.fullmatch("[0-9]{1,15}").all():
            return False
        numbers = column.astype("int64[pyarrow]").to_numpy()
    else:
        return False
    return bool((numbers[1:] > numbers[:-1]).all())


def _as_floats(values: Any) -> np.ndarray:
    return np.asarray(pd.to_numeric(np.asarray(values, object), errors="coerce"), float)


def identifiers(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Number the distinct values in sorted order, with -1 for missing or blank ones.

    Text ids that are all numbers sort as numbers, so that a bootstrap does not depend on the type.
    Ids that differ only in invisible characters are one id.
    """
    if _ascends(column):
        return np.arange(len(column)), pd.Index(column, name=column.name, copy=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    codes, unique = pd.factorize(column, sort=True)
    if not is_number(column):
        seen = as_seen(pd.Series(unique))
        if not seen.is_unique:
            merged, unique = pd.factorize(seen, sort=True)
            codes, seen = np.append(merged, -1)[codes], pd.Series(unique)
        blank = (seen == "").to_numpy(bool)
        codes = np.where(np.append(blank, True)[codes], -1, codes)
        # The last in sorted order settles most ids that are not numbers, and saves parsing all.
        likely = np.isfinite(_as_floats(unique[-1:])).all()
        if likely and np.isfinite(numbers := _as_floats(unique)).all():
            order = np.argsort(numbers, kind="stable")
            codes, unique = np.append(np.argsort(order), -1)[codes], unique[order]
    return codes, pd.Index(unique, name=column.name)


def as_levels(column: pd.Series) -> pd.Series:
    """The column as numbers or as visible text, which is what dates become."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if not is_number(column) and not isinstance(column.dtype, pd.StringDtype):
        column = column.astype(object).map(str, na_action="ignore")
    return as_seen(column)


def as_array(column: pd.Series) -> np.ndarray:
    """The `as_levels` that are present, in an array that processes can exchange.

    As in pandas, whole numbers become floats beside a missing value.
    """
    levels = as_levels(column)
    if not is_number(levels):
        return np.asarray(levels.dropna(), str)
    return np.asarray(levels.dropna(), float if levels.hasnans else None)
