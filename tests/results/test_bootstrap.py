from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpanel as jp
from jaxpanel.core.inference.bootstrap import draw_weights
from jaxpanel.results.fit import record_of
from tests.helpers import quietly
from tests.models.test_custom import START, earnings, poisson_moments, skewed_earnings

VALUES = np.random.default_rng(0).exponential(size=120)


def counts(fit, draws, seed=0):
    weights = draw_weights(record_of(fit).solution.problem.sample, seed, range(draws))
    return weights.reshape(draws, -1)[:, : fit.n_units].astype(int)


def mean(values=VALUES, **options):
    return jp.fit_moments(lambda p, y: y - p["mean"], values, {"mean": 1.0}, starts=1, **options)


@cache
def studentised_mean():
    return mean().bootstrap(199, interval="studentised")


def test_each_interval_equals_its_definition():
    fit, samples = studentised_mean(), [np.repeat(VALUES, c) for c in counts(mean(), 199)]
    means, errors = np.array([[s.mean(), s.std() / np.sqrt(120)] for s in samples]).T
    centre, error, ends = VALUES.mean(), VALUES.std() / np.sqrt(120), [4, 194]
    expected = {
        "percentile": np.sort(means)[ends],
        "basic": 2 * centre - np.sort(means)[ends[::-1]],
        "studentised": centre - error * np.sort((means - centre) / errors)[ends[::-1]],
        None: centre - error * np.sort((means - centre) / errors)[ends[::-1]],
        "wald": stats.norm.interval(0.95, centre, means.std(ddof=1)),
    }
    assert_allclose(fit.draws["mean"], means)
    for method, limits in expected.items():
        assert_allclose(fit.conf_int(method=method).iloc[0], limits)
    assert fit.conf_int(0.999).isna().all().all()


@pytest.mark.parametrize("method", ["percentile", "basic", "studentised"])
@pytest.mark.parametrize("cluster", [None, np.arange(120) % 8], ids=["units", "clusters"])
def test_a_test_rejects_just_outside_its_interval(method, cluster):
    with quietly():
        fit = mean(cluster=cluster).bootstrap(199, interval=method)
    for level in (0.8, 0.95, 0.99):
        for end in fit.conf_int(level).iloc[0]:
            assert fit.test(f"2 * mean = {2 * end}").pvalue == pytest.approx(1 - level)
            moved = fit.derive(lambda p: p["mean"] - end)  # noqa: B023
            assert moved.pvalues.item() == pytest.approx(1 - level)
    assert fit.pvalues.item() < 1e-3


def test_derived_quantities_take_their_intervals_from_the_draws():
    fit = studentised_mean()
    after = fit.derive(lambda p: jnp.log(p["mean"]))
    before = mean().derive(lambda p: jnp.log(p["mean"])).bootstrap(199, interval="studentised")
    assert_allclose(after.conf_int(method="percentile"), np.log(fit.conf_int(method="percentile")))
    assert_allclose(before.tidy(), after.tidy())
    assert_allclose(fit.derive(lambda p: 3 * p["mean"]).conf_int(), 3 * fit.conf_int())


def test_a_quantity_that_jumps_has_an_interval_and_a_test_from_the_draws():
    rounded = studentised_mean().derive(lambda p: jnp.round(20 * p["mean"]))
    row = rounded.tidy(method="percentile").iloc[0]
    assert [row.lower, row.upper] == pytest.approx(np.sort(rounded.draws.derived)[[4, 194]])
    assert row.pvalue < 1e-3
    assert rounded.tidy().iloc[0][["pvalue", "lower"]].isna().all()


def test_clusters_are_drawn_whole():
    cluster = np.arange(120) % 40
    weights = counts(mean(cluster=cluster), 20)
    assert (weights == weights[:, :40][:, cluster]).all()
    assert (weights[:, :40].sum(axis=1) == 40).all()
    assert weights.max() > 2


@pytest.mark.parametrize("method", ["two-step", "iterated"])
@pytest.mark.slow
def test_a_gmm_draw_redoes_the_first_step(method):
    data = np.random.default_rng(0).negative_binomial(30, 0.94, 800).astype(float)
    options = {"start": {"log_rate": 0.0}, "method": method, "starts": 1}
    fit = jp.fit_moments(poisson_moments, data, **options)
    resampled, samples = fit.bootstrap(39), [np.repeat(data, c) for c in counts(fit, 39)]
    refits = [jp.fit_moments(poisson_moments, s, **options).params for s in samples]
    assert_allclose(resampled.draws, refits, atol=1e-6)


def test_a_false_model_is_still_rejected_after_a_bootstrap():
    """With 48 instruments for 500 units, draws that impose the model never rejected it."""
    rng = np.random.default_rng(0)
    shock, news = np.exp(0.6 * rng.normal(size=500)) * rng.standard_t(5, (2, 28, 500))
    effect, (x, y) = rng.normal(size=500), np.zeros((2, 28, 500))
    for t in range(1, 28):
        x[t] = 0.6 * x[t - 1] + 0.3 * effect + news[t]
        y[t] = 0.5 * y[t - 1] + x[t] + effect + shock[t] + 0.3 * shock[t - 1]
    period, unit = np.indices((8, 500)).reshape(2, -1)
    frame = pd.DataFrame({"unit": unit, "period": period, "y": y[20:].ravel(), "x": x[20:].ravel()})
    instruments = {"y": (2, None), "x": (1, None)}
    with quietly():
        fit = jp.arellano_bond("y ~ L(y) + x", jp.Panel(frame, "unit", "period"), gmm=instruments)
    test = fit.bootstrap(39).tests["overidentification"]
    assert test == fit.tests["overidentification"]
    assert test.pvalue < 0.05


@pytest.mark.parametrize("vectorised", [False, True])
def test_the_batch_size_does_not_change_the_draws(vectorised, monkeypatch):
    fit = jp.fit_covariance(earnings, skewed_earnings(0, 1000), START, starts=1)
    expected = fit.bootstrap(40, seed=5)
    monkeypatch.setattr("jaxpanel.runtime.series.CPU_BATCH", 20)
    monkeypatch.setattr("jaxpanel.runtime.devices.vectorised", lambda: vectorised)
    again = fit.bootstrap(40, seed=5)
    assert_allclose(again.draws, expected.draws, rtol=1e-9 * vectorised)
    assert again.tests == expected.tests
    assert not np.allclose(fit.bootstrap(40, seed=6).draws, expected.draws)


def test_failed_draws_are_counted_and_the_others_used():
    events = (np.arange(120) < 2).astype(float)
    fit = jp.fit_likelihood(lambda p, y: y * p - jnp.exp(p), events, 0.0, starts=1, solver="lm")
    eventless = int((counts(fit, 99) @ events == 0).sum())
    with pytest.warns(jp.ConvergenceWarning, match=f"{eventless} diverged"):
        resampled = fit.bootstrap(99)
    assert resampled.draw_counts == {"used": 99 - eventless, "on bound": 0, "diverging": eventless}
    assert f"{eventless} diverged" in str(resampled.summary())
    assert np.isfinite(resampled.tidy()).all().all()


def test_draws_on_a_bound_are_counted_and_used():
    values = VALUES - VALUES.mean() + 1
    fit = mean(values, bounds={"mean": (0.97, None)})
    below = int((counts(fit, 99) @ values / 120 < 0.97).sum())
    assert fit.bootstrap(99).draw_counts == {"used": 99, "on bound": below}
    assert below > 10


def test_what_needs_draws_says_how_to_get_them():
    with pytest.raises(jp.ModelError, match=r"Call bootstrap\(\)"):
        mean().conf_int(method="percentile")
    with pytest.raises(jp.ModelError, match='interval="studentised"'):
        mean().bootstrap(39).conf_int(method="studentised")
    with quietly(), pytest.raises(jp.ModelError, match="did not converge"):
        mean(max_steps=1, method="one-step").bootstrap()
