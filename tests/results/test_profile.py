import io
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpanel as jp
from jaxpanel.core.inference import profile as profiles
from tests.helpers import assert_round_trip, quietly

VALUES = np.random.default_rng(0).normal(0.2, 1.0, 40)


def normal(values=VALUES, **options):
    def loglik(p, unit):
        return -jnp.log(p["sd"]) - (unit["y"] - p["mean"]) ** 2 / (2 * p["sd"] ** 2)

    data = values if isinstance(values, pd.DataFrame) else {"y": values}
    return jp.fit_likelihood(loglik, data, {"mean": 0.1, "sd": 1}, starts=1, solver="lm", **options)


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


def deviance(mean, sd, values=VALUES):
    """Twice the fall in the log likelihood from its maximum."""
    best = stats.norm.logpdf(values, values.mean(), values.std())
    return 2 * (best - stats.norm.logpdf(values, mean, sd)).sum()


def lowest(function):
    return optimize.minimize_scalar(function, bounds=(0.05, 3), options={"xatol": 1e-9}).fun


def test_the_criterion_test_is_the_likelihood_ratio_test():
    fit = replace(normal(cov_type="unadjusted"), interval="criterion")
    ratio = fit.derive(lambda p: {"ratio": p["mean"] / p["sd"]})
    tests = [
        (fit.test("mean = 0.5, sd = 1"), deviance(0.5, 1), 2),
        (fit.wald("mean = sd = 0.7"), deviance(0.7, 0.7), 2),
        (fit.test("2 * mean = 1"), lowest(lambda sd: deviance(0.5, sd)), 1),
        (fit.test("mean + sd = 1.5"), lowest(lambda sd: deviance(1.5 - sd, sd)), 1),
        (ratio.test("ratio = 0.6"), lowest(lambda sd: deviance(0.6 * sd, sd)), 1),
    ]
    for test, stat, df in tests:
        assert (test.stat, test.df) == (pytest.approx(stat, abs=1e-3), df)
        assert test.pvalue == pytest.approx(stats.chi2.sf(stat, df), rel=1e-3)
    at_zero = stats.chi2.sf(lowest(lambda sd: deviance(0.0, sd)), 1)
    assert [fit.pvalues["mean"], ratio.pvalues.item()] == pytest.approx([at_zero] * 2, rel=1e-3)
    for end in ratio.conf_int().iloc[0]:
        assert lowest(lambda sd: deviance(end * sd, sd)) == pytest.approx(3.8415, abs=0.01)  # noqa: B023


def test_the_robust_test_does_not_depend_on_how_a_restriction_is_written():
    fit = replace(normal(np.exp(VALUES) - 1), interval="criterion")
    ratio = fit.derive(lambda p: {"ratio": p["mean"] / p["sd"]})
    assert ratio.pvalues.item() == pytest.approx(fit.pvalues["mean"], rel=1e-2)
    expected = fit.test("mean = 0.8 * sd").stat
    assert ratio.test("ratio = 0.8").stat == pytest.approx(expected, rel=1e-3)


def test_a_joint_fit_tests_by_the_criteria_of_its_parts():
    other = np.random.default_rng(1).normal(0.5, 1.5, 40)
    fits = {
        "a": replace(normal(pd.DataFrame({"y": VALUES}, range(100, 140))), interval="criterion"),
        "b": replace(normal(pd.DataFrame({"y": other}, range(200, 240))), interval="criterion"),
    }
    with quietly():
        both = jp.joint(fits)
    assert_allclose(both.tidy(), pd.concat([fit.tidy() for fit in fits.values()]))
    ratios = {name: fit.derive(lambda p: p["mean"] / p["sd"]) for name, fit in fits.items()}
    with quietly():
        mixed = jp.joint(ratios | {"c": replace(fits["b"], interval="wald")})
    expected = [*(fit.tidy() for fit in ratios.values()), fits["b"].tidy(method="wald")]
    assert_allclose(mixed.tidy(), pd.concat(expected), rtol=2e-3, atol=1e-6)
    # The two samples are independent, so their statistics add.
    grid = np.linspace(fits["a"].params["sd"], fits["b"].params["sd"], 101)
    expected = sum(fit.profile("sd", grid).statistic for fit in fits.values()).min()
    assert both.tests["equality[sd]"].stat == pytest.approx(expected, abs=5e-3)
    assert abs(both.test("a.sd = b.sd", method="wald").stat - expected) > 0.1


def test_a_loaded_fit_keeps_the_criterions_tests_of_one_coefficient(tmp_path):
    fit = replace(normal(), interval="criterion")
    loaded = assert_round_trip(fit, tmp_path)
    assert loaded.test("mean = 0").pvalue == fit.pvalues["mean"]
    for value in (0.66, 0.9, 1.0):
        expected = fit.test(f"sd = {value}").pvalue
        assert loaded.test(f"sd = {value}").pvalue == pytest.approx(expected, rel=0.25)
    with pytest.warns(jp.JaxpanelWarning, match="has Wald's test"):
        assert loaded.test("mean = sd") == fit.test("mean = sd", method="wald")
    with pytest.warns(jp.JaxpanelWarning, match="delta method"):
        assert loaded.derive(lambda p: p["sd"] ** 2).interval == "wald"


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
    for null in ("theta[0] = 1.5, theta[1] = 2", "theta[0] = theta[1] - 0.3"):
        expected = fit.test(null).stat
        assert fit.test(null, method="criterion").stat == pytest.approx(expected, rel=1e-3)


def test_a_nearly_quadratic_criterion_takes_few_refits_in_few_batches(monkeypatch):
    fit = normal(np.tile(VALUES, 10))
    batches, run_starts = [], profiles.run_starts

    def counted(criterion, summaries, starts, *rest, **options):
        batches.append(len(starts))
        return run_starts(criterion, summaries, starts, *rest, **options)

    monkeypatch.setattr(profiles, "run_starts", counted)
    fit.conf_int(method="criterion")
    assert len(batches) <= 3
    assert sum(batches) <= 10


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
    assert fit.test("theta = 0", method="criterion").pvalue > 0.1
    with quietly(), pytest.raises(jp.ModelError, match="after derive"):
        fit.derive(lambda p: p**2).profile("derived")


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
