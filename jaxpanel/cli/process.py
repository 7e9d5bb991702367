"""A short start and end for the command's process.

JAX, pandas and SciPy make some 150,000 objects that live as long as the process. Python's
collector would search them for garbage again and again while they load, and once more at the end.
"""

import atexit
import gc
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any

import jaxpanel as jp


def preloading(command: Callable[..., None]) -> Callable[..., None]:
    """An estimator's command, which first imports what it needs, out of the collector's sight."""

    @wraps(command)
    def run(**given: Any) -> None:
        gc.disable()
        try:
            for name in (command.__name__, "read_panel"):
                getattr(jp, name)
            if "formula" in given:
                import_module("formulaic")
            gc.freeze()
        finally:
            gc.enable()
        atexit.register(gc.freeze)
        command(**given)

    return run
