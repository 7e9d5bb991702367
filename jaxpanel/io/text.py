"""Decode delimited text, and find its separator and its header."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from jaxpanel.data.columns import folded, unknown_name
from jaxpanel.errors import DataError, DataWarning, Use, warn
from jaxpanel.io.footers import without_footer
from jaxpanel.io.packed import packed_names
from jaxpanel.io.reshape import wide_hint

SEPARATORS = (",", ";", "\t", "|", " ")
HEAD_ROWS, HEAD_BYTES = 200, 1 << 22
# What may pad the end of a file.
END_MARKS = b"\x1a\0"
OTHER_ENCODING = 'If that is wrong, give encoding=, such as "cp1250" or "shift_jis".'
# The beginning of a number that is not a year.
_AMOUNT = re.compile(r"(?!(1[5-9]|20)\d\d(?![\d.,]))[-.\d]")
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def detect_encoding(content: bytes) -> str:
    """The kind of Unicode that the first 2,000 bytes suggest."""
    for name, marks in _MARKS.items():
        if content.startswith(marks):
            return name
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > min(len(content), 2000) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def assume_encoding(blocks: Callable[[], Iterable[bytes]]) -> tuple[str, str]:
    """The codec and its handler of errors. No file marks its code page, so that gives a warning."""
    stray, foreign, line = 0, 0, 1
    for text in codecs.iterdecode(blocks(), "utf-8", "surrogateescape"):
        found = [] if text.isascii() else re.findall("[\udc80-\udcff]", text)
        if not stray:
            line += text.count("\n", 0, text.index(found[0]) if found else None)
        stray += len(found)
        foreign += len(text) - len(text.encode("ascii", "ignore"))
    if not stray:
        return "utf-8", "strict"
    if foreign > 2 * stray:
        text = f"Bytes that are not UTF-8 are kept as escapes, from line {line} on."
        warn(DataWarning(text, use=Use.ALL))
        return "utf-8", "backslashreplace"
    fits = all("\ufffd" not in block.decode("cp1252", "replace") for block in blocks())
    name = "cp1252" if fits else "latin-1"
    text = next(block for block in blocks() if not block.isascii()).decode(name)
    word = next(re.finditer(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text))[0]
    facts = f"The file is not UTF-8. Read as Western European, it has {word!r}."
    warn(DataWarning(f"{facts} {OTHER_ENCODING}", use=Use.ALL))
    return name, "strict"


def zero_byte(line: int) -> DataError:
    """The error for a file that is not text."""
    return DataError(
        f"Line {line} has a zero byte, so the file is damaged, or is in a format that "
        "jaxpanel does not read. If it is text, give encoding=."
    )


def _decode(content: bytes, encoding: str | None) -> str:
    try:
        text = content.decode(name := encoding or detect_encoding(content))
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}.") from None
    except UnicodeError as error:
        if encoding or name != "utf-8":
            raise DataError(f"The file is not {name}: {error}. Give its encoding=.") from None
        text = content.decode(*assume_encoding(lambda: [content]))
    if (at := text.rstrip("\0").find("\0")) >= 0:
        raise zero_byte(text.count("\n", 0, at) + 1)
    return text.lstrip("\ufeff")


def unix_lines(content: bytes) -> bytes:
    """The text with one kind of line end."""
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """The text in UTF-8, which Arrow reads, with Unix line ends."""
    if encoding or not content.isascii() or b"\0" in content:
        content = _decode(content, encoding).encode()
    return unix_lines(content.rstrip(END_MARKS))


def _names(row: Sequence[str]) -> list[str]:
    """The columns that a row would name as a header."""
    packed = next((cell for cell in row if "\\" in cell), row[0]) if len(row) > 1 else ""
    return [*packed_names(packed), *(cell.strip() for cell in row)]


def _header_above(filled: Sequence[Sequence[str]], full: int) -> int:
    """The first `full` row may be data, below a header in which a few names are blank."""
    at = full
    while at and any(_AMOUNT.match(cell.strip()) for cell in filled[at]):
        at -= 1
    words = not any(_AMOUNT.match(cell.strip()) for cell in filled[at])
    return at if words and 3 * len(filled[at]) > 2 * len(filled[full]) else full


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> int | None:
    """The first row that has the wanted names; without any, the first that is full of words."""
    filled = [[cell for cell in row if cell.strip()] for row in rows]
    widths = Counter(len(row) for row in filled if row)
    usual = max(widths, key=lambda width: (widths[width], width), default=1)
    for number, row in enumerate(filled):
        if wanted and len(row) > 1 and set(map(folded, wanted)) <= set(map(folded, _names(row))):
            return number
        # A header may lack the name of the row labels, but then it spans the table.
        short = len(row) == usual - 1 > 0 and not rows[number][0].strip()
        if not wanted and (len(row) >= usual or short):
            return _header_above(filled, number)
    return None


def no_header(tables: Iterable[Sequence[Sequence[str]]], wanted: Sequence[str]) -> DataError:
    """The error for a file in which no row has the wanted names, in any way to read it."""

    def lacking(names: Sequence[str]) -> list[str]:
        return [name for name in wanted if folded(name) not in map(folded, names)]

    tables = list(tables)
    guesses = [_names(rows[at]) for rows in tables if (at := find_header(rows, ())) is not None]
    if not guesses:
        return DataError("The file is empty.")
    others = (_names(row) for rows in tables for row in rows if len(row) > 1)
    partly = [names for names in others if len(lacking(names)) < len(wanted)]
    names = min([*partly, *guesses], key=lambda names: (len(lacking(names)), -len(names)))
    name = (lacking(names) or wanted)[0]
    hint = "" if partly else " The file needs a row of column names."
    if partly and lacking(names) == wanted[-1:]:
        hint = wide_hint(names)
    shown = [each for each in names if each and not (len(names) > 1 and "\\" in each)]
    return DataError(unknown_name(name, shown) + hint)


def _records(
    text: bytes, separator: str, before: int | None = None
) -> Iterator[tuple[int, list[str]]]:
    """Each row, after the number of its last line. Given the lines `before`, quotes must match."""
    strict, line = before is not None, before or 0
    # The head of a file may end inside a character.
    lines = (each.decode(errors="ignore") for each in io.BytesIO(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    try:
        for row in reader:
            yield (line := reader.line_num + (before or 0)), row
    except csv.Error as error:
        if strict:
            raise DataError(
                f"A quote in line {line + 1} is never closed, or misplaced: {error}."
            ) from None


def _choose_separator(
    head: bytes, wanted: Sequence[str], choices: Sequence[str]
) -> tuple[str, list[tuple[int, list[str]]]]:
    def merit(separator: str) -> tuple[float, ...]:
        rows = [row for _, row in tables[separator]]
        at = find_header(rows, wanted)
        header = [] if at is None else [cell.strip() for cell in rows[at]]
        widths = [len(row) for row in rows[at or 0 :] if row] or [0]
        # The commas of a packed key stand before the tabs that part the columns.
        whole = bool(header) and not any(re.search(r"\\\w+[\t;]|\d *\t", c) for c in header)
        words = not any(_AMOUNT.match(cell) for cell in header)
        even = widths.count(widths[0]) / len(widths)
        return bool(header), widths[0] > 1, whole, words, min(even, 0.9), widths[0]

    tables = {each: list(islice(_records(head, each), HEAD_ROWS)) for each in choices}
    separator = max(choices, key=merit)
    if find_header([row for _, row in tables[separator]], wanted) is None:
        raise no_header([[row for _, row in table] for table in tables.values()], wanted)
    return separator, tables[separator]


def _read_quickly(text: bytes, start: int, separator: str, width: int) -> pd.DataFrame | None:
    """Arrow's reader, if each line from byte `start` on is one row of the header's width."""
    names = list(map(str, range(width)))
    quotes = text.count(b'"', start) if text.find(b'"', start) >= 0 else 0
    if (
        separator == " "
        or quotes % 2
        or (quotes and text.find(f'{separator} "'.encode(), start) >= 0)
    ):
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(memoryview(text)[start:]),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=quotes > 0, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return None if quotes and len(table) != text.count(b"\n", start) else table.to_pandas()


def _read_carefully(body: bytes, separator: str, width: int, first: int) -> pd.DataFrame:
    rows = {}
    for line, row in _records(body, separator, first):
        if not "".join(row).strip() or (len(row) < width and row[0].startswith("#")):
            continue
        if len(row) < width or "".join(row[width:]).strip():
            raise DataError(
                f"Line {line} has {len(row)} fields, and the header has {width}: "
                f"{separator.join(row)[:60]!r}. Correct or remove the line, or give separator=."
            )
        if any(cell.partition("\n")[2] and cell.count(separator) >= width - 1 for cell in row):
            text = f"A quoted cell that ends in line {line} may have swallowed a row."
            warn(DataWarning(text, use=Use.IF_MEANT))
        rows[line] = row[:width]
    return pd.DataFrame(list(rows.values()), list(rows), range(width), dtype=str)


class Layout(NamedTuple):
    """The names in the header, the number of its last line, and the separator."""

    header: list[str]
    line: int
    separator: str


def find_layout(
    text: bytes, wanted: Sequence[str], separator: str | None, decimal: str | None
) -> Layout:
    """From the first `HEAD_BYTES` of the text."""
    if separator is not None and len(separator := separator.replace("\\t", "\t")) != 1:
        raise DataError(f"separator must be one character, not {separator!r}.")
    text = text[:HEAD_BYTES]
    if declared := re.match(r'"?sep=(.)"?\n', text[:16].decode(errors="ignore")):
        separator, text = separator or declared[1], text[text.index(b"\n") :]
    choices = (
        [separator] if separator else [each for each in SEPARATORS if each != decimal or wanted]
    )
    separator, head = _choose_separator(text, wanted, choices)
    line, header = head[find_header([row for _, row in head], wanted) or 0]
    return Layout(header, line, separator)


def after_lines(text: bytes, count: int) -> int:
    """The byte at which so many lines have ended."""
    return sum(map(len, islice(io.BytesIO(text), count)))


def _named_width(header: Sequence[str]) -> int:
    return max((at + 1 for at, name in enumerate(header) if name.strip()), default=0)


def _ends_in_quotes(text: bytes, separator: str) -> bool:
    """Whether the last line, taken as a row, has a quote that is left open or misplaced."""
    try:
        list(_records(text[text.rfind(b"\n", 0, -1) + 1 :], separator, 0))
    except DataError:
        return True
    return False


def read_rows(text: bytes, layout: Layout, before: int, last: bool) -> tuple[pd.DataFrame, bytes]:
    """The cells of some lines by line number, and the lines of a row that may go on after them."""
    header, _, separator = layout
    if not _ends_in_quotes(text, separator):
        cells = _read_quickly(text, 0, separator, len(header))
        if cells is not None:
            return cells.set_axis(cells.index + before + 1), b""
    end = len(text)
    if not last and b'"' in text:
        lines = [0, *(line for line, _ in _records(text, separator))]
        # If the rows stop short of the end, the careful reader says why.
        if lines[-1] == text.count(b"\n"):
            end = after_lines(text, lines[-2])
    cells = _read_carefully(text[:end], separator, _named_width(header), before)
    return cells.reindex(columns=range(len(header)), fill_value=""), text[end:]


def read_delimited(
    text: bytes, wanted: Sequence[str], separator: str | None, decimal: str | None
) -> tuple[list[str], pd.DataFrame, str]:
    """The header, the cells as text by line number, and the separator."""
    header, first, separator = find_layout(text, wanted, separator, decimal)
    if text.endswith(b"\n\n") or not text.endswith(b"\n"):
        text = text.rstrip(b"\n") + b"\n"
    text, start = without_footer(text, separator), after_lines(text, first)
    if (cells := _read_quickly(text, start, separator, len(header))) is not None:
        return header, cells.set_axis(cells.index + first + 1), separator
    header = header[: _named_width(header)]
    return header, _read_carefully(text[start:], separator, len(header), first), separator
