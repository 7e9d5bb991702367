"""The engine: arrays and pytrees in and out, pure under `jit`, `vmap` and `grad`.

The public names are those in `__init__.pyi`, and come from `api/`. Behind them is a folder for each
step: `summaries/`, `objectives/`, `solvers/` and `inference/`.
"""

import jax
import lazy_loader

jax.config.update("jax_enable_x64", True)
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
