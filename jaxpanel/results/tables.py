"""A fit's further tables."""

from collections.abc import Callable, Iterator, Mapping

import pandas as pd

Table = Callable[[], pd.DataFrame]
# The tables that have a row for each unit. They are data, so a saved fit leaves them out.
BY_UNIT = ("scores",)


class Tables(Mapping[str, pd.DataFrame]):
    """Tables by name. Each is computed when it is read."""

    def __init__(self, tables: dict[str, Table]) -> None:
        self._tables = tables

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self._tables[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return f"Tables({', '.join(self)})"
