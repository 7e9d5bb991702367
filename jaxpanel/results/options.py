"""Checks of the options that estimators and results share."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from jaxpanel.engine.devices import memory_budget
from jaxpanel.errors import ModelError
from jaxpanel.memory import shortage


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse a value that is not among the choices."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_memory(floats: float, what: str, remedy: str) -> None:
    """Refuse at once a computation that would hold too many numbers."""
    if text := shortage(floats, memory_budget(), what):
        raise ModelError(f"{text} {remedy}")


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not a share."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
