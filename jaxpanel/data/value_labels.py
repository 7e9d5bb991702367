"""The labels of a column's codes, as Stata and SPSS have them.

They travel in a frame's `attrs`, so that they outlast a user's filter on `Panel.frame`, and
pandas' writing of Parquet. pandas copies `attrs` at each step, which costs nothing for text. So
each column's labels are kept as JSON.
"""

import json
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.columns import Locate, as_levels, folded, is_number
from jaxpanel.errors import DataError, listing

# The key in `attrs`. Its value has the labels of each `folded` column.
VALUE_LABELS = "jaxpanel value labels"


class Label(NamedTuple):
    """The text that is shown for a code. A `doubtful` code may stand for a missing value."""

    code: float
    text: str
    doubtful: bool = False


def _decoded(stored: str) -> list[Label]:
    return [Label(*each) for each in json.loads(stored)]


def store_labels(frame: pd.DataFrame, labels: Mapping[str, Iterable[Label]]) -> None:
    """Let the table carry these columns' labels, beside those that it has."""
    stored = {folded(name): json.dumps(list(own)) for name, own in labels.items() if own}
    if stored:
        frame.attrs[VALUE_LABELS] = frame.attrs.get(VALUE_LABELS, {}) | stored


def labels_of(column: pd.Series) -> list[Label]:
    """Those of a table's column, which has none unless it holds numbers."""
    stored = column.attrs.get(VALUE_LABELS, {}).get(folded(column.name))
    return _decoded(stored) if stored and is_number(column) else []


def texts_of(column: pd.Series) -> dict[float, str]:
    """The text of each labelled code."""
    return {label.code: label.text for label in labels_of(column)}


def joined_labels(sources: Iterable[Iterable[Label]]) -> list[Label]:
    """The labels of a column that is stacked from several.

    A code that means different things in them gets all its texts, and so matches none.
    """
    by_code: dict[float, list[Label]] = {}
    for source in sources:
        for label in source:
            by_code.setdefault(label.code, []).append(label)
    joined = []
    for code, own in by_code.items():
        texts = {folded(label.text): label.text for label in own}
        doubtful = any(label.doubtful for label in own)
        joined.append(Label(code, " / ".join(texts.values()), doubtful))
    return joined


def labels_in_files(attrs: Iterable[Mapping[str, Mapping[str, str]]]) -> dict[str, list[Label]]:
    """Each column's labels, from the `attrs` of the tables that together make up the data."""
    stored: dict[str, set[str]] = {}
    for each in attrs:
        for name, own in each.get(VALUE_LABELS, {}).items():
            stored.setdefault(name, set()).add(own)
    return {name: joined_labels(map(_decoded, sorted(own))) for name, own in stored.items()}


def without_doubts(
    column: pd.Series, locate: Locate, ignored: np.ndarray | None = None
) -> pd.Series:
    """For a column that is taken as a number: refuse doubtful codes, or blank the `ignored`."""
    doubts = {label.code: label.text for label in labels_of(column) if label.doubtful}
    if not doubts:
        return column
    rows = column.isin(list(doubts)).to_numpy()
    used = rows if ignored is None else rows & ~ignored
    if not used.any():
        return column.mask(rows)
    facts = listing(f"{code} is labelled {text!r}" for code, text in doubts.items())
    raise DataError(
        f"{column.name!r} holds a code that may stand for a missing value, first in "
        f"{locate(int(used.argmax()))}: {facts}. If so, read the file with "
        f'missing={json.dumps(list(doubts.values()), ensure_ascii=False)}. With missing="", every '
        f"code in the file is a number. For a dummy for each code, write C({column.name})."
    )


def named_levels(levels: pd.Index, column: pd.Series) -> pd.Series:
    """The name to show for each of a column's `levels`, which are its index, in their own order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = pd.Index(as_levels(column.cat.categories.to_series())).unique()
        places = declared.get_indexer(as_levels(levels.to_series()))
        levels = levels[np.argsort(places, kind="stable")]
    else:
        levels = levels.sort_values()
    texts = texts_of(column)
    names = pd.Series([texts.get(level, level) for level in levels], levels, name=column.name)
    # Two codes with one label must still be told apart.
    return names if names.is_unique else levels.to_series(name=column.name)
