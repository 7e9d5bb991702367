"""Write a file in one step."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from jaxpanel.errors import FileError

FilePath = str | os.PathLike[str]
TABLE_FORMATS = {".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html", ".csv": "csv"}


def write_atomically(
    path: FilePath, write: Callable[[BinaryIO], object], error: type[FileError] = FileError
) -> None:
    """A failure or a kill leaves the old file or the new one, whole."""
    target = Path(path).expanduser().resolve()
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".jaxpanel.") as folder:
            draft = Path(folder, "draft")
            with draft.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
    except OSError as cause:
        raise error(f"Cannot write {path}: {cause.strerror}.") from None


def spreadsheet_cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")):
        return f"'{value}"
    return value


def write_text(path: FilePath, text: str) -> None:
    """Write UTF-8."""
    write_atomically(path, lambda file: file.write(text.encode()))
