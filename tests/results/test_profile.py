import io
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpanel as jp
from tests.helpers import quietly

VALUES = np.random.default_rng(0).normal(0.2, 1.0, 40)


def normal(**options):
    def loglik(p, y):
        return -jnp.log(p["sd"]) - (y - p["mean"]) ** 2 / (2 * p["sd"] ** 2)

    return jp.fit_likelihood(
        loglik, VALUES, {"mean": 0.1, "sd": 1}, starts=1, solver="lm", **options
    )


def test_the_criterion_interval_is_the_likelihood_ratio_interval():
    fit, critical = normal(cov_type="unadjusted"), stats.chi2.ppf(0.95, 1)
    margin = VALUES.std() * np.sqrt(np.expm1(critical / 40))

    def excess(sd):
        ratio = VALUES.var() / sd**2
        return 40 * (ratio - 1 - np.log(ratio)) - critical

    sd = [optimize.brentq(excess, *ends) for ends in [(0.1, VALUES.std()), (VALUES.std(), 9)]]
    expected = [VALUES.mean() + np.array([-margin, margin]), sd]
    assert_allclose(fit.conf_int(method="criterion"), expected, atol=3e-4)
    profile = fit.profile("mean", expected[0])
    assert_allclose(profile.statistic, critical, atol=1e-3)
    assert_allclose(profile.criterion - fit.criterion, critical / 80, atol=1e-5)
    fit.plot("profile", parameter="sd").savefig(io.BytesIO())


def test_a_quadratic_criterion_gives_the_robust_wald_interval():
    rows = np.random.default_rng(0).standard_t(5, (500, 3))
    fit = jp.fit_covariance(
        lambda p: p[0] + p[1] * jnp.eye(3),
        rows + rows[:, :1],
        np.ones(2),
        method="unweighted",
        starts=1,
    )
    assert_allclose(fit.conf_int(0.9, method="criterion"), fit.conf_int(0.9), rtol=5e-4)


def test_the_interval_stops_at_a_bound():
    bound = VALUES.mean() - 0.1
    assert normal(bounds={"mean": (bound, None)}).conf_int(method="criterion").lower[
        "mean"
    ] == pytest.approx(bound)


def test_a_weak_ratio_gets_an_unbounded_interval():
    values = VALUES - VALUES.mean() + 0.2
    fit = jp.fit_moments(lambda p, y: y - 1 / p, values, 1.0, starts=1, center=True)
    with pytest.warns(jp.IdentificationWarning, match="95% interval of theta is unbounded"):
        lower, upper = fit.conf_int(method="criterion").iloc[0]
    assert lower == pytest.approx(1 / (0.2 + 1.959964 * values.std() / np.sqrt(40)), abs=0.01)
    assert upper == np.inf


def test_an_equally_good_optimum_is_named_and_enters_the_interval():
    with pytest.warns(jp.IdentificationWarning, match="fits about equally well, with theta = -2"):
        fit = jp.fit_moments(lambda p, y: y + 4 - p**2, VALUES, 0.1, starts=12)
    lower, upper = fit.conf_int(method="criterion").iloc[0]
    assert lower == pytest.approx(-upper, abs=1e-3)
    with quietly(), pytest.raises(jp.ModelError, match="after derive"):
        fit.derive(lambda p: p**2).conf_int(method="criterion")


@pytest.mark.parametrize("seed", [25, 27])
def test_a_step_that_leaves_the_models_domain_does_not_end_the_interval(seed):
    panel = jp.simulate.MeasurementErrorDesign(n_units=500, n_periods=5)(seed)
    with quietly():
        fit = jp.measurement_error("y ~ x + w", panel, mismeasured="x", starts=8)
        ends = fit.conf_int().loc["x"]
    assert np.isfinite(ends).tolist() == [seed == 25, True]
    for end in ends[np.isfinite(ends)]:
        statistic = fit.profile("x", np.linspace(fit.params["x"], end, 60)).statistic
        assert statistic.iloc[-1] == pytest.approx(3.8415, abs=0.05)


def test_an_infinite_end_is_noted_and_drawn_as_an_arrow():
    fit = jp.fit_moments(
        lambda p, y: y - 1 / p, VALUES - VALUES.mean() + 0.2, 1.0, starts=1, center=True
    )
    fit = replace(fit, interval="criterion")
    assert "interval of theta is unbounded" in str(fit.summary())
    with quietly():
        (axes,), lower = fit.plot().axes, fit.conf_int().lower.item()
    ((start, end),) = (segment[:, 0] for segment in axes.collections[0].get_segments())
    assert start == lower < fit.params.item() < end < np.inf
    assert [line.get_xdata().tolist() for line in axes.lines if line.get_marker() == ">"] == [[end]]


@pytest.mark.slow
def test_the_interval_steps_across_a_slope_of_zero(shared_data):
    frame = shared_data("ew2012_investment").query("2002 <= fyear <= 2007")
    frame = frame[frame.groupby("gvkey").fyear.transform("size") >= 3]
    with quietly():
        fit = jp.measurement_error(
            "ik ~ q + cfk", jp.Panel(frame, "gvkey", "fyear"), mismeasured="q"
        )
    ends = fit.conf_int().loc["q"]
    assert_allclose(ends, [-0.007, 0.021], atol=5e-4)
    assert_allclose(fit.profile("q", ends).statistic, 3.84, atol=0.05)
