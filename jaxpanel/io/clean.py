"""Read the columns that hold nothing but plain numbers with Arrow.

A column is clean if `values.py` would find no choice to make in it. Both round correctly, so they
give the same numbers. Every other column is left to `values.py`, which gives all the messages.
"""

from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxpanel.data.columns import MISSING
from jaxpanel.io.values import DIGITS, conventions

# A column's first cells often settle a question, and save a pass over the rest.
FIRST_CELLS = 100
_USUAL_MARKS = (*MISSING, *map(str.upper, MISSING), "NaN")


class Clean(NamedTuple):
    """A column's numbers, and whether they prove that the decimal mark is a point."""

    numbers: pd.Series
    shows_point: bool


def _any(flags: pa.ChunkedArray) -> bool:
    return bool(pc.any(flags).as_py())


def _floats(text: pa.ChunkedArray) -> np.ndarray | None:
    """The numbers, with NaN for nulls; or None if a cell is anything else, such as inf."""
    try:
        numbers = text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return None if _any(pc.invert(pc.is_finite(numbers))) else numbers.to_numpy()


def _without(text: pa.ChunkedArray, marks: pa.Array) -> pa.ChunkedArray:
    absent = pc.is_in(text, marks)
    return pc.if_else(absent, None, text) if _any(absent) else text


def _may_be_codes(text: pa.ChunkedArray, numbers: np.ndarray) -> bool:
    """Whether no number is negative, and one has a leading zero or more digits than a float."""
    if (numbers < 0).any():
        return False
    # In the order of text, a colon follows the digit 9.
    padded = pc.and_(pc.greater_equal(text, "00"), pc.less(text, "0:"))
    return _any(padded) or bool((numbers >= 10.0**DIGITS).any())


def _rules_out_comma(text: pa.ChunkedArray) -> bool:
    """Whether some cell is no number if points group thousands, as 0.5 is and 1.500 is not."""
    pattern = f"^{conventions(',', None)[0].pattern}$"
    parts = (text[:FIRST_CELLS], text)
    return any(_any(pc.invert(pc.match_substring_regex(part, pattern))) for part in parts)


def _read(column: pd.Series, missing: Collection[str] | None) -> Clean | None:
    text = pa.table({"cells": column})["cells"]
    # Cells are compared without the spaces around them, so a mark with such spaces matches none.
    given = _USUAL_MARKS if missing is None else [m for m in missing if m == m.strip()]
    marks = pa.array(["", *given], text.type)
    if _floats(_without(text[:FIRST_CELLS], marks)) is None:
        return None
    text = _without(text, marks)
    if text.null_count == len(text) or (numbers := _floats(text)) is None:
        return None
    has_point = any(_any(pc.match_substring(part, ".")) for part in (text[:FIRST_CELLS], text))
    if _may_be_codes(text, numbers) or (has_point and not _rules_out_comma(text)):
        return None
    whole = ((numbers == np.rint(numbers)) & (np.abs(numbers) < 2**53)).all()
    return Clean(pd.Series(numbers.astype(int if whole else float), column.index), has_point)


def read_clean(
    columns: Mapping[str, pd.Series], missing: Mapping[str, Collection[str] | None]
) -> dict[str, Clean]:
    """The clean ones among columns of text, each with its own marks of a `missing` value."""
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        found = pool.map(_read, columns.values(), [missing[name] for name in columns])
    return {name: each for name, each in zip(columns, found, strict=True) if each is not None}
