"""Text as a person sees it, so that an invisible character does not split a unit or a category."""

import re
import unicodedata
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

# Control characters other than white space, the soft hyphen, zero-width spaces and joiners, marks
# of the writing direction, and the byte order mark.
_NO_WIDTH = re.compile(
    r"[\x00-\x08\x0e-\x1b\x7f\xad\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]"
)
# Anything but printable ASCII with single spaces between its words.
_UNUSUAL = "[^ -~]|^ | $|  "


def visible(text: str) -> str:
    """The text with plain, single spaces between its words, and one encoding for each accent."""
    return unicodedata.normalize("NFC", " ".join(_NO_WIDTH.sub("", text).split()))


def _all_plain(values: pd.Series) -> bool:
    """Whether `visible` changes nothing. One joined text is much faster than a million short."""
    in_arrow = getattr(values.dtype, "storage", None) == "pyarrow"
    if in_arrow and not values.str.contains(_UNUSUAL).any():
        return True
    joined = "|".join(["", *(value for value in values.tolist() if isinstance(value, str)), ""])
    spaced = any(pair in joined for pair in ("  ", " |", "| "))
    return not spaced and joined.isprintable() and unicodedata.is_normalized("NFC", joined)


def as_seen(column: pd.Series) -> pd.Series:
    """The column with `visible` text. Categories that look the same become one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = as_seen(column.cat.categories.to_series())
        if levels.tolist() == column.cat.categories.tolist():
            return column
        codes, merged = pd.factorize(levels)
        values = pd.Categorical.from_codes(
            np.append(codes, -1)[column.cat.codes], merged, column.cat.ordered
        )
        return pd.Series(values, column.index, name=column.name)
    if not pd.api.types.is_string_dtype(column.dtype):
        return column
    distinct = pd.Series(column.dropna().unique(), dtype=column.dtype)
    if _all_plain(distinct):
        return column
    seen = {each: visible(each) if isinstance(each, str) else each for each in distinct.tolist()}
    return column.map(seen).astype(column.dtype)


def look_alike(name: Hashable, names: Collection[Hashable]) -> Hashable:
    """The one among `names` that looks like `name`; or else `name` itself."""
    if not isinstance(name, str) or name in names:
        return name
    same = [each for each in names if isinstance(each, str) and visible(each) == visible(name)]
    return same[0] if len(same) == 1 else name
