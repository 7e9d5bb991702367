"""Keep BLAS on one thread during a fit.

The matrices are small, and an idle BLAS thread spins on a core that XLA could use.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock, _restore = Lock(), ExitStack()
_running = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """A context and decorator. The last fit to finish restores the user's setting."""
    global _running
    with _lock:
        if _running == 0:
            _restore.enter_context(_controller().limit(limits=1, user_api="blas"))
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if _running == 0:
                _restore.close()
