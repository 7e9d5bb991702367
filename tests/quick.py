"""Settings that spare the tests some tracing and compiling, which take most of their time."""

import gc
import hashlib
import os
import re
from functools import lru_cache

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
# So many programs stay loaded. Most of them are among those that the package keeps anyway.
REMEMBERED = 64


def _share_machine_code():
    """Fits that differ only in names, or in options that a program ignores, lower to one text.

    JAX still reports each as a compilation, so the tests that count those see no difference.
    """
    from jax._src import compiler

    usual, slot = compiler.compile_or_get_cached, lru_cache(REMEMBERED)(lambda key: [])

    def compile_once(backend, module, devices, options, callbacks, *rest):
        # Only the package's programs have this name.
        if callbacks or module.operation.attributes["sym_name"].value != "jit_call":
            return usual(backend, module, devices, options, callbacks, *rest)
        text = re.sub(r'jax.result_info = "[^"]*"', "", str(module))
        digest = hashlib.sha256(text.encode() + options.SerializeAsString()).digest()
        if not (found := slot((digest, *devices.flat))):
            found.append(usual(backend, module, devices, options, callbacks, *rest))
        return found[0]

    compiler.compile_or_get_cached = compile_once


def hurry():
    """Apply them, before JAX has run anything. Subprocesses inherit what is in the environment."""
    if flags := FLAGS.get(jax.__version_info__[:2]):
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))
        _share_machine_code()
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
