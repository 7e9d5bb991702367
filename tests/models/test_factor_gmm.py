from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.data.blocks import Blocks
from jaxpanel.models.factor_gmm.ratios import count_factors, with_redundant_proxy
from tests.helpers import panel_to_rows, quietly

Design = jp.simulate.FactorDesign
BOTH = {"proxies": ["v1", "v2"], "weights": ["1", "initial(y)"]}


def estimate(panel, **options):
    """The paper's estimator, unless the options ask for time effects."""
    usual = {"gmm": {"y": (1, None), "x": (0, None)}, "time_effects": False}
    return jp.factor_gmm("y ~ L(y) + x", panel, **usual | options)


def holed(panel, seed=0):
    """Drop rows, and blank some values of the proxies' variables besides."""
    frame, rng = panel.frame, np.random.default_rng(seed)
    frame[["v1", "v2"]] = frame[["v1", "v2"]].mask(rng.random((len(frame), 2)) < 0.1)
    return jp.Panel(frame[rng.random(len(frame)) > 0.1], "unit", "period")


@pytest.mark.parametrize("regularized", [False, True])
def test_an_unbalanced_fit_equals_plain_numpy(regularized):
    panel = holed(Design()(seed=1))
    y, x, v1, v2 = np.split(panel_to_rows(panel, ["y", "x", "v1", "v2"]), 4, axis=1)
    rows = np.dstack([y[:, 1:], y[:, :-1], x[:, 1:]])
    rows[np.isnan(rows).any(axis=2)] = np.nan
    keep = ~np.isnan(rows).all(axis=(1, 2))
    sources, rows = np.hstack([y[:, :-1], x[:, 1:]])[keep], rows[keep]
    terms = np.dstack([v[:, 1:] * w for v in (v1, v2) for w in (1, y[:, :1])])[keep][
        :, :, : 4 if regularized else 1
    ]

    def mean_and_influence(values):
        mean = np.nanmean(values, axis=0)
        return mean, np.nan_to_num(values - mean) / (~np.isnan(values)).mean(axis=0)

    factor, psi = mean_and_influence(terms)
    if regularized:
        values, vectors = np.linalg.eigh(factor @ factor.T / 4)
        raw, factor = factor, 2 * vectors[:, -1:]
        psi = np.einsum("sl,sr,itr->itl", factor, raw, psi) + np.einsum(
            "sl,tr,isr->itl", factor, raw, psi
        )
        psi /= 4 * values[-1]
    t, s = np.array([(t, s) for t in range(4) for s in range(8) if s % 4 <= t]).T
    cross, moves = mean_and_influence(sources[:, s, None] * rows[:, t])
    loadings = np.eye(8)[s]
    jacobian = np.hstack([cross[:, 1:], factor[t] * loadings])
    theta = np.linalg.lstsq(jacobian, cross[:, 0])[0]
    each = (
        cross[:, 0]
        - jacobian @ theta
        + moves @ np.r_[1, -theta[:2]]
        - psi[:, t, 0] * (loadings @ theta[2:])
    )
    weight = np.linalg.inv(each.T @ each / len(each))
    bread = np.linalg.inv(jacobian.T @ weight @ jacobian)
    theta = bread @ jacobian.T @ weight @ cross[:, 0]

    options = BOTH | {"n_factors": 1} if regularized else {"proxies": "v1", "select": "all"}
    with quietly():
        fit = estimate(panel, first_step="identity", cov_type="unadjusted", **options)
    assert_allclose(fit.params, theta[:2], rtol=1e-8)
    assert_allclose(fit.cov, bread[:2, :2] / len(each), rtol=1e-7)
    gap = cross[:, 0] - jacobian @ theta
    assert fit.criterion == pytest.approx(gap @ weight @ gap)


def exact_panel():
    """No idiosyncratic error, so the moments hold exactly: two factors and an observed one."""
    rng, (unit, period) = np.random.default_rng(0), np.indices((300, 6)).reshape(2, -1)
    f, oil, loadings = (
        rng.normal(size=(6, 2))[period],
        rng.normal(size=6)[period],
        1 + rng.normal(size=(300, 3))[unit],
    )
    common = (f * loadings[:, :2]).sum(axis=1)
    z = rng.normal(size=1800)
    x = z + common + oil * loadings[:, 2] + rng.normal(size=1800)
    columns = {
        "x": x,
        "z": z,
        "y": 2 * x + common + oil * loadings[:, 2],
        "oil": oil,
        "size": loadings[:, 0],
    }
    columns |= {"a": f[:, 0] * loadings[:, 0], "b": common}
    return jp.Panel(pd.DataFrame({"unit": unit, "period": period} | columns), "unit", "period")


@pytest.mark.parametrize(
    "options",
    [
        {"proxies": ["b"], "weights": ["1", "size"], "select": "all"},
        {"proxies": ["a", "b"], "select": "all"},
        {"proxies": {"a": ["size"], "b": ["1"]}, "select": "all", "gmm": {"z": (-1, 2)}},
        {"proxies": ["a", "b"], "weights": ["1", "size"]},
    ],
)
def test_exact_moments_return_the_truth_with_every_kind_of_proxy(options):
    options = {"gmm": {"x": (None, None)}, "observed_factors": ["oil"], "steps": 1} | options
    with quietly():
        fit = jp.factor_gmm("y ~ x", exact_panel(), time_effects=False, **options)
        assert fit.params["x"] == pytest.approx(2, abs=1e-9)
        assert fit.tables["proxies"].shape == (6, 2)
        if options["gmm"] == {"x": (None, None)}:
            assert fit.n_moments == 36


@pytest.mark.parametrize("factors", [1, 2])
def test_every_rule_finds_the_number_of_factors(factors):
    panel = Design(n_units=20_000, n_periods=6, n_factors=factors)(seed=0)
    for rule in (None, "gr", "hybrid"):
        fit = estimate(panel, n_factors=rule, **BOTH)
        assert fit.tables["proxies"].shape[1] == factors
    assert fit.tables["residual_ratios"].eigenvalue_ratio.idxmax() == factors
    chosen = estimate(panel, select="bic", max_factors=2, **BOTH)
    assert chosen.tables["candidates"].factors[0] == factors
    assert len(chosen.tables["candidates"]) == 1 + 4 + 6
    assert (np.abs(chosen.params - [0.4, 0.6]) < 4 * chosen.std_errors).all()


def test_the_redundant_column_lets_every_proxy_count():
    fit = estimate(Design(n_units=20_000, n_periods=6, n_factors=2)(seed=0), proxies=["v1", "v2"])
    assert fit.tables["proxies"].shape[1] == 2


def test_zero_factors_are_gmm_with_an_intercept():
    panel = Design()(seed=0)
    fit = estimate(panel, n_factors=0, steps=1)
    frame = panel.frame.assign(lag=panel.frame.y.shift(), one=1.0).query("period > 0")
    y, x = np.split(panel_to_rows(panel, "yx"), 2, axis=1)
    fitted = []
    for t, rows in frame.groupby("period"):
        z = np.hstack([y[:, :t], x[:, 1 : t + 1]])
        fitted.append(z @ np.linalg.lstsq(z, rows[["y", "lag", "x", "one"]])[0])
    stacked = np.vstack(fitted)
    assert_allclose(fit.params, np.linalg.lstsq(stacked[:, 1:], stacked[:, 0])[0])
    assert list(fit.params.index) == ["L1.y", "x", "Intercept"]
    assert fit.tests["overidentification"].pvalue < 1e-6


def test_a_bootstrap_draw_redoes_the_principal_components():
    fit = estimate(Design(n_units=2000, n_factors=2, feedback=0.3)(seed=2), n_factors=2, **BOTH)
    resampled = fit.bootstrap(299, progress=False)
    assert_allclose(resampled.std_errors, fit.std_errors, rtol=0.2)
    assert np.median(resampled.nuisance.std_error / fit.nuisance.std_error) == pytest.approx(
        1, abs=0.3
    )


def test_the_design_has_the_papers_signal_to_noise_ratio():
    frame = Design(n_units=100_000, alpha=0.8, feedback=0.3)(seed=0).frame
    design = Design(n_units=100_000, alpha=0.8, feedback=0.3)
    shocks = np.random.default_rng(1).normal(size=(2, 100_000, 5))
    y, _ = design._recursion(shocks[0], np.sqrt(design._x_variance) * shocks[1])
    assert y[:, 1:].var(axis=0).mean() - 1 == pytest.approx(5, rel=0.02)
    assert frame.query("period > 0").groupby("period").y.var().mean() > 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give proxies, or n_factors=0"),
        ({"proxies": ["v1"], "weights": ["y"]}, r"one number for each unit, such as initial\(y\)"),
        ({"proxies": ["v1"], "observed_factors": ["x"]}, "one number for each period"),
        ({"proxies": ["v1"], "n_factors": 2}, "have rank 1"),
        ({"proxies": ["v1"], "n_factors": "gr"}, "too few proxies"),
        ({"proxies": ["v1"], "n_factors": 2, "select": "all"}, "uses all 1"),
        ({"proxies": ["v1"], "max_factors": 1}, "applies only"),
        ({"proxies": ["v1", "I(2 * v1)"], "select": "all"}, "adds nothing"),
        (BOTH | {"select": "all"}, "20 instruments for 22 parameters"),
    ],
)
def test_a_bad_option_names_the_cause(options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        estimate(Design()(seed=0), **options)


def test_an_intercept_needs_instruments_with_a_mean():
    frame = Design(n_units=800, n_periods=4)(0).frame
    frame["x"] -= frame.groupby("period").x.transform("mean")
    panel = jp.Panel(frame, "unit", "period")
    fit = partial(jp.factor_gmm, "y ~ x", panel, n_factors=0, steps=1, time_effects=False)
    with quietly():
        assert any('Add "1": (0, 0)' in note for note in fit(gmm={"x": (0, 0)}).notes)
    assert fit(gmm={"x": (0, 0), "1": (0, 0)}).params["Intercept"] == pytest.approx(frame.y.mean())


def test_without_time_effects_an_origin_that_dwarfs_the_spread_is_refused():
    frame = Design()(seed=0).frame
    with pytest.raises(jp.DataError, match="The mean of 'x'"):
        estimate(jp.Panel(frame.assign(x=frame.x + 1e7), "unit", "period"), proxies=["v1"])


def test_what_has_no_effect_is_named():
    panel, gmm = Design(n_units=800, n_periods=4)(0), {"y": (1, None), "x": (0, None)}
    with pytest.warns(jp.DataWarning, match="v2 adds no restriction"):
        estimate(panel, gmm=gmm | {"v2": (0, 0)}, proxies=pd.Index(["v1"]))
    with pytest.raises(jp.ModelError, match="leave weights out"):
        estimate(panel, proxies={"v1": ["1"]}, weights=["initial(y)"])
    with pytest.raises(jp.ModelError, match="order condition"):
        estimate(panel, gmm={}, proxies=["v1"])


def test_the_number_of_factors_does_not_depend_on_the_units_order(shared_data):
    frame = shared_data("abdata")
    options = {"gmm": {"n": (1, None), "w": (0, None)}, "proxies": ["n", "w", "k"]}
    options["time_effects"] = False
    with quietly():
        first, second = (
            jp.factor_gmm("n ~ L(n) + w", jp.Panel(each, "id", "year"), **options)
            for each in (frame, frame.assign(id=-frame.id))
        )
    assert first.tables["proxies"].shape[1] == 2
    assert_allclose(second.tables["factor_ratios"], first.tables["factor_ratios"], rtol=1e-8)
    assert_allclose(second.params, first.params, rtol=1e-6)


def test_the_eigenvalues_are_their_medians_over_random_signs():
    panel, rng = holed(Design(n_units=400, n_factors=2)(seed=0)), np.random.default_rng(1)
    terms = np.dstack(np.split(panel_to_rows(panel, ["v1", "v2"]), 2, axis=1))
    means = np.nanmean(terms, axis=0)
    redundant = (np.nanmean(terms[:, :, 0] * rng.choice([-1, 1], (400, 1)), 0) for _ in range(2000))
    drawn = [np.linalg.eigvalsh(f.T @ f / 5)[::-1] for f in (np.c_[means, r] for r in redundant)]
    ours = with_redundant_proxy(Blocks([lambda: (terms, np.ones(len(terms)))]), means)
    # Four simulation errors of the median of a chi-square, with 501 points and 2,000 draws.
    assert_allclose(np.median(ours, axis=0), np.median(drawn, axis=0), rtol=0.22)


def test_a_toss_up_between_numbers_of_factors_is_warned_of():
    # The first ratio is 100, so two factors win where the last eigenvalue is below 0.01.
    def points(last):
        return np.c_[np.full(100, 100), np.ones(100), last]

    assert count_factors(points(np.linspace(0.001, 0.011, 100)), "er") == (2, [])
    count, (alert,) = count_factors(points(np.repeat([0.005, 0.02], [55, 45])), "er")
    assert count == 2
    assert "toss-up: the fit takes 2, but 45% of the draws" in str(alert)
