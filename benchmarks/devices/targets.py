"""Where a row computes: on the CPU, on a GPU, or on the CPU in an accelerator's way."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import jax

from benchmarks.timing import machine

FORCED = "forced"
# Batches are small, since a CPU pays for their padding.
AS_AN_ACCELERATOR = {
    "jaxpanel.runtime.devices.vectorised": lambda: True,
    "jaxpanel.runtime.batching.MAX_STARTS": 8,
    "jaxpanel.runtime.series.MAX_BATCH": 8,
    "jaxpanel.runtime.devices.memory_budget": lambda: 8 << 30,
}


def _device(target: str) -> jax.Device:
    kind, _, number = target.replace(FORCED, "cpu").partition(":")
    return jax.local_devices(backend=kind)[int(number or 0)]


@contextmanager
def on(target: str) -> Iterator[jax.Device]:
    """The target's device. Read a fit's results within the block, since some wait until then.

    JAX's default device stays as it is, as for a user who passes `device=`.
    """
    with ExitStack() as stack:
        if target == FORCED:
            for name, value in AS_AN_ACCELERATOR.items():
                stack.enter_context(patch(name, value))
        yield _device(target)


def describe(target: str) -> str:
    """The card's name, and the machine."""
    if target == FORCED:
        return f"No GPU: the accelerator's path, forced on the CPU; {machine()}"
    return f"{_device(target).device_kind}; {machine()}"
