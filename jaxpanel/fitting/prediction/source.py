"""Data that can be read again after a fit, as they were then."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import pandas as pd

from jaxpanel.data.columns import folded
from jaxpanel.data.grid import CrossSection, Grid
from jaxpanel.data.panel import Panel
from jaxpanel.errors import FileError
from jaxpanel.io.on_disk import ParquetData, scan_of


def _stamps(data: ParquetData) -> list[tuple[int, int]] | None:
    try:
        found = [file.path.stat() for file in scan_of(data).files if file.content is None]
    except OSError:
        return None
    return [(each.st_size, each.st_mtime_ns) for each in found]


def _copied(table: Any, formula: str) -> pd.DataFrame:
    """The columns that the formula may name."""
    text = folded(formula)
    if isinstance(table, pd.DataFrame):
        return table.loc[:, [folded(name) in text for name in table.columns]].copy()
    import narwhals

    other = narwhals.from_native(table, eager_only=True)
    return other.select([name for name in other.columns if folded(name) in text]).to_pandas().copy()


class Source:
    """A panel, a table or files, and the formula that reads them."""

    def __init__(self, data: Any, formula: str) -> None:
        self.data, self.formula = data, formula
        self._stamps = _stamps(data) if isinstance(data, ParquetData) else None

    @classmethod
    def kept(cls, data: Any, formula: str) -> "Source":
        """A panel never changes, a table's columns are copied, and files are checked when read."""
        is_table = not isinstance(data, Panel | ParquetData)
        return cls(_copied(data, formula) if is_table else data, formula)

    def grids(self) -> Iterator[Grid]:
        """One pass: the whole of a table, or each block of the files."""
        if not isinstance(self.data, ParquetData):
            yield Grid(self.data) if isinstance(self.data, Panel) else CrossSection(self.data)
            return
        from jaxpanel.io.stream import FileStream  # Its readers are slow to import.

        if _stamps(self.data) != self._stamps:
            raise FileError("The files have changed or gone since the fit. Fit the model again.")
        with closing(FileStream(scan_of(self.data), [self.formula], only_named=True)) as stream:
            yield from stream.grids()
