"""The process of one row. It prints its figures as JSON, and each new program to standard error."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpanel as jp
from benchmarks.first_fits.specifications import ROWS, start, structure

COMPILING = "/jax/core/compile/backend_compile_duration"


def seconds(call: Callable[[], Any]) -> tuple[float, float]:
    """On the wall clock, and of CPU time in all threads."""
    wall, cpu = time.perf_counter(), time.process_time()
    call()
    return time.perf_counter() - wall, time.process_time() - cpu


def compile_floor() -> None:
    """Compile a small structure's value with its Jacobian, and its second derivatives."""
    names = list(start(True))

    def flat(theta: jax.Array) -> jax.Array:
        return structure(dict(zip(names, theta, strict=True)))

    theta = np.ones(len(names))
    jax.jit(lambda at: (flat(at), jax.jacfwd(flat)(at))).lower(theta).compile()
    jax.jit(jax.hessian(lambda at: jnp.sum(flat(at)))).lower(theta).compile()


def main(name: str) -> None:
    """Run one specification, its edit, and the edit again."""
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    row, compiled = ROWS[name], []

    def listen(event: str, duration: float, fun_name: str = "", **_: object) -> None:
        if event == COMPILING:
            compiled.append(f"{fun_name} {duration:.2f} s")

    first = seconds(lambda: row(False))
    jax.monitoring.register_event_duration_secs_listener(listen)
    new = seconds(lambda: row(True))
    programs = len(compiled)
    print(f"{name} compiled: {', '.join(compiled) or 'nothing'}", file=sys.stderr)
    # A study compiles in every call.
    warm = [seconds(lambda: row(True)) for _ in range(0 if name == "core" else 3)]
    floors = [seconds(compile_floor) for _ in range(3)]
    figures = {
        "first": first,
        "new": new,
        "warm": [median(each) for each in zip(*warm, strict=True)],
        "floor": [median(each) for each in zip(*floors, strict=True)],
        "programs": programs,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(sys.argv[1])
