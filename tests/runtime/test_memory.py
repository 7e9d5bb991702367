import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, BrokenBarrierError
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import jaxpanel as jp
from jaxpanel.runtime import admission, devices, memory

GB = 2**30
V1, V2 = "memory/{}/memory.limit_in_bytes", "{}/memory.max"


@pytest.mark.parametrize(
    ("membership", "file", "limits"),
    [
        ("0::/slurm/job/task", V2, {"slurm": 9, "slurm/job": 4, "slurm/job/task": "max", "x": 1}),
        ("3:cpu:/x\n4:memory:/slurm/job/task\n0::/", V1, {"": 99, "slurm/job": 4, "x": 1}),
        ("4:memory:/docker/hidden", V1, {"": 4}),
        ("0::/", V2, {"": 4}),
    ],
)
def test_the_limit_of_any_enclosing_control_group_is_found(tmp_path, membership, file, limits):
    files = {f"sys/fs/cgroup/{file.format(group)}": limit for group, limit in limits.items()}
    for name, content in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert min(memory.cgroup_limits(tmp_path)) == 4


def test_windows_is_asked_for_its_memory(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=123))
    monkeypatch.setattr(sys, "platform", "win32")
    assert memory.system_memory.__wrapped__() == 123


@pytest.mark.parametrize(
    ("text", "size"), [("16GB", 16 * GB), ("512 mib", GB // 2), ("1.5T", 1536 * GB)]
)
def test_the_setting_replaces_the_memory_and_only_lowers_an_accelerators(monkeypatch, text, size):
    monkeypatch.setenv("JAXPANEL_MEMORY", text)
    assert (memory.host_memory(), devices.memory_budget()) == (size, size // 2)
    assert memory.device_memory(20 * GB) == min(size, 20 * GB)


@pytest.mark.parametrize("text", ["16", "0GB", "-1GB", "1,5GB", "lots"])
def test_a_setting_that_is_no_size_is_refused(monkeypatch, text):
    monkeypatch.setenv("JAXPANEL_MEMORY", text)
    with pytest.raises(jp.ModelError, match=f"JAXPANEL_MEMORY must be .* 16GB .* not '{text}'"):
        memory.host_memory()


def wasteful(value):
    """It holds a matrix of 8 MB."""
    matrix = jnp.sin(value * jnp.arange(1024.0**2).reshape(1024, 1024))
    return jnp.tanh(matrix @ matrix[:, :2]).mean()


def wasteful_design(key):
    return wasteful(jax.random.normal(key)) + jnp.arange(9.0)


def summarise(data):
    return jp.core.Estimate(*[data.mean()] * len(jp.core.Estimate._fields))


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: jp.fit_likelihood(lambda p, y: wasteful(p[0] * y), np.arange(9.0), np.ones(1)),
        lambda: jp.monte_carlo(
            wasteful_design, summarise, replications=2, truth=0.0, vectorise=True
        ),
    ],
)
def test_a_function_that_needs_too_much_memory_is_refused(monkeypatch, attempt):
    monkeypatch.setenv("JAXPANEL_MEMORY", "8MB")
    with pytest.raises(jp.ModelError, match=r"need about [\d.]+ [MG]B .* is 6\.0 MB.*lax\.map"):
        attempt()


@pytest.mark.parametrize(
    ("size", "together"), [(GB // 5, True), (GB // 3, False), (2 * GB // 3, False)]
)
def test_programs_run_side_by_side_only_if_they_fit_together(monkeypatch, size, together):
    monkeypatch.setenv("JAXPANEL_MEMORY", "1GB")
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    meeting = Barrier(2, timeout=60 if together else 0.1)

    def code(_):
        try:
            return meeting.wait() >= 0
        except BrokenBarrierError:
            return False

    code.memory_analysis = lambda: SimpleNamespace(
        temp_size_in_bytes=size, output_size_in_bytes=0, argument_size_in_bytes=0
    )
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(admission.admitted(code), range(2))) == [together] * 2
