"""Blocks of covariance structures over time, which add up with ``+``.

The public names are those in `__init__.pyi`. `equations.py` and `autoregression.py` have each
block's covariance, `nodes.py` combines them, and a `Process` is such a sum over given periods.
"""

import jax
import lazy_loader

jax.config.update("jax_enable_x64", True)
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
