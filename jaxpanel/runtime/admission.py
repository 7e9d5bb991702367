"""Keep compiled programs within the memory.

What a user's function needs is known only once it is compiled. A program that cannot fit is refused
then, before it runs. On a CPU each core may run one program at a time, so those that fit alone, but
not once for each core, wait for each other.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Condition
from typing import Any

import jax
from jax.stages import Compiled

from jaxpanel.errors import ModelError
from jaxpanel.runtime import devices
from jaxpanel.runtime.memory import SETTING, shortage

# A size that the compiler reports is exact, so it may exceed the budget for estimated sizes: it may
# take three quarters of the memory in place of half.
ALLOWANCE = 1.5
REMEDY = (
    "In a function of your own, make the arrays smaller, or compute them in parts, with "
    "jax.lax.map over a jax.checkpoint function: many units and their derivatives run at once. "
    f"If there is more memory than was found, set {SETTING}."
)


class _Ledger:
    """The bytes that running programs hold."""

    def __init__(self) -> None:
        self.held, self.changed = 0, Condition()

    @contextmanager
    def holding(self, size: int, budget: int) -> Iterator[None]:
        """Wait until `size` more bytes fit in the budget, or nothing else runs."""
        with self.changed:
            self.changed.wait_for(lambda: not self.held or self.held + size <= budget)
            self.held += size
        try:
            yield
        finally:
            with self.changed:
                self.held -= size
                self.changed.notify_all()


_ledger = _Ledger()


def working_bytes(code: Compiled) -> int:
    """What a program needs beside its arguments, if the compiler tells."""
    usage = code.memory_analysis()
    if usage is None:
        return 0
    return usage.temp_size_in_bytes + usage.output_size_in_bytes


def admitted(code: Compiled, held: int = 0) -> Any:
    """The program, made to wait for room if it is large; or an error, if there never is room.

    Its arguments take `held` bytes.
    """
    size = working_bytes(code)
    budget = devices.memory_budget()
    floats = (size + held) / 8
    if text := shortage(floats, int(ALLOWANCE * budget), "The model's compiled code"):
        raise ModelError(f"{text} {REMEDY}")
    return code if size * (os.cpu_count() or 1) <= budget else _in_turn(code, size, budget)


def _in_turn(code: Compiled, size: int, budget: int) -> Callable[..., Any]:
    def run(*arguments: Any) -> Any:
        with _ledger.holding(size, budget):
            return jax.block_until_ready(code(*arguments))

    return run
