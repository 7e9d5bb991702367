"""Time a call, and describe the machine."""

import os
import platform
import time
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import jax
import numpy as np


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


def in_turns(
    peer: Callable[[], float], calls: dict[str, Callable[[], Any]], rounds: int
) -> tuple[float, dict[str, Any]]:
    """Time a peer, which returns its own seconds, and our calls, and print the medians.

    They take turns, so that a drift in the machine's speed hits all alike. Returns the peer's
    seconds and the calls' results.
    """
    first = {name: timed(call, 0) for name, call in calls.items()}
    theirs, ours = [], {name: list[float]() for name in calls}
    for _ in range(rounds):
        theirs.append(peer())
        for name, call in calls.items():
            ours[name].append(timed(call, int(np.clip(1 / timed(call, 0).first, 1, 50))).warm)
    seconds = median(theirs)
    print(f"{machine()}\nThe peer: {seconds:.3f} s")
    for name, warm in zip(calls, map(median, ours.values()), strict=True):
        times = f"first {first[name].first:.1f} s, warm {1e3 * warm:.1f} ms"
        print(f"{name}: {times}, {seconds / warm:.3g}x")
    return seconds, {name: timing.result for name, timing in first.items()}


def medians_in_turns(clocks: dict[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """The median seconds that each clock returns. They take turns, as in `in_turns`."""
    readings = [{name: clock() for name, clock in clocks.items()} for _ in range(rounds)]
    return {name: median(each[name] for each in readings) for name in clocks}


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
