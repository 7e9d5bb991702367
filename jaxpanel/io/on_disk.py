"""The description of a data set on disk. It needs no reader, and so imports quickly."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxpanel.output import FilePath


class File(NamedTuple):
    """A Parquet file, its columns' Arrow types, and the values that its path gives to others.

    `attrs` are those that pandas has noted in it. If it is a converted piece of the text at `path`,
    `content` gives its bytes.
    """

    path: Path
    types: dict[str, Any]
    partitions: dict[str, str]
    rows: int
    attrs: dict[str, Any] | None = None
    content: Callable[[], bytes] | None = None


@dataclass(frozen=True, eq=False)
class Scan:
    """The files, the columns in them and those that only their paths give, and the options.

    For one text file, `lines` turns an array of rows' positions into their lines in it. `doubts`
    has the columns whose numbers can be read in two ways, each with the reason.
    """

    files: tuple[File, ...]
    columns: tuple[str, ...]
    partitions: tuple[str, ...]
    unit: str | None
    time: str | None
    step: float | str | None
    block_rows: int
    scratch: FilePath | None
    progress: bool
    lines: Callable[[Any], Any] | None = None
    doubts: dict[str, str] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class ParquetData:
    """A data set on disk, which every estimator takes in place of a table. See `scan_parquet`."""

    _scan: Scan
    _sources: int

    def __repr__(self) -> str:
        return f"ParquetData({self._sources} files, {len(self._scan.columns)} columns)"


def scan_of(data: ParquetData) -> Scan:
    """What the package reads of such a data set."""
    return data._scan
