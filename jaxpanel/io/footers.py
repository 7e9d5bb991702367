"""Find the notes below a table, such as its source. They come after its last number."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

from jaxpanel.data.columns import MISSING

# A footer is looked for among so many rows at the end.
TAIL_ROWS = 200
# A longer cell is prose, whatever digits it has.
_SHORT = 30
_NAME_WORDS = 3
_NUMBER = re.compile(r"[-+−(]?[$€£¥]?[.,]?\d[\d.,eE+\- ]*%?\)?")
_STAMP = re.compile(r"(?i)\b(extracted|downloaded|retrieved|accessed|generated|updated?)\b")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}\b")
Row = Sequence[str]


def _filled(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _is_stamp(first: str, others: list[str]) -> bool:
    """Whether a row is words such as "Extracted on", and a date. A name may have the words."""
    return len(others) == 1 and bool(_STAMP.search(first) and _DATE.match(others[0]))


def _is_note(first: str, others: list[str]) -> bool:
    """Whether a row is a label such as "Source:", or a note's number, with one text after it."""
    if not others:
        return first.endswith(":") or bool(re.match(r"[^\W\d]+: ", first))
    numbered = re.fullmatch(r"\d\d?", first) and re.match(r"[^\W\d]{3}", others[0])
    return len(others) == 1 and bool(numbered or re.search(r"\w ?:$", first))


def _is_value(cell: str) -> bool:
    short = len(cell) <= _SHORT and re.search(r"\d", cell)
    return bool(short or _NUMBER.fullmatch(cell)) or cell.lower() in ("true", "false")


def _is_data(row: Row) -> bool:
    first, *others = _filled(row) or [""]
    if _is_note(first, others) or _is_stamp(first, others):
        return False
    if any(map(_is_value, others)) or sum(cell.lower() in MISSING for cell in others) > 1:
        return True
    # A row that was written with another separator is one cell, which is mostly numbers.
    words = re.split(r"[\s;|]+|,(?!\d)", first)
    numbers = sum(bool(_NUMBER.fullmatch(word)) for word in words)
    return numbers >= min(2, len(words)) and 2 * numbers >= len(words)


def _opens_footer(row: Row) -> bool:
    """An empty row does, and so do a sentence or a rule on its own, and a label like "Source:".

    A few words before empty cells may be a unit without values, such as South Sudan.
    """
    first, *others = _filled(row) or [""]
    named = len(row) > 1 and len(first.split()) <= _NAME_WORDS and not re.search("[:©*]", first)
    alone = not others and ((" " in first and not named) or not re.search(r"[^\W_]", first))
    return alone or first.endswith(":") or _is_stamp(first, others)


def footer_length(rows: Sequence[Row]) -> int:
    """How many of a table's last rows are its footer."""
    last = next((at for at in reversed(range(len(rows))) if _is_data(rows[at])), len(rows))
    starts = (at for at in range(last + 1, len(rows)) if _opens_footer(rows[at]))
    return len(rows) - next(starts, len(rows))


def _row(line: bytes, separator: str) -> Row:
    try:
        return next(csv.reader([line.decode(errors="ignore")], delimiter=separator), [])
    except csv.Error:
        return line.decode(errors="ignore").split(separator)


def _last_data_line(text: bytes, separator: str) -> int | None:
    """Where it starts, if it is among the last lines. The text ends with a line end."""
    end = len(text)
    for _ in range(TAIL_ROWS):
        start = text.rfind(b"\n", 0, max(end - 1, 0)) + 1
        if _is_data(_row(text[start : end - 1], separator)):
            return start
        if not (end := start):
            break
    return None


def without_footer(text: bytes, separator: str) -> bytes:
    """Delimited text, up to the end of its table."""
    if (start := _last_data_line(text, separator)) is None:
        return text
    lines = text[start:].splitlines(keepends=True)
    length = footer_length([_row(line.rstrip(b"\n"), separator) for line in lines])
    footer = b"".join(lines[len(lines) - length :])
    # With an odd number of quotes, these lines are the end of a cell.
    return text if not footer or footer.count(b'"') % 2 else text[: -len(footer)]


def blocks_without_footer(blocks: Iterable[bytes], separator: str) -> Iterator[bytes]:
    """The same for text in blocks of whole lines. Those that may be a footer wait for the rest."""
    held = b""
    for block in blocks:
        if _last_data_line(block, separator) is None and block.count(b"\n") < TAIL_ROWS:
            held += block
            if held.count(b"\n") > TAIL_ROWS and _last_data_line(held, separator) is None:
                yield held
                held = b""
        else:
            yield held
            held = block
    yield without_footer(held, separator)
