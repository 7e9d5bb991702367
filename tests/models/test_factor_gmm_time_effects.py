"""The default, with time effects, and subsets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from tests.helpers import panel_to_rows, quietly
from tests.models.test_factor_gmm import BOTH, Design, estimate, holed

# A plain mean, and covariances with two weights. Most tests share this fit's programs.
OPTIONS = {
    "proxies": {"v1": ["1"], "v2": ["size", "size ** 2"]},
    "n_factors": 1,
    "time_effects": True,
    "first_step": "2sls",
    "cov_type": "unadjusted",
}
EFFECTS = [f"period[{t}]" for t in range(1, 5)]


def fit_frame(frame, **options):
    with quietly():
        return estimate(jp.Panel(frame, "unit", "period"), **OPTIONS | options)


@pytest.fixture(scope="module")
def frame():
    whole = Design()(seed=1).frame
    whole["size"] = whole.groupby("unit").x.transform("first")
    return holed(jp.Panel(whole, "unit", "period")).frame


@pytest.fixture(scope="module")
def fit(frame):
    return fit_frame(frame)


def plain_numpy(frame, ids, counts):
    """The slopes and time effects, their variance, and J, where the units count `counts` times."""
    panel = jp.Panel(frame[frame.unit.isin(ids)], "unit", "period")
    y, x, v1, v2, size = np.split(panel_to_rows(panel, ["y", "x", "v1", "v2", "size"]), 5, axis=1)
    size = np.nanmax(size, axis=1)
    w = np.linalg.qr(np.c_[np.ones(len(y)), size, size**2])[0][:, 1:] * len(y) ** 0.5
    rows = np.dstack([y[:, 1:], y[:, :-1], x[:, 1:]])
    rows[np.isnan(rows).any(axis=2)] = np.nan

    def mean(values):
        seen = ~np.isnan(values)
        share = np.average(seen, 0, counts)
        value = np.average(np.nan_to_num(values), 0, counts) / share
        return value, np.nan_to_num(values - value) / share

    def centred(values, beside):
        values = values + 0 * beside
        return values - mean(values)[0]

    v, w = v2[:, 1:, None], w[:, None]
    raw, psi = mean(np.dstack([v1[:, 1:], centred(v, w) * centred(w, v)]))
    # The proxies' scales are those of the sample itself, whatever the counts.
    path = v1[:, 1:] - np.nanmean(v1[:, 1:], axis=0).mean()
    terms = np.nan_to_num(np.dstack([path, (v - np.nanmean(v, axis=0)) * w]))
    sizes = np.sqrt(terms.var(axis=1).mean(axis=0))
    raw, psi = raw / sizes, psi / sizes
    raw, psi = raw - raw.mean(axis=0), psi - psi.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(raw @ raw.T)
    factor = vectors[:, -1]
    psi = (psi @ (raw.T @ factor) + (psi.mT @ factor) @ raw.T) / values[-1]

    t, s = np.array([(t, s) for t in range(4) for s in range(8) if s % 4 <= t]).T
    z = centred(np.hstack([y[:, :-1], x[:, 1:]])[:, s], rows[:, t, 0])
    cross, moves = mean(np.hstack([z[:, :, None] * centred(rows[:, t], z[:, :, None]), rows]))
    z = np.c_[z, 1 + 0 * rows[:, :, 0]]
    z = np.nan_to_num(z) / np.average(~np.isnan(z), 0, counts)
    period = np.r_[t, range(4)]
    member = np.r_[np.eye(8)[s], np.zeros((4, 8))]
    twice = member[:, member.sum(axis=0) > 1]
    effects = np.eye(24)[:, 20:]
    jacobian = np.hstack([cross[:, 1:], effects, member, factor[period, None] * twice])

    def step(variance):
        bread = np.linalg.inv(jacobian.T @ np.linalg.solve(variance, jacobian))
        theta = bread @ jacobian.T @ np.linalg.solve(variance, cross[:, 0])
        return theta, bread, cross[:, 0] - jacobian @ theta

    theta, _, gap = step((z.T * counts) @ z * (period[:, None] == period))
    each = gap + moves @ np.r_[1, -theta[:2]] - psi[:, period] * (twice @ theta[14:])
    variance = (each.T * counts) @ each / counts.sum()
    theta, bread, gap = step(variance)
    stat = counts.sum() * gap @ np.linalg.solve(variance, gap)
    return theta[:6], bread[:6, :6] / counts.sum(), stat


def test_an_unbalanced_fit_with_time_effects_equals_plain_numpy(frame, fit):
    theta, cov, stat = plain_numpy(frame, fit.influence().index, np.ones(fit.n_units))
    effects, test = fit.nuisance.loc[EFFECTS], fit.tests["overidentification"]
    assert_allclose([*fit.params, *effects.estimate], theta, rtol=1e-7)
    assert_allclose([*fit.std_errors, *effects.std_error], np.diag(cov) ** 0.5, rtol=1e-7)
    assert (test.stat, test.df) == (pytest.approx(stat), 4)


def test_the_residuals_lose_the_time_effects(frame, fit):
    y, x = (frame.pivot(index="unit", columns="period", values=name) for name in "yx")
    effects = np.r_[np.nan, fit.nuisance.estimate[EFFECTS]]
    expected = y - fit.params["L1.y"] * y.shift(axis=1) - fit.params["x"] * x - effects
    assert_allclose(fit.residuals(), expected.stack().dropna(), atol=1e-10)


def test_other_unit_weights_reach_every_mean(frame, fit):
    counts = np.random.default_rng(0).poisson(1 + (np.arange(fit.n_units) % 2))
    theta, *_ = plain_numpy(frame, fit.influence().index, counts)
    assert_allclose(fit.problem.estimate(1.0 * counts), theta[:2], rtol=1e-7)


def test_an_influence_is_the_derivative_through_every_mean(frame, fit):
    influence = fit.influence()
    step = 1e-3 * np.random.default_rng(0).normal(size=fit.n_units)
    above, below = (plain_numpy(frame, influence.index, 1 + own)[0] for own in (step, -step))
    assert_allclose(step @ influence, (above - below)[:2] / 2, rtol=1e-4)


def test_no_origin_and_no_unit_of_a_proxy_matters(frame, fit):
    y, x = 7.0 + np.arange(5) ** 2, 1e6 - np.arange(5)
    moved = frame.assign(
        y=frame.y + y[frame.period],
        x=frame.x + x[frame.period],
        v1=1e4 * frame.v1 - 40,
        v2=frame.v2 / 100 + 3 * frame.period,
        size=frame["size"] + 10,
    )
    other = fit_frame(moved)
    assert_allclose(other.params, fit.params, rtol=1e-7)
    assert_allclose(other.cov, fit.cov, rtol=1e-6)
    assert_allclose(other.tables["factor_ratios"], fit.tables["factor_ratios"], rtol=1e-7)
    change = other.nuisance.estimate[EFFECTS] - fit.nuisance.estimate[EFFECTS]
    assert_allclose(change, y[1:] - np.c_[y[:-1], x[1:]] @ other.params, atol=1e-6)


def test_what_time_effects_absorb_is_named(frame, fit):
    panel = jp.Panel(frame.assign(oil=0.1 * frame.period**2), "unit", "period")
    options = OPTIONS | {"gmm": {"y": (1, None), "x": (0, None)}}
    with quietly():
        other = jp.factor_gmm("y ~ L(y) + oil + x", panel, **options)
    assert "Dropped oil: collinear with earlier regressors or time effects." in " ".join(
        other.notes
    )
    assert_allclose(other.params, fit.params)
    with pytest.raises(jp.ModelError, match="No regressor is left: oil"):
        jp.factor_gmm("y ~ oil", panel, **options)
    for weights in (["2 + 0 * size"], ["size", "1 - size"]):
        with pytest.raises(jp.DataError, match=r"weight '. . .*size' adds nothing"):
            fit_frame(frame, proxies={"v1": weights})


def test_a_subset_picks_equations_and_leaves_the_instruments(frame):
    """A copy of the outcome that is missing outside the subset has the same effect."""
    frame = frame.assign(keep=(frame.unit % 7 > 0) & ((frame.unit + frame.period) % 9 > 0))
    fit = fit_frame(frame, subset="keep")
    panel = jp.Panel(frame.assign(own=frame.y.where(frame.keep)), "unit", "period")
    with quietly():
        twin = jp.factor_gmm("own ~ L(y) + x", panel, gmm={"y": (1, 9), "x": (0, 9)}, **OPTIONS)
    assert fit.nobs == twin.nobs
    assert_allclose(fit.params, twin.params)
    assert_allclose(fit.cov, twin.cov)
    assert "outside the subset" in str(fit.summary())


def test_instruments_reach_back_before_a_subset_of_periods():
    panel = Design()(seed=0)
    fit = estimate(panel, proxies=["v1"], subset="period >= 2")
    # Of the 20 moments, only the two of the first equation go.
    assert (fit.nobs, fit.n_moments) == (2400, 18)


def manuals_call(frame, **options):
    gmm = {"y": (1, None), "x": (0, None)}
    panel = jp.Panel(frame, "unit", "period")
    return jp.factor_gmm("y ~ L(y) + x", panel, gmm=gmm, **BOTH, **options)


def test_the_default_finds_the_truth_from_another_origin():
    frame = Design()(seed=0).frame
    fit = manuals_call(frame.assign(y=frame.y + frame.y.std()))
    assert (np.abs(fit.params - [0.4, 0.6]) < 2 * fit.std_errors).all()
    assert (fit.std_errors < 0.05).all()


def test_the_default_covers_with_two_factors_and_a_proxy_in_other_units():
    frames = [Design(n_factors=2)(seed).frame for seed in range(60)]
    with quietly():
        fits = [manuals_call(frame.assign(v2=frame.v2 / 100)) for frame in frames]
    covered = [np.abs(fit.params - [0.4, 0.6]) < 1.96 * fit.std_errors for fit in fits]
    # Three simulation errors below 95%.
    assert np.mean(covered, axis=0).min() > 0.865

    raised = next(at for at, fit in enumerate(fits) if "fit rejects" in str(fit.summary()))
    with quietly():
        by_ratio = manuals_call(frames[raised], n_factors="er")
    assert by_ratio.tests["overidentification"].pvalue < 0.05
    assert [fit.tables["proxies"].shape[1] for fit in (by_ratio, fits[raised])] == [1, 2]


def test_a_factor_may_enter_the_proxies_alone():
    one, extra, two = (
        Design(**own)(seed=0).frame for own in ({}, {"n_proxy_factors": 2}, {"n_factors": 2})
    )
    pd.testing.assert_frame_equal(extra, one.assign(v2=two.v2))
    with pytest.raises(jp.ModelError, match="n_proxy_factors"):
        Design(n_factors=2, n_proxy_factors=1)


def test_a_weight_that_is_unrelated_to_the_loadings_is_warned_of_unless_others_suffice(frame):
    def weak(frame, **options):
        return [note for note in fit_frame(frame, **options).notes if "is weak" in note]

    noise = np.random.default_rng(0).normal(size=frame.unit.max() + 1)
    unrelated, alone = frame.assign(size=noise[frame.unit]), {"proxies": {"v2": ["size"]}}
    wide = unrelated.pivot(index="unit", columns="period", values="v2").loc[:, 1:]
    terms = (wide - wide.mean()).mul(noise[wide.index] - noise[wide.index].mean(), axis=0)
    shares = ((terms - terms.mean()) / terms.count()).fillna(0)
    stat = terms.mean() @ np.linalg.solve(shares.T @ shares, terms.mean()) / 4
    assert f"v2 * size (F = {stat:.1f}) is weak" in weak(unrelated, **alone)[0]
    # A larger loading makes the variable move more over time.
    related = frame.assign(size=frame.groupby("unit").v2.transform("std"))
    assert weak(related, **alone) == weak(unrelated) == []


def test_a_subset_without_the_base_level_gives_the_fit_of_the_cut_table():
    frame = jp.simulate.FactorDesign(n_units=800, n_periods=4)(0).frame
    grades = np.random.default_rng(0).choice(["b", "c"], len(frame))
    frame["grade"] = np.where(frame.unit % 7 == 0, "a", grades)
    options = {"gmm": {"y": (1, None), "x": (0, None)}, "proxies": ["v1"]}

    def estimate(rows, **more):
        panel = jp.Panel(rows, "unit", "period")
        with quietly():
            return jp.factor_gmm("y ~ L(y) + x + grade", panel, **options, **more).params

    cut = estimate(frame[frame.grade != "a"])
    assert "grade[T.c]" in cut
    pd.testing.assert_series_equal(estimate(frame, subset="grade != 'a'"), cut)
