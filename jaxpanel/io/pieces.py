"""The cells of a text file, piece by piece. `text.py` has the rules."""

import codecs
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

import pandas as pd

from jaxpanel.errors import DataError
from jaxpanel.io import text, values
from jaxpanel.io.archives import unpack
from jaxpanel.io.cells import Options, column_names, rename, rows_with_data
from jaxpanel.io.footers import blocks_without_footer
from jaxpanel.io.formats import opened

# About how much text is in memory at once.
PIECE_BYTES = 1 << 23
_LONGEST_LINE = 1 << 26


def _blocks(
    path: Path, member: str | None, size: int, advance: Callable[[int], object] = lambda _: None
) -> Iterator[bytes]:
    """The unpacked bytes. `advance` is told how many of the file's own each block took."""
    with opened(path) as file:
        source, done = unpack(file, str(path), member).open(), 0
        while block := source.read(size):
            advance(file.tell() - done)
            done = file.tell()
            yield block


def _in_utf8(path: Path, blocks: Iterator[bytes], options: Options) -> Iterator[bytes]:
    encoding, again = options.encoding, partial(_blocks, path, options.member)
    name, errors = encoding or text.detect_encoding(next(again(2000), b"")), "strict"
    if not encoding and name == "utf-8":
        # ASCII reads the same in all that may be assumed. Anything else takes a look at all bytes.
        for block in blocks:
            if not block.isascii():
                break
            yield block
        else:
            return
        name, errors = text.assume_encoding(lambda: again(PIECE_BYTES))
        blocks = chain([block], blocks)
    try:
        "".encode(name)
        yield from (each.encode() for each in codecs.iterdecode(blocks, name, errors))
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}.") from None
    except UnicodeError as error:
        cause = getattr(error, "reason", error)
        raise DataError(f"The file is not {name}: {cause}. Give its encoding=.") from None


def _whole_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The same text in blocks that end with a Unix line end."""
    rest = b""
    for block in blocks:
        # A carriage return at the end may be the first half of a line end.
        end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
        if end:
            yield text.unix_lines(rest + memoryview(block)[:end])
            rest = b""
        rest += block[end:]
        if len(rest) > _LONGEST_LINE:
            raise DataError(f"A line is longer than {_LONGEST_LINE >> 20} MB, so this is no table.")
    if rest := rest.rstrip(text.END_MARKS):
        yield text.unix_lines(rest + b"\n")


def _refuse_zeros(lines: bytes, before: int) -> None:
    if (at := lines.find(b"\0")) >= 0:
        raise text.zero_byte(before + lines.count(b"\n", 0, at) + 1)


def _cells(blocks: Iterable[bytes], layout: text.Layout) -> Iterator[pd.DataFrame]:
    """The rows below the header. One that a block cuts in a quoted cell waits for the next."""
    before, rest = 0, b""
    for block in blocks:
        lines = rest + block
        _refuse_zeros(lines, before)
        if before < layout.line:
            start = text.after_lines(lines, layout.line - before)
            before, lines = before + lines.count(b"\n", 0, start), lines[start:]
        if lines:
            cells, rest = text.read_rows(lines, layout, before, last=False)
            before += lines.count(b"\n", 0, len(lines) - len(rest))
            yield cells
    if rest:
        yield text.read_rows(rest, layout, before, last=True)[0]


def read_pieces(
    path: Path,
    keys: Sequence[str],
    wanted: Sequence[str],
    options: Options,
    advance: Callable[[int], object],
) -> tuple[text.Layout, Iterator[pd.DataFrame]]:
    """The layout, and the rows with data by line number. The header must have the `wanted` keys."""
    raw = _blocks(path, options.member, PIECE_BYTES, advance)
    blocks = _whole_lines(_in_utf8(path, raw, options))
    head, size = [next(blocks, b"").decode().lstrip("\ufeff").encode()], 0
    while (size := size + len(head[-1])) < text.HEAD_BYTES and (block := next(blocks, None)):
        head.append(block)
    _refuse_zeros(start := b"".join(head), 0)
    layout = text.find_layout(start, wanted, options.separator, options.decimal)

    def named() -> Iterator[pd.DataFrame]:
        for cells in _cells(blocks_without_footer(chain(head, blocks), layout.separator), layout):
            if not len(cells):
                continue
            cells = cells.apply(values.as_text)
            if (rows := rows_with_data(layout.header, cells)).any():
                frame = cells.set_axis(column_names(layout.header), axis=1)
                yield rename(frame if rows.all() else frame.loc[rows], keys)

    return layout, named()
