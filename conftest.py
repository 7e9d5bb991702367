"""Fixtures and settings for the tests and the docstrings' examples."""

import os
from pathlib import Path

import jax
import pandas as pd
import pytest
from hypothesis import settings

SHARED = Path(__file__).resolve().parents[1] / "shared"

# Compiling takes most of the tests' time, and these flags cut it by two thirds. XLA aborts on a
# flag that it does not know, hence the version check.
if jax.__version__.startswith("0.10."):
    quick = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", quick)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _shared_compilation(tmp_path_factory, worker_id):
    """Let parallel workers reuse each other's compiled code within one run."""
    if worker_id != "master" and not jax.config.jax_compilation_cache_dir:
        folder = tmp_path_factory.getbasetemp().parent / "compiled"
        jax.config.update("jax_compilation_cache_dir", str(folder))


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
