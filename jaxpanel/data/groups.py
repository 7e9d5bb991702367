"""The group of each unit."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.blocks import Blocks
from jaxpanel.data.tables import read_columns
from jaxpanel.data.wide import Wide
from jaxpanel.errors import DataError


class Groups(NamedTuple):
    """The sorted labels, or None if all units are one group; and the number of each unit used."""

    labels: pd.Index | None
    numbers: np.ndarray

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


def read_groups(data: Any, groups: Any, unit_weights: Any, wide: Wide) -> Groups:
    """From a column's name, or one label for each row of a table. `wide` holds the same data."""
    if groups is None:
        return Groups(None, np.zeros(len(wide.usage.ids), np.int32))
    name: Hashable = groups if np.ndim(groups) == 0 else "group"
    try:
        # Groups obey the rules of clusters.
        _, codes, labels, _ = read_columns(data, [], groups, unit_weights, lambda _: []).roster
    except DataError as error:
        error.args = (
            str(error).replace("cluster must", "groups must").replace("cluster", "group"),
        )
        raise
    assert codes is not None
    assert labels is not None
    ordered = labels.sort_values().rename(name)
    return Groups(ordered, ordered.get_indexer(labels)[codes[wide.usage.kept()]])
