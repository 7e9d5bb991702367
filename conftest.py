"""Fixtures and settings for the tests and the docstrings' examples."""

import gc
import os
from pathlib import Path

import jax
import jaxlib
import pandas as pd
import pytest
from hypothesis import settings

SHARED = Path(__file__).resolve().parents[1] / "shared"

# Compiling takes most of the tests' time, and these flags cut it, by two thirds in JAX 0.10. XLA
# aborts on a flag that it does not know, so a version that is not listed gets none.
QUICK = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_llvm_disable_expensive_passes=true",
]
FLAGS = {(0, 10): [*QUICK, "--xla_cpu_use_fusion_emitters=false"], (0, 12): QUICK}
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS.get(jax.__version_info__[:2], [])))
# Tracing makes many short-lived objects, and a source location for each operation.
gc.set_threshold(100_000)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
jax.config.update("jax_traceback_in_locations_limit", 0)
getattr(getattr(jaxlib, "_jax", None), "set_tracebacks_enabled", bool)(False)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _shared_compilation(tmp_path_factory, worker_id):
    """Workers, notebooks and subprocesses share one cache, which is not the user's."""
    own = tmp_path_factory.getbasetemp()
    os.environ.setdefault(
        "JAXPANEL_CACHE", str((own if worker_id == "master" else own.parent) / "compiled")
    )


@pytest.fixture(scope="session")
def shared():
    """The path of a file in the shared folder, whose real data may not be redistributed."""

    def locate(name):
        if not (SHARED / name).exists():
            stop = pytest.fail if os.environ.get("CI") else pytest.skip
            stop(f"needs ../shared/{name}, which is not part of the repository")
        return SHARED / name

    return locate


@pytest.fixture(scope="session")
def shared_data(shared):
    return lambda name: pd.read_csv(shared(f"data/{name}.csv"))


@pytest.fixture
def _optimised(monkeypatch):
    """For a simulation that is long enough to repay the compiler's full effort."""
    from jaxpanel.runtime import programs

    usual = programs._options
    effort = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    monkeypatch.setattr(programs, "_options", lambda platform: usual(platform) | effort)
    programs._slot.cache_clear()
