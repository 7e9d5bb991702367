"""Refuse to compute in a process that was forked after JAX had started.

A fork copies none of JAX's threads, so the child would wait for them for ever. The package imports
this module first, and it does not import JAX.
"""

import os
import sys
import threading

from jaxpanel.errors import JaxpanelError

MESSAGE = (
    "This process was forked from one that had used JAX, and JAX would hang in it. Start the "
    'workers with "spawn": multiprocessing.get_context("spawn").Pool(), or that context as the '
    "mp_context of a ProcessPoolExecutor. joblib's default workers are safe too."
)


def _jax_has_started() -> bool:
    """JAX's one public sign of that is that it refuses another number of CPU devices."""
    if "jax" not in sys.modules:
        return False
    config = sys.modules["jax"].config
    number = config.jax_num_cpu_devices
    try:
        config.update("jax_num_cpu_devices", number + 2)
    except RuntimeError:
        return True
    config.update("jax_num_cpu_devices", number)
    return False


def _forked_before_the_import() -> bool:
    """Such a worker has a JAX that has started, and yet no thread but Python's own."""
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing is None or multiprocessing.parent_process() is None:
        return False
    try:
        threads = len(os.listdir("/proc/self/task"))
    except OSError:
        return False
    return threads <= threading.active_count() and _jax_has_started()


_would_hang = _forked_before_the_import()
_child_would_hang = False


def _before_a_fork() -> None:
    global _child_would_hang
    _child_would_hang = _jax_has_started()


def _in_the_child() -> None:
    global _would_hang
    _would_hang = _child_would_hang


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_a_fork, after_in_child=_in_the_child)


def refuse_if_forked() -> None:
    """Call this before any computation in JAX."""
    if _would_hang:
        raise JaxpanelError(MESSAGE)
