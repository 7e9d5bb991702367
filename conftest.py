"""Fixtures and settings for the tests and the docstrings' examples."""

import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

from tests.quick import FULL_EFFORT, hurry

SHARED = Path(__file__).resolve().parents[1] / "shared"

hurry()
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
    from jaxpanel.runtime import cache, programs

    options, usual = programs._options, cache.settings
    monkeypatch.setattr(programs, "_options", lambda *given: FULL_EFFORT | options(*given))
    # The settings are part of a program's key, so both kinds stay loaded and never mix.
    monkeypatch.setattr(cache, "settings", lambda: (*usual(), "optimised"))
