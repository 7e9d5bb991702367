import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.core.summaries.characteristic import cos_sin

RNG = np.random.default_rng(0)
ROWS, WEIGHTS = RNG.gamma(2.0, size=(2500, 2)) - 1.5, RNG.uniform(size=2500)


@given(st.floats(-1e3, 1e3))
def test_the_series_give_the_cosine_and_sine(angle):
    assert_allclose(
        jax.jit(cos_sin)(angle), [np.cos(angle), np.sin(angle)], atol=1e-15 * (2 + abs(angle))
    )


@pytest.mark.parametrize("order", range(4))
def test_each_derivative_is_that_of_the_definition(order):
    def function(s):
        return jnp.log(WEIGHTS @ jnp.exp(1j * ROWS @ s) / WEIGHTS.sum())

    for _ in range(order):
        function = jax.jacfwd(function)
    points = np.array([[0.3, -0.2], [0.0, 0.5]])
    expected = jax.jit(jax.vmap(function))(points)
    assert_allclose(jp.log_cf(ROWS, points, order=order, weights=WEIGHTS), expected, atol=1e-12)


def test_memory_does_not_grow_with_units_times_points():
    gradient = jax.jit(jax.grad(lambda points, rows: jp.log_cf(rows, points, order=2).real.sum()))
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(100, 2), (1_000_000, 2)]]
    assert gradient.lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 8e8 / 10


def test_one_condition_has_the_closed_form_estimate_and_error():
    draws = 2 * RNG.standard_cauchy((1000, 1))
    fit = jp.fit_characteristic(lambda p, log_cf: log_cf([0.3]).real + 0.3 * p, draws, 1.0)
    waves = np.exp(0.3j * draws[:, 0])
    error = (waves / waves.mean()).real.std() / 0.3 / np.sqrt(1000)
    assert_allclose(fit.tidy().iloc[0, :2], [-np.log(abs(waves.mean())) / 0.3, error], rtol=1e-7)


def test_points_that_move_with_the_parameters_count_in_the_standard_error():
    """The frequency at which the modulus falls to a half, by the implicit function theorem."""
    draws = ROWS[:1000, :1]
    fit = jp.fit_characteristic(
        lambda s, log_cf: jax.vmap(log_cf)(s[None, None]).real + np.log(2), draws, 0.5, starts=1
    )
    waves = np.exp(1j * fit.params.iloc[0] * draws[:, 0])
    assert abs(waves.mean()) == pytest.approx(0.5)
    slope = (1j * draws[:, 0] * waves / waves.mean()).real.mean()
    error = (waves / waves.mean()).real.std() / abs(slope) / np.sqrt(1000)
    assert_allclose(fit.std_errors, [error], rtol=1e-7)


def test_two_steps_test_the_conditions():
    def cauchy(p, log_cf):
        s = jnp.array([0.2, 0.6])
        return log_cf(s[:, None]) - 1j * p["centre"] * s + p["scale"] * s

    rng, start = np.random.default_rng(1), {"centre": 0.0, "scale": 1.0}
    with pytest.warns(jp.DataWarning, match="weight comes from the same sample"):
        right, wrong = (
            jp.fit_characteristic(cauchy, draws, start, method="two-step", starts=1)
            for draws in (1 + rng.standard_cauchy((1000, 1)), rng.normal(size=(1000, 1)))
        )
    assert np.all(np.abs(right.params - 1) < 3 * right.std_errors)
    assert (
        wrong.tests["overidentification"].pvalue < 1e-6 < right.tests["overidentification"].pvalue
    )


def test_points_of_the_wrong_shape_are_refused():
    with pytest.raises(jp.ModelError, match="each of the 2 columns"):
        jp.fit_characteristic(lambda p, log_cf: log_cf([0.1]) - p, ROWS, 1.0)
