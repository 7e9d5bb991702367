"""The accelerator's way of working, forced on a CPU."""

import ast
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxpanel as jp
from benchmarks.devices import agreement
from benchmarks.devices.targets import AS_AN_ACCELERATOR, FORCED
from jaxpanel.core.summaries.sample import make_sample, thinned
from jaxpanel.results.fit import record_of
from jaxpanel.runtime import admission, batching, devices, programs
from tests.estimators import CASES
from tests.helpers import compilations

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
GB = 1 << 30
# What would tell code outside runtime/ which devices there are.
QUESTIONS = {
    *("vectorised", "mesh", "cpus", "own_device", "platform", "device_kind", "default_backend"),
    *("local_devices", "device_count", "process_count", "process_index"),
}


def force(monkeypatch, free=8 * GB):
    for name, value in AS_AN_ACCELERATOR.items():
        monkeypatch.setattr(name, value)
    monkeypatch.setattr(devices, "memory_budget", lambda: free)


def count_runs(monkeypatch):
    """A list that gets an entry for each run of a program."""
    runs, bind = [], programs.Program.bound

    def bound(program, *arguments):
        run = bind(program, *arguments)
        if programs.inside_trace():
            return run
        return lambda *rest: runs.append(program) or run(*rest)

    monkeypatch.setattr(programs.Program, "bound", bound)
    return runs


def questions_in(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.alias) and node.name in QUESTIONS:
            yield node.name
        if isinstance(node, ast.Attribute) and node.attr in {*QUESTIONS, "devices"}:
            text = ast.unparse(node)
            if text == "jax.devices" or (node.attr in QUESTIONS and text != "sys.platform"):
                yield text


def test_only_the_runtime_asks_about_the_device():
    sample = "from a import mesh; chosen()[0].platform; jax.devices(); sys.platform"
    assert set(questions_in(sample)) == {"mesh", "chosen()[0].platform", "jax.devices"}
    package = Path(jp.__file__).parent
    outside = set(package.rglob("*.py")) - set(package.glob("runtime/*.py"))
    asked = [(path, name) for path in outside for name in questions_in(path.read_bytes())]
    assert asked == []


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_estimator_and_its_draws_give_the_cpus_results(case):
    (figures,) = agreement.ROWS[case.name](FORCED, True)
    assert figures["gap"] < 1e-7


def random_walk():
    rows = np.random.default_rng(0).normal(size=(300, 4)) @ np.triu(np.ones((4, 4)))

    def structure(p):
        variances = jnp.cumsum(p**2)
        return jnp.minimum(variances[:, None], variances)

    return jp.fit_covariance(structure, rows, np.ones(4), starts=3)


def test_starts_profiles_and_draws_give_the_cpus_results(monkeypatch):
    def results():
        fit = random_walk()
        return fit.tidy(), fit.conf_int(method="criterion"), fit.bootstrap(11).draws

    expected = results()
    force(monkeypatch)
    for ours, cpus in zip(results(), expected, strict=True):
        pd.testing.assert_frame_equal(ours, cpus, rtol=1e-7)


def test_a_batch_of_draws_is_one_call_of_one_program(monkeypatch):
    force(monkeypatch)
    fit = random_walk()
    runs = count_runs(monkeypatch)
    fit.bootstrap(11)
    runs.clear()
    fit.bootstrap(16)
    for_two_batches = len(runs)
    with compilations() as compiled:
        fit.bootstrap(37, seed=1)
    # The forced batches hold eight draws.
    assert (len(runs) - 2 * for_two_batches, compiled) == (3, [])


def test_an_accelerator_does_not_compute_in_numpy(monkeypatch):
    doubled = programs.Program(lambda values: 2 * values, static=0, portable=True)
    assert isinstance(doubled(np.ones(3)), np.ndarray)
    force(monkeypatch)
    assert isinstance(doubled(np.ones(3)), jax.Array)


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
    assert_array_equal(thinned(make_sample(units), 4).units, expected)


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
