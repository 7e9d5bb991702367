"""The errors and warnings that jaxpanel raises."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_silent = ContextVar("silent", default=False)


class JaxpanelError(Exception):
    """The base of all errors that jaxpanel raises on purpose."""


class DataError(JaxpanelError, ValueError):
    """The data cannot be used as they are."""


class ModelError(JaxpanelError, ValueError):
    """The formula, the model function or an option is wrong, or the data cannot identify it."""


class FileError(JaxpanelError):
    """A file cannot be read or written, or is damaged."""


class CheckpointError(FileError):
    """A checkpoint cannot be read or written, or belongs to another run."""


class JaxpanelWarning(UserWarning):
    """The base of all warnings that jaxpanel gives."""


class DataWarning(JaxpanelWarning):
    """Part of the data was left out, or there is too little of it for a reliable result."""


class ConvergenceWarning(JaxpanelWarning):
    """The reported estimate may not be the minimum."""


class IdentificationWarning(JaxpanelWarning):
    """The data say nothing, or little, about some parameters."""


class BoundWarning(JaxpanelWarning):
    """An estimate is on a bound, or outside the range in which it has a meaning."""


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back this thread's warnings. Python's own filters are not safe across threads."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def warn(warning: JaxpanelWarning) -> None:
    """Give the warning at the user's line."""
    if _silent.get():
        return
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("jaxpanel.", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def listing(items: Iterable[object], limit: int = 6) -> str:
    """The first few items, for a message."""
    words = [str(item) for item in items]
    more = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + more
