"""Tables and pytrees as strict JSON, and back. Reading never runs anything that the file names."""

import math
from typing import Any

import numpy as np
import pandas as pd

_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}
_DTYPES = ("float64", "int64", "bool")


def _index(index: pd.Index) -> dict[str, Any]:
    return {"names": encode(list(index.names)), "values": encode(index.tolist())}


def _read_index(stored: dict[str, Any]) -> pd.Index:
    names, values = decode(stored["names"]), decode(stored["values"])
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(values, names=names)
    return pd.Index(values, name=names[0], tupleize_cols=False)


def encode(value: Any) -> Any:
    """Plain JSON. An object with one key holds each thing that JSON lacks. The rest become text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value))}
    if isinstance(value, dict):
        return {"dict": [encode(list(pair)) for pair in value.items()]}
    if isinstance(value, pd.DataFrame):
        columns = [column for _, column in value.items()]
        return {
            "table": {
                "index": _index(value.index),
                "columns": _index(value.columns),
                "dtypes": [str(c.dtype) if str(c.dtype) in _DTYPES else None for c in columns],
                "data": [encode(column.tolist()) for column in columns],
            }
        }
    return str(value)


def _read_table(stored: dict[str, Any]) -> pd.DataFrame:
    columns = {
        at: pd.Series(decode(data), dtype=dtype if dtype in _DTYPES else None)
        for at, (data, dtype) in enumerate(zip(stored["data"], stored["dtypes"], strict=True))
    }
    index = _read_index(stored["index"])
    table = pd.DataFrame(columns, range(len(index))).set_axis(index)
    return table.set_axis(_read_index(stored["columns"]), axis=1)


def decode(stored: Any) -> Any:
    """Undo `encode`. Arrays come back as lists."""
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    readers: dict[str, Any] = {
        "float": _NOT_FINITE.__getitem__,
        "tuple": lambda items: tuple(decode(items)),
        "dict": lambda pairs: dict(decode(pairs)),
        "table": _read_table,
    }
    return readers[kind](content)
