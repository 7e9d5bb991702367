"""The errors and warnings that jaxpanel raises."""

import difflib
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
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


def not_among(
    name: object, names: Iterable[object], kind: str, fold: Callable[[str], str] = str.casefold
) -> str:
    """A message for an unknown name, with the nearest known one. `fold` evens out spellings."""
    known = [str(each) for each in names]
    close = [each for each in known if fold(each) == fold(str(name))]
    close = close or difflib.get_close_matches(str(name), known, 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The {kind}s are {listing(known, 12)}."
    return f"There is no {kind} {name!r}. {hint}"
