from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

from jaxpanel.core.criterion import Criterion, Distance
from jaxpanel.core.solvers.descent import descend
from jaxpanel.core.solvers.levenberg import COLD
from jaxpanel.core.solvers.minimise import run_from, run_starts
from jaxpanel.core.solvers.multistart import distinct_optima, scatter
from jaxpanel.core.solvers.run import Region, Status
from jaxpanel.runtime import batching, effort


@dataclass(frozen=True)
class Squares(Distance):
    function: object

    def residuals(self, theta, summaries):
        return self.function(theta, summaries)


@dataclass(frozen=True)
class Scalar(Criterion):
    function: object

    def value(self, theta, summaries):
        return self.function(theta)


LINEAR = Squares(lambda theta, data: data[0] @ theta - data[1])
VALLEY = Squares(lambda t, s: jnp.array([10 * (t[1] * s[1] - (t[0] * s[0]) ** 2), 1 - t[0] * s[0]]))
TWO_WELLS = Squares(lambda t, _: jnp.array([t[0] ** 2 - 1, 0.1 * (t[0] - 1)]))


def solve(criterion, start, data=None, region=None, steps=500):
    start = np.array(start, float)
    region = region or Region.unbounded(len(start))
    return run_from(criterion, data, start, region, steps, COLD)


@pytest.mark.parametrize(
    ("criterion", "data"),
    [
        (VALLEY, np.ones(2)),
        (Scalar(lambda t: 1e8 * (t[1] - t[0] ** 2) ** 2 + (1 - t[0]) ** 2), None),
    ],
)
def test_all_drivers_take_the_same_steps(criterion, data):
    start, region = np.array([-1.2, 1.0]), Region.unbounded(2)
    stepwise = run_from(criterion, data, start, region, 12)
    fused = jax.jit(lambda at: run_from(criterion, data, at, region, 12))(start)
    assert stepwise.steps == fused.steps
    assert stepwise.status == fused.status
    assert_allclose(stepwise.theta, fused.theta, rtol=1e-6)
    with effort.repeating():
        in_stretches = run_from(criterion, data, start, region, 12)
    assert in_stretches.steps == fused.steps
    assert_allclose(in_stretches.theta, fused.theta, rtol=1e-6)


@given(seed=st.integers(0, 10**6))
def test_bounded_least_squares_equals_scipys(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(12, 6)) + rng.normal(size=(12, 1)), 3 * rng.normal(size=12)
    region = Region(-rng.random(6), rng.random(6), np.full(6, np.inf))
    run = solve(LINEAR, np.zeros(6), (matrix, target), region)
    expected = lsq_linear(matrix, target, region[:2], method="bvls", tol=1e-14)
    assert run.status == Status.CONVERGED
    assert_allclose(run.theta, expected.x, atol=1e-9)
    assert_array_equal(
        (run.theta == region.lower) | (run.theta == region.upper), expected.active_mask != 0
    )


def test_the_path_does_not_depend_on_the_parameters_scale():
    scales = np.array([2.0**-30, 2.0**25])
    plain, scaled = solve(VALLEY, [-1.2, 1], np.ones(2)), solve(VALLEY, [-1.2, 1] / scales, scales)
    assert plain.steps == scaled.steps
    assert_allclose(scaled.theta * scales, 1, rtol=1e-10)


@pytest.mark.parametrize(
    ("criterion", "start", "steps", "status"),
    [
        (TWO_WELLS, [5.0], 2, Status.OUT_OF_STEPS),
        (Squares(lambda t, _: jnp.exp(-t)), [0.0], 500, Status.DIVERGING),
        (Squares(lambda t, _: 1 / t), [1.0], 500, Status.DIVERGING),
        (Squares(lambda t, _: jnp.log(t)), [-1.0], 500, Status.NOT_FINITE),
        (Squares(lambda t, _: jnp.where(t > 0, t + 1, jnp.nan)), [1.0], 500, Status.STALLED),
        (Squares(lambda t, _: jnp.log(t) + 5), [1.0], 500, Status.CONVERGED),
    ],
)
def test_each_ending_has_its_status(criterion, start, steps, status):
    assert solve(criterion, start, steps=steps).status == status


def test_a_run_whose_derivatives_round_to_zero_has_not_converged():
    """The second term is a logit's, for a dummy that predicts perfectly."""
    criterion = Scalar(lambda t: 1 + (t[0] + t[1]) ** 2 + jnp.logaddexp(0, t[1]) - t[1])
    assert solve(criterion, [0.0, 0.0]).status == Status.DIVERGING


def test_newtons_method_follows_a_narrow_curved_valley():
    """With straight steps alone, it runs out of steps."""
    run = solve(
        Scalar(lambda t: 1e8 * (t[1] - t[0] ** 2) ** 2 + (1 - t[0]) ** 2), [-1.2, 1], steps=300
    )
    assert run.status == Status.CONVERGED
    assert_allclose(run.theta, 1, rtol=1e-6)


def test_newtons_method_leaves_a_concave_region():
    run = solve(Scalar(lambda t: jnp.cos(t[0])), [0.1])
    assert run.status == Status.CONVERGED
    assert_allclose(np.cos(run.theta), -1)


@pytest.mark.parametrize("name", ["lbfgs", "adam"])
def test_optax_finds_a_bounded_minimum_on_its_own(name):
    scales = np.array([1e-4, 1.0, 1e4, 1.0])
    criterion = Scalar(lambda t: jnp.cosh(t / scales - 1).sum())
    region = Region(
        np.array([-np.inf, 2, -np.inf, -1]), np.array([np.inf, np.inf, 3e4, 0.5]), np.inf
    )
    run = descend((criterion, name), None, np.array([0.0, 3.0, 0.0, 0.0]), region, 5000)
    assert run.status == Status.CONVERGED
    assert_allclose(run.theta / scales, [1, 2, 1, 0.5], atol=1e-4)


@pytest.mark.parametrize("vectorised", [False, True])
def test_multistart_counts_the_starts_in_each_basin(vectorised, monkeypatch):
    monkeypatch.setattr("jaxpanel.runtime.devices.vectorised", lambda: vectorised)
    monkeypatch.setattr(batching, "MAX_STARTS", 2)
    starts = np.array([[-2.0], [3.0], [-0.5], [np.nan], [-1.5], [0.7], [-900.0]])
    found = distinct_optima(run_starts(TWO_WELLS, None, starts, Region.unbounded(1), 500))
    assert found.counts.tolist() == [2, 4]
    assert_allclose(found.runs.theta[found.optima, 0], [1, -(1 + np.sqrt(0.98)) / 2])
    assert found.runs.status[3] == Status.NOT_FINITE


def test_scattered_starts_are_seeded_and_feasible():
    criterion, region = (
        Squares(lambda t, _: jnp.log(t)),
        Region(np.array([-9.0]), np.array([1.5]), np.inf),
    )
    draws = [scatter(criterion, None, np.ones(1), region, 50, seed) for seed in (0, 0, 1)]
    assert_array_equal(draws[0], draws[1])
    assert draws[0][1] != draws[2][1]
    assert ((draws[0] > 0) & (draws[0] < 1.5)).all()
