import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel.runtime import cache, programs
from tests.helpers import compilations

ROWS = np.random.default_rng(0).normal(size=(50, 2))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPANEL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def means(rows):
    return rows.mean(axis=0)


# Only the package's own functions are stored.
means.__module__ = "jaxpanel.tests"
MEANS = programs.Program(means, static=0)


def compiles(rows=ROWS):
    """Whether a process without loaded programs would compile. The result must be right."""
    programs._slot.cache_clear()
    with compilations() as names:
        found = MEANS(rows)
    np.testing.assert_allclose(found, rows.mean(axis=0))
    return bool(names)


def test_a_program_is_compiled_once_and_a_damaged_one_again(folder):
    assert [compiles(), compiles(), compiles(ROWS[:, :1])] == [True, False, True]
    assert folder.stat().st_mode & 0o77 == 0
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-9] + b"123456789")
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("fault", ["off", "a file", "shared", "jax's own"])
def test_a_cache_that_must_not_or_cannot_be_used_costs_only_time(folder, fault, monkeypatch):
    if fault == "off":
        monkeypatch.setenv("JAXPANEL_CACHE", "off")
    elif fault == "a file":
        folder.touch()
    elif fault == "shared":
        folder.mkdir()
        folder.chmod(0o777)
    else:
        monkeypatch.setattr(type(cache.jax.config), "jax_compilation_cache_dir", "elsewhere")
    assert [compiles(), compiles()] == [True, True]


def test_another_version_of_the_source_gets_none_of_the_programs(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(cache, "_SOURCE", b"another version")
    monkeypatch.setattr(cache, "_installation", cache._installation.__wrapped__)
    assert [compiles(), compiles()] == [True, False]


def test_the_oldest_programs_make_room(folder, monkeypatch):
    compiles()
    (old,) = folder.iterdir()
    monkeypatch.setattr(cache, "MAX_BYTES", 1.5 * old.stat().st_size)
    os.utime(old, (0, 0))
    compiles(ROWS[:, :1])
    assert len(list(folder.iterdir())) == 1
    assert not old.exists()


def weighted_mean(weights, wrap=lambda function: function):
    """The weights are the user's data, which the function closes over."""
    total = wrap(lambda p: (weights * p).sum())
    fit = jp.fit_likelihood(lambda p, y: -((y - total(p)) ** 2), ROWS[:, 0], 1.0, solver="lm")
    assert fit.params.item() == pytest.approx(ROWS[:, 0].mean() / weights.sum())


def test_other_values_in_a_closure_compile_nothing(folder):
    weighted_mean(np.linspace(1, 2, 7))
    with compilations() as names:
        weighted_mean(np.linspace(3, 5, 7))
    assert names == []


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_the_data_in_a_closure_stay_off_the_disk(folder, wrap):
    weights = np.random.default_rng(1).random(300)
    programs._slot.cache_clear()
    weighted_mean(weights, wrap)
    stored = [path.read_bytes() for path in folder.iterdir()]
    assert stored
    assert not any(weights[:2].tobytes() in each for each in stored)


def test_a_new_process_fits_from_the_cache_alone_even_if_jax_defaults_to_a_gpu():
    code = """if True:
        import functools, sys, jax, jaxpanel as jp
        from jaxpanel.runtime import cache
        cache.write, write = lambda *both: (print("compiled"), write(*both)), cache.write
        if sys.argv[1] == "cuda":
            Traced = jax.stages.Traced
            Traced.lower = functools.partialmethod(Traced.lower, lowering_platforms=("cuda",))
        panel = jp.simulate.DynamicDesign(n_units=1000, n_periods=4, regressor="fixed")(0)
        print(jp.dynamic_panel("y ~ L(y) + x", panel).params["x"])
    """
    first, second = (
        subprocess.check_output([sys.executable, "-c", code, default]).split()
        for default in ("cpu", "cuda")
    )
    assert second == first[-1:]
