"""The group of each unit."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.blocks import Blocks
from jaxpanel.data.options import one_name
from jaxpanel.data.tables import as_table, read_columns
from jaxpanel.data.value_labels import named_levels
from jaxpanel.data.visible import look_alike
from jaxpanel.data.wide import Wide
from jaxpanel.errors import DataError


class Groups(NamedTuple):
    """The labels in order, or None if all units are one group; and the number of each unit used.

    `codes` are the column's own values, which differ from the labels if it has value labels.
    """

    labels: pd.Index | None
    numbers: np.ndarray
    codes: tuple[Any, ...] | None = None

    @property
    def n_groups(self) -> int:
        """How many there are."""
        return 1 if self.labels is None else len(self.labels)

    def place(self, number: int | np.integer) -> str:
        """Words that say which group a message is about."""
        return "" if self.labels is None else f" where {self.labels.name} is {self.labels[number]}"

    def beside(self, wide: Wide) -> Blocks[tuple[np.ndarray, np.ndarray]]:
        """Each block of rows, with its units' groups."""
        return wide.rows.map(lambda *pair: pair, wide.usage.by_block(self.numbers))


def _given(data: Any, groups: Any) -> pd.Series:
    """The values as the user has them, with their order of categories and their value labels."""
    if np.ndim(groups):
        return pd.Series(groups)
    table = as_table(data, [groups])
    return table.given(look_alike(groups, table.shapes))


def read_groups(data: Any, groups: Any, unit_weights: Any, wide: Wide) -> Groups:
    """From a column's name, a Series, or one label for each row. `wide` holds the same data."""
    if groups is None:
        return Groups(None, np.zeros(len(wide.usage.ids), np.int32))
    groups = one_name(groups)
    try:
        # Groups obey the rules of clusters.
        _, codes, values, _ = read_columns(data, [], groups, unit_weights, lambda _: []).roster
    except DataError as error:
        text = re.sub(r"^cluster must", "groups must", str(error))
        text = text.replace("for cluster", "for groups")
        error.args = (re.sub(r"(?<!\w)cluster(?!\w)", "group", text),)
        raise
    assert codes is not None
    assert values is not None
    names = named_levels(values, _given(data, groups))
    title = groups if np.ndim(groups) == 0 else getattr(groups, "name", None) or "group"
    numbers = names.index.get_indexer(values)[codes[wide.usage.kept()]]
    return Groups(pd.Index(names.tolist(), name=title), numbers, tuple(names.index))
