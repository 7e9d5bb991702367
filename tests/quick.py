"""Settings that spare the tests some tracing and compiling, which take most of their time."""

import gc
import os

import jax
import jaxlib
from threadpoolctl import threadpool_limits

# These cut the compiling, by three quarters in JAX 0.10.
QUICK = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_llvm_disable_expensive_passes=true",
    # Each small gain in a solver's nested loops makes XLA simplify the whole program again.
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
]
# The options that undo them, for one program.
FULL_EFFORT = {
    "xla_backend_optimization_level": 3,
    "xla_llvm_disable_expensive_passes": False,
    "xla_disable_hlo_passes": "",
}
# XLA aborts on a flag that it does not know, so a version that is not listed gets none.
FLAGS = {
    (0, 10): [*QUICK, "--xla_cpu_use_fusion_emitters=false"],
    (0, 12): [*QUICK, "--xla_backend_extra_options=xla_cpu_disable_tiled_emitter=true"],
}


def hurry():
    """Apply them, before JAX has run anything. Subprocesses inherit what is in the environment."""
    if flags := FLAGS.get(jax.__version_info__[:2]):
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    # JAX would take three quarters of a GPU for the first worker, and leave the next too little.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # After each product an idle BLAS thread spins, on the core of another worker.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    threadpool_limits(1, "blas")
    # Tracing makes many short-lived objects, and a source location for each operation.
    gc.set_threshold(100_000)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    jax.config.update("jax_traceback_in_locations_limit", 0)
    getattr(getattr(jaxlib, "_jax", None), "set_tracebacks_enabled", bool)(False)
