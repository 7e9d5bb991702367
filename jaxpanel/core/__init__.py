"""The estimation engine: pure, jitted functions of float64 arrays."""

import jax

jax.config.update("jax_enable_x64", True)
