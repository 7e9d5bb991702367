"""The description of a data set on disk. It needs no reader, and so imports quickly."""

from dataclasses import dataclass
from pathlib import Path

from jaxpanel.output import FilePath


@dataclass(frozen=True, eq=False)
class Scan:
    """The files, their columns with the kinds that each has in them, and the user's options."""

    files: tuple[Path, ...]
    columns: tuple[str, ...]
    kinds: dict[str, list[str]]
    unit: str | None
    time: str | None
    step: float | str | None
    block_rows: int
    scratch: FilePath | None


@dataclass(frozen=True, eq=False, repr=False)
class ParquetData:
    """A data set on disk, which every estimator takes in place of a table. See `scan_parquet`."""

    _scan: Scan

    def __repr__(self) -> str:
        return f"ParquetData({len(self._scan.files)} files, {len(self._scan.columns)} columns)"


def scan_of(data: ParquetData) -> Scan:
    """What the package reads of such a data set."""
    return data._scan
