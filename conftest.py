"""Fixtures and settings for the tests and the docstrings' examples."""

import gc
import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

SHARED = Path(__file__).resolve().parents[1] / "shared"

# JAX would take three quarters of a GPU for the first worker, and leave the next too little.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# After each product an idle BLAS thread spins, on the core of another worker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1, "blas")
# Tracing makes many short-lived objects.
gc.set_threshold(100_000)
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
