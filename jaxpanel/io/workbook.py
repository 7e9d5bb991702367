"""The header and the cells of a workbook's table."""

import io
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxpanel.errors import DataError, listing
from jaxpanel.io import text
from jaxpanel.io.footers import TAIL_ROWS, footer_length


def cell_text(cell: object) -> str:
    """A cell as a spreadsheet would show it, with all its digits."""
    if isinstance(cell, float):
        return "" if cell != cell else repr(cell).removesuffix(".0")
    return str(cell).removesuffix(" 00:00:00")


def _as_rows(cells: pd.DataFrame) -> list[list[str]]:
    return cells.map(cell_text).values.tolist()


def _fill_merged(cells: pd.DataFrame, sheet: Any, header: int) -> pd.DataFrame:
    """A value that is merged over several rows below the header belongs to each of them."""
    values = cells.to_numpy(object, copy=True)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if header < top < len(values) and left < values.shape[1]:
            values[top : bottom + 1, left] = values[top, left]
    return pd.DataFrame(values, dtype=object)


def read_sheet(
    content: bytes, wanted: Sequence[str], sheet: str | None
) -> tuple[list[str], pd.DataFrame]:
    """The header and the cells, by row number, of the one sheet that has the wanted names."""
    with pd.ExcelFile(io.BytesIO(content), engine="calamine") as book:
        names = [name for name in book.sheet_names if sheet in (None, name)]
        if not names:
            raise DataError(f"There is no sheet {sheet!r}, only {listing(book.sheet_names)}.")
        sheets = {
            n: pd.read_excel(book, n, header=None, dtype=object, na_filter=False) for n in names
        }
        heads = {name: _as_rows(cells.head(text.HEAD_ROWS)) for name, cells in sheets.items()}
        found = {
            n: at for n, rows in heads.items() if (at := text.find_header(rows, wanted)) is not None
        }
        if not found:
            raise text.no_header(heads.values(), wanted)
        # A sheet of notes has one column.
        found = {n: at for n, at in found.items() if sheets[n].shape[1] > 1} or found
        if len(found) > 1:
            raise DataError(
                f"The sheets {listing(found)} all hold such a table. "
                f'Give one, as in sheet="{max(found, key=lambda name: sheets[name].size)}".'
            )
        ((name, at),) = found.items()
        cells = _fill_merged(sheets[name], book.book.get_sheet_by_name(name), at).iloc[at + 1 :]
    cells = cells.iloc[: len(cells) - footer_length(_as_rows(cells.tail(TAIL_ROWS)))]
    return heads[name][at], cells.set_axis(cells.index + 1)
