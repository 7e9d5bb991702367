"""Split a call's time into compiled programs, uploads, and the host's own work."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest.mock import patch

import jax

from jaxpanel.runtime import devices, programs

Spans = list[tuple[float, float]]


class Split(NamedTuple):
    """Seconds. `host` is the time in which nothing ran on the device or moved to it."""

    host: float
    upload: float
    device: float


def _length(spans: Spans) -> float:
    """The time that any span covers. Those of different threads overlap."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0.0)
        reached = max(reached, end)
    return total


def _recorded(function: Callable[..., Any], spans: Spans) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        spans.append((start, time.perf_counter()))
        return result

    return call


def split(call: Callable[[], Any]) -> Split:
    """Time a call whose programs are compiled. The host waits for each, so nothing overlaps."""
    running: Spans = []
    moving: Spans = []
    bind = programs.Program.bound

    def bound(*arguments: Any) -> Callable[..., Any]:
        return _recorded(bind(*arguments), running)

    with (
        patch.object(programs.Program, "bound", bound),
        patch.object(devices, "share_out", _recorded(devices.share_out, moving)),
    ):
        start = time.perf_counter()
        call()
        total = time.perf_counter() - start
    return Split(total - _length(running + moving), _length(moving), _length(running))
