"""The shapes in the engine's signatures and records, checked in a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxpanel.core import linalg

ROOT = Path(__file__).parents[2]


def checked(*tasks):
    """The lines that these functions of the worker print. A stored program would skip the trace."""
    run = subprocess.run(
        [sys.executable, "-m", "tests.core.shapes_worker", *tasks],
        cwd=ROOT,
        env=os.environ | {"JAXPANEL_CACHE": "off"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()


def instrumented_bytecode():
    return {path: path.stat().st_mtime for path in (ROOT / "jaxpanel").rglob("*jaxtyping*.pyc")}


def test_the_public_layer_has_its_shapes_and_wrong_ones_are_rejected():
    before = instrumented_bytecode()
    axes, length, dtype, field = checked("public_layer", "wrong_shapes")
    assert "parameters of jaxpanel.core.api.objective.Objective.summarise" in axes
    assert "parameters of jaxpanel.core.linalg.restrict" in length
    assert "parameters of jaxpanel.core.linalg.restrict" in dtype
    assert "Moments.covariance is float64(2, 3)" in field
    assert instrumented_bytecode() == before


def test_an_ordinary_import_checks_nothing():
    assert linalg.restrict(np.eye(3), np.ones(3, int)).shape == (3, 3)


@pytest.mark.slow
def test_every_estimator_keeps_to_the_shapes():
    checked("public_estimates", "estimators", "other_methods", "grouped_moments")
