r"""Several keys in one column, under a name such as freq,item,geo\time."""

import re
from collections.abc import Sequence

import pandas as pd

from jaxpanel.data.columns import folded
from jaxpanel.io.values import is_written_number

# What follows the backslash names the other columns, and is not a key.
_PACKED = re.compile(r"(\w+(?:,\w+)*)\\\w+|(\w+(?:,\w+)+)")


def packed_names(name: str) -> list[str]:
    """The keys that a column's name lists, if any."""
    match = _PACKED.fullmatch(name.strip())
    return (match[1] or match[2]).split(",") if match else []


def unpack_keys(frame: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
    """Give each key its own column of text, unless the packed column itself is `wanted`."""
    at = next((at for at, name in enumerate(frame.columns) if "\\" in name), 0)
    column, names = frame.iloc[:, at], packed_names(frame.columns[at])
    if not names or folded(column.name) in map(folded, wanted) or set(names) & set(frame.columns):
        return frame
    if (column.str.count(",") != len(names) - 1).any():
        return frame
    # Names such as city,state and profit\loss may be those of ordinary columns.
    asked = set(map(folded, names)) & set(map(folded, wanted))
    plain = wanted and not (names[1:] and "\\" in str(column.name))
    if not asked and (plain or is_written_number(column).any()):
        return frame
    keys = column.str.split(",", expand=True).set_axis(names, axis=1)
    return pd.concat([frame.iloc[:, :at], keys, frame.iloc[:, at + 1 :]], axis=1)
