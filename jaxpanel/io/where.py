"""Keep the rows of a file that have given values in given columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.columns import folded, get_column, is_number
from jaxpanel.data.composite import as_words
from jaxpanel.data.timeline import period_name
from jaxpanel.data.value_labels import texts_of
from jaxpanel.data.visible import visible
from jaxpanel.errors import DataError, DataWarning, Use, listing, warn
from jaxpanel.io.twins import loosely
from jaxpanel.options import as_list

# In `where`, this stands for every value that is not missing, unless the column holds it.
ANY = "*"


def check_where(where: object) -> dict[str, list[Any]]:
    """The option as a list of values for each column."""
    if where is None:
        return {}
    if not isinstance(where, Mapping):
        raise DataError(
            f'where takes columns and their values, such as {{"indfmt": "INDL"}}, not {where!r}. '
            "For a condition, give the estimator subset=."
        )
    lists = {name: [None] if given is None else as_list(given) for name, given in where.items()}
    for name, values in lists.items():
        if not values:
            raise DataError(f"where has no value for {name!r}, so it would keep no row.")
    return lists


def _matches(column: pd.Series, words: pd.Series, value: object) -> np.ndarray:
    """A number matches however it is spelled. Text matches in another case only if it must."""
    if (pd.api.types.is_scalar(value) and pd.isna(value)) or value == "":
        return words.isna().to_numpy()
    text = visible(period_name(value))
    if text == ANY and not (words == ANY).any():
        return words.notna().to_numpy()
    if is_number(column) or isinstance(value, int | float | np.number):
        number = pd.to_numeric({"true": 1, "false": 0}.get(text.lower(), text), errors="coerce")
        if isinstance(value, int | np.integer | str) and abs(number) >= 2**53:
            # As floats, two such ids could be the same.
            return ((words == text) | (column == number)).to_numpy(bool, na_value=False)
        return (pd.to_numeric(words, errors="coerce") == number).to_numpy()
    known = {period_name(word): word for word in words.dropna().unique()}
    same = (
        [known[text]] if text in known else [known[k] for k in known if folded(k) == folded(text)]
    )
    return words.isin(same).to_numpy()


def _warn_of_near_misses(name: str, kept: pd.Series, left: pd.Series) -> None:
    kept, left = (pd.Series(each.dropna().unique(), dtype="string") for each in (kept, left))
    if (near := left[loosely(left).isin(loosely(kept))]).size:
        text = f"where leaves out the rows with {near.iloc[0]!r} in {name!r}, which is much like"
        warn(
            DataWarning(f"{text} a value that it keeps. To keep both, list both.", use=Use.IF_MEANT)
        )


def keep_rows(frame: pd.DataFrame, where: Mapping[str, list[Any]]) -> pd.DataFrame:
    """The rows that have one of the values, or of their labels, in each column."""
    kept = np.ones(len(frame), bool)
    for name, values in where.items():
        column = get_column(frame, name)
        words = as_words(column.astype(int) if column.dtype == bool else column)
        codes = {folded(text): code for code, text in texts_of(column).items()}
        found = [_matches(column, words, codes.get(folded(value), value)) for value in values]
        for value, rows in zip(values, found, strict=True):
            if not rows.any():
                known = listing(codes or map(period_name, words.dropna().unique()), 12)
                raise DataError(
                    f"where: no row has {value!r} in {name!r}, which holds {known or 'nothing'}."
                )
        kept &= (rows := np.any(found, axis=0))
        _warn_of_near_misses(name, words[rows], words[~rows])
    if not kept.any():
        raise DataError(f"where: no row has all of {dict(where)}.")
    return frame if kept.all() else frame[kept]
