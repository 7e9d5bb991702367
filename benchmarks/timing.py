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
    return Timing(seconds[0], median(seconds[1:]), result)


def machine() -> str:
    """One line on the hardware and the versions."""
    return (
        f"{os.cpu_count()} cores ({platform.machine()}), backend {jax.default_backend()}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )
