"""Functions that jump in a parameter get valid standard errors, or none and the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import linprog

import jaxpanel as jp
from jaxpanel.core.inference.jumps import jumps_along, may_jump
from jaxpanel.runtime.frozen import freeze
from tests.helpers import assert_coverage, quietly

X = np.random.default_rng(0).normal(size=1000)
START = {"m": 0.2, "s": 1.3}


def huber(gap):
    return jnp.where(jnp.abs(gap) < 1, gap**2 / 2, jnp.abs(gap) - 0.5)


def jumps(function):
    traced = freeze(function, 0.0)
    slope = jax.jit(jax.value_and_grad(traced))
    return may_jump(traced) and any(
        jumps_along(lambda at: np.array(slope(at)), [-2.0, 0.0, 2.0], 1e-4)
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda t: (t >= X).mean() + t**2,
        lambda t: jnp.floor(t + X).mean(),
        lambda t: jnp.argmax(jnp.array([t, 0.3, -t])) * 1.0,
        lambda t: jnp.where(t > 0.7, t, t / 2),
        lambda t: jnp.asarray(X)[(t + 5).astype(int)],
        lambda t: jax.lax.scan(lambda s, x: (s + t * x, 1.0 * (s > 1)), 0.0, X[:5])[1].sum(),
    ],
    ids=["indicator", "floor", "argmax", "where", "index", "loop"],
)
def test_a_jump_is_found(function):
    assert jumps(function)


def test_kinks_poles_and_steep_slopes_are_no_jumps():
    assert not jumps(lambda t: huber(X - t).sum())
    assert not jumps(lambda t: ((X - t) * (0.25 - (t > X))).sum())
    assert not jumps(lambda t: jnp.where(t > 0.3, 1, -1) * (t - 0.3) + jnp.tanh(1e5 * (t - 1.1)))
    assert not jumps(lambda t: jnp.where(t > -9, 1 / (t - 0.3), 0))


def test_a_function_without_a_comparison_of_its_parameters_needs_no_search():
    def tobit(t, y):
        kinks = jnp.abs(t) + jnp.maximum(t, y) + jnp.logaddexp(0, t)
        return jnp.where(y > 0, norm.logpdf(y, t), jax.nn.log_sigmoid(-t)) + kinks

    assert not may_jump(freeze(tobit, 0.0, 0.0))


def with_indicator(p, x):
    m, s = p["m"], p["s"]
    return [x - m, (x <= m + s / 2) - stats.norm.cdf(0.5), abs(x - m) - np.sqrt(2 / np.pi) * s]


@pytest.mark.slow
def test_intervals_cover_and_the_fit_test_holds_with_an_indicator_among_the_moments():
    samples = np.random.default_rng(1).normal(size=(150, 1000))
    fits = [jp.fit_moments(with_indicator, x, START, starts=1) for x in samples]
    assert_coverage([f.params for f in fits], [f.std_errors for f in fits], [0, 1])
    assert 0.01 < np.mean([f.tests["overidentification"].pvalue < 0.05 for f in fits]) < 0.1
    resampled = fits[0].bootstrap(199, progress=False)
    assert_allclose(resampled.std_errors, fits[0].std_errors, rtol=0.2)
    skewed = jp.fit_moments(with_indicator, X + X**2 / 4, START, starts=1)
    assert skewed.tests["overidentification"].pvalue < 0.01


@pytest.mark.slow
def test_a_quantile_regression_from_a_poor_start_equals_the_linear_program():
    design = np.column_stack([np.ones(1000), 2000 + X])
    y = 1 + X + np.random.default_rng(1).normal(size=1000)

    def moments(p, unit):
        return unit["z"] * (0.75 - (unit["y"] <= unit["z"] @ p))

    fit = jp.fit_moments(moments, {"z": design, "y": y}, np.zeros(2), starts=1)
    exact = -linprog(-y, A_eq=design.T, b_eq=[0, 0], bounds=(-0.25, 0.75)).eqlin.marginals
    density = stats.norm.pdf(stats.norm.ppf(0.75))
    errors = np.sqrt(0.75 * 0.25 * np.diag(np.linalg.inv(design.T @ design))) / density
    assert (np.abs(fit.params - exact) < 0.25 * errors).all()
    assert_allclose(fit.std_errors, errors, rtol=0.25)


def median(p, x):
    return (x <= p) - 0.5


@pytest.mark.slow
def test_a_median_is_found_far_from_the_start_but_has_no_standard_error_in_discrete_data():
    fit = jp.fit_moments(median, 5e4 + 1e4 * X, 0.0, starts=1)
    assert fit.params.item() == pytest.approx(5e4 + 1e4 * np.median(X), abs=40)
    assert fit.std_errors.item() == pytest.approx(1e4 * np.sqrt(np.pi / 2 / 1000), rel=0.2)
    with quietly():
        tied = jp.fit_moments(median, np.round(2 * X), 0.5, starts=1)
    assert not tied.converged
    assert "Many units jump at the same value" in tied.notes[0]


@pytest.mark.slow
def test_a_threshold_in_a_likelihood_has_no_standard_errors_until_it_is_smoothed_or_fixed():
    data = {"x": X, "y": (X > 0.5) + np.random.default_rng(1).normal(size=1000) / 2}

    def fit(above, **options):
        def loglik(p, unit):
            return -((unit["y"] - p["rise"] * above(unit["x"] - p["at"])) ** 2)

        start = {"rise": 0.5, "at": 0.5}
        return jp.fit_likelihood(loglik, data, start, starts=1, solver="lm", **options)

    with quietly():
        sharp = fit(lambda gap: gap > 0)
    assert sharp.std_errors.isna().all()
    assert sharp.notes[0].startswith("Your log-likelihood jumps in at, ")
    assert fit(lambda gap: gap > 0, bounds={"at": (0.5, 0.5)}).std_errors["rise"] > 0
    assert (fit(lambda gap: jax.nn.sigmoid(gap / 0.1)).std_errors > 0).all()


@pytest.mark.slow
def test_hubers_estimate_keeps_its_derivatives_and_has_no_warning():
    fits = [
        jp.fit_likelihood(lambda p, x: -huber(x - p), X, 1.0, starts=1, solver="lm"),
        jp.fit_moments(
            lambda p, x: jnp.where(abs(x - p) < 1, x - p, jnp.sign(x - p)), X, 0.5, starts=1
        ),
    ]
    for fit in fits:
        gaps = X - fit.params.item()
        error = np.linalg.norm(gaps.clip(-1, 1)) / (np.abs(gaps) < 1).sum()
        assert (fit.std_errors.item(), fit.notes) == (pytest.approx(error, rel=1e-6), ())


@pytest.fixture(scope="module")
def rows():
    return X[:, None] + np.random.default_rng(1).normal(size=(1000, 3))


@pytest.mark.slow
def test_a_structure_that_jumps_has_no_standard_errors(rows):
    with quietly():
        fit = jp.fit_covariance(
            lambda p: p[0] + jnp.floor(20 * p[1]) / 20 * jnp.eye(3), rows, np.ones(2), starts=1
        )
    assert fit.notes[0].startswith("Your structure jumps in theta[1], ")
    assert fit.std_errors.isna().all()


@pytest.mark.slow
def test_a_derived_share_keeps_its_arrays_and_has_standard_errors_only_from_draws(rows):
    fit = jp.fit_covariance(lambda p: p[0] + p[1] * jnp.eye(3), rows, np.ones(2), starts=1)
    points = X.copy()

    def function(p):
        return {"share": (points < p[0]).mean(), "kink": jnp.where(p[0] > p[1], p[0], p[1])}

    with pytest.warns(jp.IdentificationWarning, match="^share jumps"):
        derived = fit.derive(function)
    assert derived.std_errors.isna().tolist() == [True, False]
    expected = fit.bootstrap(39, progress=False).derive(function)
    points[:] = 0
    assert expected.std_errors["share"] > 0
    assert_allclose(derived.bootstrap(39, progress=False).draws, expected.draws)
