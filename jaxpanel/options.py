"""Checks of the options that estimators and results share."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from jaxpanel.errors import ModelError


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse a value that is not among the choices."""
    plain = int(value) if isinstance(value, Integral) and not isinstance(value, int) else value
    if not any(isinstance(plain, type(choice)) and plain == choice for choice in choices):
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not a share."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def as_list(value: Any) -> list[Any]:
    """The items of an option that takes none, one or several."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]
