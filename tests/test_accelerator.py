"""The accelerator's way of working, forced on a CPU."""

from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpanel as jp
from benchmarks.devices import agreement
from benchmarks.devices.targets import AS_AN_ACCELERATOR, FORCED
from jaxpanel.core.solvers.levenberg import levenberg_marquardt
from jaxpanel.core.summaries.sample import make_sample, thinned
from jaxpanel.results.fit import record_of
from jaxpanel.runtime import admission, batching, devices, programs
from tests.estimators import CASES, fit_frame
from tests.helpers import compilations

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
GB, ROUND = 1 << 30, "levenberg_marquardt"

# With another N these compile their solvers again, which takes most of the test's time.
SOLVE_ON_UNITS = (
    "errors_in_variables",
    "fit_moments",
    "fit_likelihood",
    "dependent_factors",
    "fit_characteristic",
)


def force(monkeypatch, free=8 * GB):
    for name, value in AS_AN_ACCELERATOR.items():
        monkeypatch.setattr(name, value)
    monkeypatch.setattr(devices, "memory_budget", lambda: free)


@contextmanager
def traffic():
    """Count the programs that run, by name, and the transfers to and from the device.

    Those of the solver's rounds are left out, because their number depends on its progress.
    """
    counts, run, get = Counter(), programs.Program.__call__, jax.device_get

    def dispatch(program, *arguments):
        name = (arguments[0] if program.__name__ == "_each" else program).__name__
        if not programs.inside_trace():
            counts[name] += 1
            if name != ROUND:
                leaves = jax.tree.leaves(arguments[program.static :])
                counts["to device"] += sum(isinstance(leaf, np.ndarray) for leaf in leaves)
        return run(program, *arguments)

    def fetch(tree):
        counts["to host"] += 1
        return get(tree)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs.Program, "__call__", dispatch)
        patch.setattr(jax, "device_get", fetch)
        yield counts
    counts["to host"] -= counts[ROUND]


def fitted(case, frame):
    with traffic() as counts:
        fit = fit_frame(case, frame)
    del counts[ROUND]
    return fit, counts


def resampled(fit, draws):
    with traffic() as counts:
        return fit.bootstrap(draws, progress=False), counts


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_estimator_gives_the_cpus_results_from_the_cache_in_few_calls(case, monkeypatch):
    (figures,) = agreement.ROWS[case.name](FORCED, True)
    assert figures["gap"] < 1e-7
    frame = case.example()
    force(monkeypatch)
    fit, fit_counts = fitted(case, frame)
    draws, draw_counts = resampled(fit, 8)
    assert resampled(fit, 5)[1] == draw_counts
    assert draw_counts["to host"] <= 2
    assert ROUND not in draw_counts

    programs._slot.cache_clear()
    programs._footprint.cache_clear()
    with compilations() as compiled:
        again = fit_frame(case, frame)
        again.tidy()
        assert again.bootstrap(8).tests == draws.tests
    assert compiled == []

    if case.name in SOLVE_ON_UNITS:
        return
    thrice = pd.concat([frame.assign(unit=frame.unit + 1000 * copy) for copy in range(3)])
    larger, larger_counts = fitted(case, thrice)
    assert larger_counts <= fit_counts
    assert resampled(larger, 8)[1] <= draw_counts


def test_starts_and_profiles_share_one_solver_and_the_profiles_go_in_step(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(300, 4)) @ np.triu(np.ones((4, 4)))

    def fit():
        structure = lambda p: jnp.minimum.outer(*[jnp.cumsum(p**2)] * 2)  # noqa: E731
        return jp.fit_covariance(structure, rows, np.ones(4), starts=3)

    with traffic() as alone:
        expected = fit().conf_int(method="criterion")
    force(monkeypatch)
    prepared, prepare = [], programs.Program._prepare
    monkeypatch.setattr(
        programs.Program, "_prepare", lambda *a: prepared.append(a[1][0][:1]) or prepare(*a)
    )
    with traffic() as in_step:
        limits = fit().conf_int(method="criterion")
    assert_allclose(limits, expected, rtol=1e-8)
    assert prepared.count((levenberg_marquardt,)) == 1
    assert 4 * in_step[ROUND] < alone[ROUND]


def test_chunks_grow_with_the_free_memory_and_thin_to_the_same_units(monkeypatch):
    units = np.arange(1e6)
    sample = make_sample(units)
    expected = thinned(sample, 4).units
    assert sample.present.shape == (1024, 1024)
    for free, shape in {32 * GB: (8, 1 << 17), GB: (128, 1 << 13), 0: (1024, 1024)}.items():
        force(monkeypatch, free)
        sample = make_sample(units)
        assert sample.present.shape == shape
    force(monkeypatch, 32 * GB)
    assert make_sample(np.zeros((20_000, 300))).present.shape == (10, 2048)
    sample = make_sample(units)
    with traffic() as counts:
        assert_array_equal(thinned(sample, 4).units, expected)
    assert +counts == {"_stretches": 1, "to device": 1}


def simulated_logit(units):
    """A random-effects logit, with 25 draws of the effect."""
    rng = np.random.default_rng(0)
    effects, x = rng.normal(size=(25, 1)), rng.normal(size=(units, 5))
    y = x + rng.normal(size=(units, 1)) + rng.logistic(size=x.shape) > 0

    def loglik(p, unit):
        index = (2 * unit["y"] - 1) * (p["b"] * unit["x"] + p["sd"] * effects)
        return jax.nn.logsumexp(jax.nn.log_sigmoid(index).sum(axis=1))

    start = {"b": 1.0, "sd": 1.0}
    return jp.fit_likelihood(loglik, {"y": 1.0 * y, "x": x}, start, starts=1, solver="lm")


def many_frequencies(units):
    points = np.linspace(0.01, 1, 20)[:, None]

    def conditions(p, log_cf):
        return log_cf(points).real + p["b"] * points[:, 0] ** 2 / 2

    rows = np.random.default_rng(0).normal(size=(units, 1))
    return jp.fit_characteristic(conditions, rows, {"b": 0.5}, starts=1)


@pytest.mark.slow
@pytest.mark.parametrize("estimate", [simulated_logit, many_frequencies])
def test_chunks_shrink_for_a_function_that_needs_much_memory(estimate, monkeypatch):
    budget, units, sizes, admitted = 8 << 20, 16_384, [], admission.admitted

    def measured(code, held):
        sizes.append(code.memory_analysis().temp_size_in_bytes)
        return admitted(code, held)

    force(monkeypatch, budget)
    monkeypatch.setattr(admission, "admitted", measured)
    # Without these allowances for any model, a small function stands in for a large one.
    monkeypatch.setattr("jaxpanel.core.summaries.sample.ROW_BYTES", 1)
    monkeypatch.setattr("jaxpanel.core.summaries.sample.PAIR_BYTES", 1)
    fit = estimate(units)
    chunks = len(record_of(fit).solution.problem.sample.present)
    assert max(sizes) <= budget < chunks * max(sizes)
    assert fit.params["b"] == pytest.approx(1, abs=4 * fit.std_errors["b"])


def test_what_the_device_holds_is_not_free(monkeypatch):
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 8 * GB, "bytes_in_use": 6 * GB})
    monkeypatch.setattr(devices, "own_device", lambda: device)
    assert devices.free_memory() == GB


@programs.program()
def _spread(_, shared, own):
    return jnp.sort(jnp.outer(jnp.sort(shared.ravel())[: len(own)], own)).sum()


def test_a_batch_is_as_wide_as_fits_and_pays_once_for_shared_work():
    shared, own, budget = np.ones((1000, 1000)), np.ones((1, 100)), 40 << 20
    with compilations() as compiled:
        width = batching.widest([(_spread, None, (shared, batching.Each(own)))], 1024, budget)
    assert compiled == []
    arguments = _spread, None, True, shared, batching.Each(np.ones((width, 100)))
    needed = batching._on_one_device.lower(*arguments).compile().memory_analysis()
    assert budget / 8 < needed.temp_size_in_bytes <= budget
    assert 32 <= width < 1024
