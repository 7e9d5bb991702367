"""Run the cells of a replication, and print tables in Markdown."""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jaxpanel as jp

Row = dict[str, Any]


def markdown_line(cells: Iterable[Any]) -> str:
    """One line of a table."""
    return "| " + " | ".join(map(str, cells)) + " |"


def markdown(rows: list[Row]) -> str:
    """A table with the first row's keys as its header."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(map(markdown_line, lines))


def percent(share: float) -> str:
    """A share, in percent."""
    return f"{100 * share:.1f}"


def run_cells(cells: Mapping[str, Callable[[], dict[str, list[Row]]]]) -> None:
    """Run the cells whose names start with a command-line argument, or all.

    A cell returns rows by table. They go to standard error at once, and to the final tables.
    """
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    tables: dict[str, list[Row]] = {}
    for name, cell in cells.items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            start = time.perf_counter()
            for title, rows in cell().items():
                tables.setdefault(title, []).extend(rows)
                print(f"{title}\n{markdown(rows)}", file=sys.stderr)
            print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
    for title, rows in tables.items():
        print(f"\n{title}\n\n{markdown(rows)}")
