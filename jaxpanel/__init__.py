"""Differentiable estimation for short panels. Importing it turns on float64 in JAX.

The public interface is the names in `__init__.pyi`, which load on first use, and those in
`jaxpanel.core`, `jaxpanel.structures` and `jaxpanel.simulate`. Other modules are internal.
"""

import os
import sys

import lazy_loader

from jaxpanel.runtime import forks as _forks  # noqa: F401  (must see every fork from now on)

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"
