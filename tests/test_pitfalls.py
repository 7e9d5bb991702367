"""Inputs that break similar programs, tried on every estimator."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.core.inference.bootstrap import draw_weights
from jaxpanel.results.fit import record_of
from tests.estimators import CASES, fit_frame
from tests.helpers import assert_round_trip, unwrapped

pytestmark = [
    pytest.mark.parametrize("case", CASES, ids=lambda case: case.name, scope="module"),
    pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning"),
]


@cache
def baseline(case):
    fit = fit_frame(case, case.example())
    assert fit.converged
    assert (fit.std_errors[["x", "w"]] > 0).all()
    return fit


def assert_same(fit, case, names=("x", "w"), factors=1.0):
    expected = baseline(case)
    for member in ("params", "std_errors"):
        actual = getattr(fit, member)[list(names)] * factors
        assert_allclose(actual, getattr(expected, member)[["x", "w"]], rtol=2e-5)
    assert fit.nobs == expected.nobs


def with_periods(case):
    if case.has_loadings:
        pytest.skip("its example has one period")
    return case.example()


def complaint(case, frame, regressors=("x", "w")):
    """The text of the error, or else of the fit's warnings."""
    try:
        return " ".join(fit_frame(case, frame, regressors).notes)
    except jp.JaxpanelError as error:
        return str(error)


def test_shuffled_rows_and_text_ids_change_nothing(case):
    frame = case.example().sample(frac=1, random_state=0)
    ids = {1: "007", 2: "7", 3: "NA", 4: "7.0", 5: "nan"}
    fit = fit_frame(case, frame.assign(unit=[ids.get(i, f"firm {i}") for i in frame.unit]))
    assert fit.n_units == 1000
    assert_same(fit, case)


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: 1985 + 5 * t,
        lambda t: pd.Timestamp(2000, 1, 31) + pd.offsets.MonthEnd(t),
        lambda t: f"{2001 + (t + 1) // 4}Q{(t + 1) % 4 + 1}",
        lambda t: pd.Period("2001-10", "M") + t,
    ],
    ids=["five-year", "dates", "quarters", "periods"],
)
def test_any_regular_time_index_gives_the_same_fit(case, spell):
    frame = with_periods(case)
    times = {t: spell(t) for t in range(1, 6)}
    assert_same(fit_frame(case, frame.assign(period=frame.period.map(times))), case)


def test_a_period_that_no_unit_has_is_not_bridged(case):
    frame = with_periods(case)
    frame["period"] += frame.period > 3
    try:
        fit = fit_frame(case, frame)
    except jp.DataError as error:
        assert re.search("gap|lacks a value", str(error))  # noqa: PT017
    else:
        # An estimator that uses no lags must not notice.
        assert ((fit.params - baseline(case).params).abs().max() > 1e-4) != case.ignores_order


def test_a_period_that_some_units_skip_is_a_missing_value(case):
    frame = with_periods(case)
    skipped = (frame.period == 3) & (frame.unit <= 50)
    blanked = frame.copy()
    blanked.loc[skipped, ["y", "x", "w"]] = np.nan
    fit = fit_frame(case, frame[~skipped])
    assert_allclose(fit.params, fit_frame(case, blanked).params, rtol=1e-6)
    assert fit.nobs + fit.dropped.rows.sum() == (~skipped).sum()


def test_units_left_out_are_counted_with_the_reason(case):
    frame = case.example(1020)
    frame.loc[frame.unit > 1000, ["y", "x", "w"]] = np.nan
    with pytest.warns(jp.DataWarning, match="left out: 20 because"):
        fit = fit_frame(case, frame)
    assert (fit.n_units, fit.dropped.units.sum()) == (1000, 20)
    assert fit.nobs + fit.dropped.rows.sum() == len(frame)
    assert all(reason in unwrapped(fit.summary()) for reason in fit.dropped.reason)


@pytest.mark.parametrize(("x", "w"), [(1e6, 1.0), (1.0, 1e-6)])
def test_a_rescaled_regressor_rescales_the_fit(case, x, w):
    frame = case.example()
    fit = fit_frame(case, frame.assign(x=frame.x * x, w=frame.w * w))
    assert_same(fit, case, factors=[1 / x, 1 / w] if case.has_loadings else [x, w])


def test_a_shifted_regressor_changes_nothing(case):
    frame = case.example()
    shifted = frame.assign(x=frame.x + 1e6, w=frame.w - 1e6)
    assert_same(fit_frame(case, shifted), case)


@pytest.mark.parametrize("kind", ["constant", "collinear", "time-invariant"])
def test_a_redundant_regressor_is_named(case, kind):
    frame = with_periods(case) if kind == "time-invariant" else case.example()
    frame["spare"] = {
        "constant": 1.0,
        "collinear": 2 * frame.x - frame.w,
        "time-invariant": frame.groupby("unit").w.transform("max"),
    }[kind]
    # Conditions on the characteristic function invert no covariance of the columns.
    harmless = {"time-invariant": case.has_levels, "collinear": case.name == "fit_characteristic"}
    if harmless.get(kind):
        assert fit_frame(case, frame, ["x", "w", "spare"]).std_errors["spare"] > 0
    else:
        assert "spare" in complaint(case, frame, ["x", "w", "spare"])


@pytest.mark.parametrize("value", ["n/a", np.inf])
def test_text_or_infinity_is_refused_with_column_and_row(case, value):
    frame = case.example()
    frame["w"] = [value if row == 17 else number for row, number in enumerate(frame.w)]
    with pytest.raises(jp.DataError, match=rf"'w'.*row 17 \(unit {frame.unit[17]}, period 3\)"):
        fit_frame(case, frame)


def test_names_may_have_spaces_and_accents(case):
    names = {"x": "Tobin q", "w": "trésorerie nette"}
    fit = fit_frame(case, case.example().rename(columns=names), names.values())
    assert_same(fit, case, names.values())
    test = fit.test("trésorerie nette = 0", method="wald")
    assert test.stat == pytest.approx(fit.tstats[names["w"]] ** 2)


def test_too_few_units_for_the_moments_is_never_silent(case):
    assert re.search(r"\b7 (units|independent)", complaint(case, case.example(7)))


def test_few_clusters_are_warned_of(case):
    frame = case.example()
    with pytest.warns(jp.DataWarning, match="only 20 clusters"):
        fit = fit_frame(case, frame.assign(industry=frame.unit % 20), cluster="industry")
    assert "20 clusters" in str(fit.summary())


def test_copies_of_units_in_one_cluster_add_no_precision(case):
    frame = case.example(500)
    twice = pd.concat([frame, frame.assign(unit=-frame.unit)], ignore_index=True)
    once = fit_frame(case, frame.assign(group=frame.unit), cluster="group")
    fit = fit_frame(case, twice.assign(group=twice.unit.abs()), cluster="group")
    assert_allclose(fit.std_errors, once.std_errors, rtol=1e-4)


def test_a_bootstrap_draw_is_the_fit_to_the_resampled_units(case):
    frame, fit = case.example(), baseline(case)
    options = {}
    if case.name == "fit_moments":
        # A cross-fitted draw leaves out a unit's copies together, and a table cannot mark those.
        options = {"method": "iterated"}
        fit = fit_frame(case, frame, **options)
    resampled = fit.bootstrap(199, seed=3, progress=False)
    assert sum(resampled.draw_counts.values()) - resampled.draw_counts["on bound"] == 199
    assert_allclose(resampled.std_errors[["x", "w"]], fit.std_errors[["x", "w"]], rtol=0.5)
    weights = draw_weights(record_of(fit).solution.problem.sample, 3, resampled.draws.index[:1])
    picked = np.repeat(np.arange(1, 1001), weights.ravel()[:1000].astype(int))
    again = pd.DataFrame({"unit": picked, "copy": range(1000)}).merge(frame)
    expected = fit_frame(case, again.assign(unit=again["copy"]), **options)
    assert_allclose(resampled.draws.iloc[0], expected.params, rtol=1e-4)


def test_the_callers_frame_is_not_changed(case):
    frame = case.example().sample(frac=1, random_state=1)
    before = frame.copy()
    fit_frame(case, frame)
    pd.testing.assert_frame_equal(frame, before)


def test_a_wrong_option_names_the_choices(case):
    with pytest.raises(jp.ModelError, match=r"cov_type must be one of 'robust'"):
        fit_frame(case, case.example(), cov_type="hc9")


def test_residuals_and_predictions_add_up_to_the_outcome(case):
    if not case.has_formula:
        with pytest.raises(jp.ModelError, match="take a formula"):
            baseline(case).residuals()
        return
    total = (baseline(case).residuals() + baseline(case).predict()).dropna()
    assert len(total.index.unique("unit")) == baseline(case).n_units
    assert_allclose(total, case.example().set_index(["unit", "period"]).y[total.index], atol=1e-9)


def test_a_saved_fit_loads_whole(case, tmp_path):
    assert_round_trip(baseline(case), tmp_path)
