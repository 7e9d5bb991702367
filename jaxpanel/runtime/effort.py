"""How hard the compiler should work on a program.

On a CPU, unoptimised code compiles five times as fast, and takes about half a nanosecond longer for
each number that it computes. So only programs that compute many numbers repay the effort. The
choice depends on the program alone, so that a fit gives the same digits each time.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import prod
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxpanel.runtime.jaxprs import inner_jaxprs, opened

# The numbers that a program must compute to earn each further level of optimisation.
LEVELS = (5e6, 2e8)
# A loop whose length is not known, such as a solver's, is taken to run so many times.
TURNS = 100
_repeating: ContextVar[bool] = ContextVar("repeating", default=False)


@contextmanager
def repeating() -> Iterator[None]:
    """Mark work that will be done hundreds of times. It reaches through a user's own estimator."""
    token = _repeating.set(True)
    try:
        yield
    finally:
        _repeating.reset(token)


def is_repeating() -> bool:
    """Whether a larger program would repay its compiling."""
    return _repeating.get()


def work(jaxpr: Jaxpr | ClosedJaxpr) -> int:
    """About how many numbers a call computes."""
    known: dict[int, int] = {}

    def of(jaxpr: Jaxpr) -> int:
        if id(jaxpr) not in known:
            known[id(jaxpr)] = sum(map(of_equation, jaxpr.eqns))
        return known[id(jaxpr)]

    def of_equation(equation: Any) -> int:
        inner = [of(opened(each)) for each in inner_jaxprs(equation)]
        if not inner:
            return sum(prod(getattr(output.aval, "shape", ())) for output in equation.outvars)
        if equation.primitive.name == "while":
            return TURNS * sum(inner)
        return equation.params.get("length", 1) * sum(inner)

    return of(opened(jaxpr))


def compiler_options(platform: str, numbers: float) -> dict[str, Any]:
    """For a program that will compute so many numbers."""
    if platform != "cpu":
        return {}
    options: dict[str, Any] = {}
    if (level := sum(numbers > least for least in LEVELS)) < len(LEVELS):
        options["xla_backend_optimization_level"] = level
        options["xla_cpu_parallel_codegen_split_count"] = 1
    # The older code generator compiles twice as fast, and its code is no slower. The operations are
    # too small to gain from a schedule that runs them side by side.
    if jax.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    return options
