"""Time a call, and describe the machine."""

import os
import platform
import time
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """The seconds of the first call and the median of the later ones, and the result."""

    first: float
    warm: float
    result: Any


def timed(call: Callable[[], Any], repeats: int) -> Timing:
    """Call once, which compiles, and then `repeats` times more."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], median(seconds[1:] or seconds), result)


def machine() -> str:
    """One line on the hardware and the versions."""
    return (
        f"{os.cpu_count()} cores ({platform.machine()}), backend {jax.default_backend()}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def report_bootstrap(fit: Any, peer_seconds: float, interval: str = "percentile") -> None:
    """Time 999 draws against as many of the peer's fits."""
    fit.bootstrap(64, interval=interval, progress=False)
    seconds, _, result = timed(lambda: fit.bootstrap(interval=interval, progress=False), 0)
    ratio = 999 * peer_seconds / seconds
    print(f"999 draws, {interval}: {seconds:.1f} s, {ratio:.0f}x. {result.draw_counts}")
