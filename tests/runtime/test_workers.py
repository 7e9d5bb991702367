"""Fits in other processes and threads."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxpanel as jp

VALUES = np.random.default_rng(0).exponential(size=120)
SCRIPT = """
import multiprocessing

def fit(panel=None):
    import jaxpanel as jp

    panel = panel or jp.simulate.AutoregressiveDesign(n_units=100, n_periods=4)(0)
    return jp.least_squares("y ~ x", panel)

def in_a_worker(method, *arguments):
    with multiprocessing.get_context(method).Pool(1) as pool:
        try:
            return pool.apply_async(fit, arguments).get(120)
        except Exception as error:
            return error

if __name__ == "__main__":
"""


def run(tmp_path, *lines):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT + "".join(f"    {line}\n" for line in lines))
    command = [sys.executable, "-W", "ignore", script]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=400)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_workers_return_fits_unless_they_are_forked_after_jax_has_started(tmp_path):
    run(
        tmp_path,
        "import jaxpanel as jp",
        "design = jp.simulate.AutoregressiveDesign(n_units=100, n_periods=4)",
        "design(0).frame.to_csv('panel.csv', index=False)",
        "panel = jp.read_panel('panel.csv', 'unit', 'period')",
        "forked = in_a_worker('fork', panel)",
        "own = fit(panel)",
        "assert str(forked) == str(own) == str(in_a_worker('spawn')), forked",
        "refusal = in_a_worker('fork')",
        "assert isinstance(refusal, jp.JaxpanelError) and 'spawn' in str(refusal), refusal",
    )


@pytest.mark.skipif(sys.platform != "linux", reason="the threads are counted in /proc")
def test_a_forked_worker_refuses_also_if_only_it_imports_the_package(tmp_path):
    run(
        tmp_path,
        "import jax",
        "jax.devices()",
        "refusal = in_a_worker('fork')",
        "assert 'spawn' in str(refusal), refusal",
    )


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def mean(meanwhile):
    """A fit that calls `meanwhile` while it runs."""

    def moments(p, y):
        meanwhile()
        return y - p

    return jp.fit_moments(moments, VALUES, 1.0, starts=1)


def test_a_fit_limits_blas_and_then_restores_it_unless_the_user_has_changed_it():
    mean(int)  # This loads every BLAS.
    with threadpool_limits(2, "blas"):
        seen = []
        mean(lambda: seen.append(blas_threads())).summary()
        assert (seen[0], blas_threads()) == ({1}, {2})
        mean(lambda: threadpool_limits(3, "blas"))
        assert blas_threads() == {3}


def test_fits_from_threads_leave_blas_to_the_user():
    mean(int)
    running, changed = Event(), Event()

    def wait():
        running.set()
        changed.wait(60)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        fits = [pool.submit(mean, wait) for _ in range(2)]
        assert running.wait(60)
        with threadpool_limits(1, "blas"):
            changed.set()
            list(pool.map(lambda fit: fit.result().summary(), fits))
            assert blas_threads() == {1}
        assert blas_threads() == {2}
