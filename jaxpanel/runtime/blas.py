"""Keep BLAS on one thread during a fit.

The matrices are small, and an idle BLAS thread spins on a core that XLA could use.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that the controller finds it)
from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """A context and decorator, which acts only in the main thread.

    The setting is the whole process's. Another thread could not tell its own limit from one that
    the user sets meanwhile, and would undo theirs.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    limited = [(each, each.num_threads) for each in _libraries() if each.num_threads != 1]
    for library, _ in limited:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, earlier in limited:
            # Any other number is a newer choice of the user's.
            if library.num_threads == 1:
                library.set_num_threads(earlier)
