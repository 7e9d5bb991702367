"""Rows of cells as text, Markdown, LaTeX, HTML and CSV. Users' names always stay text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from html import escape
from itertools import zip_longest
from textwrap import fill, wrap
from typing import Any

from jaxpanel.output import spreadsheet_cell

Rows = Sequence[Sequence[str]]
WIDTH = 88
# A table's last column is wrapped to keep within the first width, but never to below the second.
TABLE_WIDTH, NARROWEST = 100, 30
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma"
)
_GREEK += " sigma tau upsilon phi chi psi omega"
_LATEX |= {
    chr(ord("α") + at): f"$\\{name}$" for at, name in enumerate(_GREEK.split()) if name != "o"
}
_SYMBOLS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega geq leq neq prime"
_LATEX |= {
    sign: f"$\\{name}$" for sign, name in zip("ΓΔΘΛΞΠΣΦΨΩ≥≤≠′", _SYMBOLS.split(), strict=True)
}
_LATEX["−"] = "$-$"


def aligned(rows: Rows, right: bool) -> list[str]:
    """Lines in which the cells after the first align left or `right`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    align = str.rjust if right else str.ljust
    return [
        "  ".join([r[0].ljust(widths[0]), *map(align, r[1:], widths[1:])]).rstrip() for r in rows
    ]


def wrapped(rows: Rows) -> list[list[str]]:
    """Rows of single lines. The last column is wrapped, and the others break at their newlines."""
    leading = [[cell.split("\n") for cell in row[:-1]] for row in rows]
    columns = zip(*leading, strict=True)
    used = sum(2 + max(len(line) for cell in column for line in cell) for column in columns)
    width = max(TABLE_WIDTH - used, NARROWEST)
    lasts = (wrap(row[-1], width, break_long_words=False, break_on_hyphens=False) for row in rows)
    return [
        list(line)
        for cells, last in zip(leading, lasts, strict=True)
        for line in zip_longest(*cells, last, fillvalue="")
    ]


def bullets(notes: Iterable[str]) -> str:
    """Notes as wrapped text."""
    return "\n".join(fill(f"* {note}", WIDTH, subsequent_indent="  ") for note in notes)


def paragraphs(notes: Iterable[str]) -> str:
    """Sentences that explain a table, each from a new line."""
    return "\n".join(fill(note, TABLE_WIDTH, subsequent_indent="  ") for note in notes)


def html_table(rows: Rows, header: int, right: bool = True) -> str:
    """A table whose first `header` rows are headings. Cells after the first may align `right`."""
    lines = []
    for number, row in enumerate(rows):
        tag = "th" if number < header else "td"
        sides = ["left"] + ["right" if right else "left"] * (len(row) - 1)
        cells = (
            f'<{tag} style="text-align:{side};padding:0 0.5em">{escape(cell)}</{tag}>'
            for side, cell in zip(sides, row, strict=True)
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(lines)}</table>"


def html_list(notes: Iterable[str]) -> str:
    """Notes as a list."""
    return f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in notes)}</ul>"


def markdown(text: str) -> str:
    """Text that no Markdown or HTML reader takes for markup."""
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", escape(" ".join(text.split()), quote=False))


def latex(text: str) -> str:
    """Text that LaTeX prints as it is."""
    return text.translate(str.maketrans(_LATEX))


def spreadsheet(rows: Iterable[Iterable[Any]]) -> str:
    """CSV, in which text stays text."""

    def cell(value: Any) -> Any:
        return "" if value is None or value != value else spreadsheet_cell(value)

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return buffer.getvalue()
