import re
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from benchmarks.devices.targets import FORCED, on
from jaxpanel.results.fit import record_of
from jaxpanel.runtime import programs
from tests.device_worker import HEARTBEAT_SECONDS, fits, poisson_results
from tests.estimators import CASES, dynamic_panel, example, fit_frame, skewed_example

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
FRAME = example().assign(
    industry=lambda f: f.unit % 50,
    q=skewed_example().x,
    sales=skewed_example().y,
    weight=lambda f: f.unit % 7 + f.unit / 500 * (f.unit % 7 > 0),
)
WORKER = [sys.executable, "-m", "tests.device_worker"]


@pytest.fixture
def start(tmp_path):
    """Start a worker. The two processes' files hold unequal shares of the units."""
    FRAME.to_parquet(tmp_path / "whole.parquet")
    FRAME[:3500].to_parquet(tmp_path / "0.parquet")
    FRAME[3500:].to_parquet(tmp_path / "1.parquet")
    started = []

    def start(*arguments):
        command = [*WORKER, tmp_path, *map(str, arguments)]
        started.append(subprocess.Popen(command, cwd=Path(__file__).parents[1]))
        return started[-1]

    yield start
    for process in started:
        process.kill()


def pair(start, role):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [start(port, number, role) for number in (0, 1)]


def assert_single_device_results(folder, processes):
    for name, fit in fits(jp.Panel(FRAME, "unit", "period")):
        for number in range(processes):
            for tail, table in {
                "": fit.tidy(),
                "-draws": fit.bootstrap(8, progress=False).draws,
            }.items():
                theirs = pd.read_parquet(folder / f"{name}{tail}-{number}.parquet")
                pd.testing.assert_frame_equal(theirs, table, rtol=1e-7, atol=1e-12)
            if name == "qml":
                theirs = pd.read_parquet(folder / f"poisson-{number}.parquet")
                pd.testing.assert_frame_equal(theirs, poisson_results(fit), rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("role", ["memory", "scan"])
@pytest.mark.slow
def test_three_devices_give_the_results_of_one(start, tmp_path, role):
    assert start("", 0, role).wait(400) == 0
    assert_single_device_results(tmp_path, 1)


@pytest.mark.slow
def test_a_dead_process_stops_the_other_and_the_pair_resumes_to_the_same_results(start, tmp_path):
    survivor, victim = pair(start, "die")
    assert victim.wait(400) == -9
    assert survivor.wait(3 * HEARTBEAT_SECONDS) != 0
    with np.load(tmp_path / "qml.npz") as stored:
        assert len(stored["values"]) == 4
    assert [process.wait(400) for process in pair(start, "")] == [0, 0]
    assert_single_device_results(tmp_path, 2)


def test_a_device_is_chosen_by_name_or_refused_with_the_choices():
    panel = jp.Panel(FRAME, "unit", "period")
    fit = dynamic_panel(panel, ["x", "w"], device="cpu")
    assert record_of(fit).solution.problem.sample.weights.devices() == {jax.devices("cpu")[0]}
    with pytest.raises(jp.ModelError, match=r"'tpu:7' is not available.*CpuDevice"):
        dynamic_panel(panel, ["x", "w"], device="tpu:7")


def test_without_a_cpu_backend_only_what_needs_it_is_refused(monkeypatch, tmp_path):
    accelerator, usual = jax.devices()[0], jax.local_devices

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return usual(backend=backend)

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    panel = jp.Panel(FRAME, "unit", "period")
    assert dynamic_panel(panel, ["x", "w"], device=accelerator).converged
    with pytest.raises(jp.ModelError, match="Unset JAX_PLATFORMS"):
        dynamic_panel(panel, ["x", "w"], device="cpu")
    FRAME.to_parquet(tmp_path / "whole.parquet")
    with pytest.raises(jp.ModelError, match="Unset JAX_PLATFORMS"):
        dynamic_panel(jp.scan_parquet(tmp_path / "whole.parquet", "unit", "period"), ["x", "w"])


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
@pytest.mark.slow
def test_every_program_lowers_for_cuda_without_callbacks(case, monkeypatch):
    """The programs are those that an accelerator runs, for its batches of starts and draws."""
    calls, bind = {}, programs.Program.bound

    def record(program, *arguments):
        if not programs.inside_trace():
            # A program that maps another has that as its first argument.
            mapped = [each for each in arguments[:1] if isinstance(each, programs.Program)]
            calls[program, *mapped] = arguments
        return bind(program, *arguments)

    with on(FORCED), monkeypatch.context() as patch:
        patch.setattr(programs.Program, "bound", record)
        fit_frame(case, case.example()).bootstrap(2, interval="studentised").summary()
    assert len(calls) > 1
    for (program, *_), arguments in calls.items():
        function = jax.jit(partial(program, *arguments[: program.static]))
        exported = jax.export.export(function, platforms=["cuda"])(*arguments[program.static :])
        assert not re.search(r"@\w*(callback|lapack)", exported.mlir_module())
