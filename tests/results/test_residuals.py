"""Residuals and predictions, against the same sums in pandas."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.cli import main
from tests.estimators import (
    arellano_bond,
    dynamic_levels,
    errors_in_variables,
    example,
    skewed_example,
    system_gmm,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
KEYS = ["unit", "period"]


def panel(frame):
    return jp.Panel(frame, *KEYS)


def indexed(frame):
    """With the outcome's lag, which follows the periods."""
    frame = frame.set_index(KEYS).sort_index()
    return frame.assign(**{"L1.y": frame.y.rename(lambda t: t + 1, level="period")})


def slopes_times(fit, frame, names):
    return indexed(frame)[names] @ fit.params[names]


def assert_equal(found, expected):
    assert found.index.tolist() == expected.index.tolist()
    assert_allclose(found, expected, atol=1e-9)


def centred(values):
    return values - values.groupby("period").transform("mean")


@pytest.fixture(scope="module")
def holed():
    return example().drop(index=[2, 13, 24]).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def difference(holed):
    return arellano_bond(panel(holed), ["x", "w"])


def test_residuals_of_difference_gmm_are_in_levels_on_the_rows_used(difference, holed):
    fit, rows = difference, indexed(holed)
    effects = {2: 0.0} | {t: fit.nuisance.estimate[f"period[{t}]"] for t in (3, 4, 5)}
    fitted = slopes_times(fit, holed, ["L1.y", "x", "w"]).dropna()
    fitted += fitted.index.get_level_values("period").map(effects)
    used = [(i, t) for i, t in fitted.index if (i, t - 1) in fitted.index]
    assert (len(used), fit.residuals().index.names) == (fit.nobs, KEYS)
    assert_equal(fit.residuals(), (rows.y - fitted)[used])
    assert_equal(fit.predict(), fitted[used])
    assert_equal(fit.predict(panel(holed)), fitted)


def test_a_system_has_its_intercept_and_predicts_any_period():
    fit, later = system_gmm(panel(example()), ["x", "w"]), example(20, seed=1)
    later["period"] += 10
    expected = slopes_times(fit, later, ["L1.y", "x", "w"]).dropna() + fit.params["Intercept"]
    assert_equal(fit.predict(panel(later)), expected)
    with pytest.raises(jp.DataError, match="another length"):
        fit.predict(panel(later.assign(period=2 * later.period)))


def test_a_period_without_an_effect_has_no_prediction(difference):
    later = example(20).assign(period=lambda f: f.period + 1)
    with pytest.warns(jp.DataWarning, match="NaN in 20 rows: the fit has no effect for the period"):
        found = difference.predict(panel(later))
    assert found.isna().groupby("period").mean().to_dict() == {3: 0, 4: 0, 5: 0, 6: 1}


def test_a_scan_gives_the_same_until_its_files_change(difference, holed, tmp_path):
    holed.to_parquet(path := tmp_path / "data.parquet")
    scan = jp.scan_parquet(path, *KEYS, block_rows=900)
    fit = arellano_bond(scan, ["x", "w"])
    assert_equal(fit.residuals(), difference.residuals())
    assert_equal(difference.predict(scan), fit.predict(panel(holed)))
    os.utime(path, (0, 0))
    with pytest.raises(jp.FileError, match="changed"):
        fit.residuals()


def test_later_fits_keep_them_or_say_why_not(difference, tmp_path):
    later = difference.bootstrap(49, progress=False).long_run()
    assert_equal(later.residuals(), difference.residuals())
    difference.save(tmp_path / "fit.json")
    refused = {
        "loaded": jp.load(tmp_path / "fit.json"),
        "joint": jp.joint({"a": difference, "b": difference.long_run()}),
        "converge": replace(difference, converged=False),
    }
    for cause, fit in refused.items():
        with pytest.raises(jp.ModelError, match=cause):
            fit.residuals()


def test_the_command_line_writes_them(difference, holed, tmp_path):
    holed.to_parquet(data := tmp_path / "data.parquet")
    call = ["arellano-bond", str(data), "y ~ L(y) + x + w", "-u", "unit", "-t", "period"]
    call += ["--gmm", "y=2:", "--gmm", "x=0:", "--iv", "w", "--time-effects", "--residuals"]
    assert main([*call, str(data)]) == 2
    assert main([*call, str(tmp_path / "rows.csv")]) == 0
    table = pd.read_csv(tmp_path / "rows.csv", index_col=KEYS)
    assert_equal(table.residual, difference.residuals())
    assert_equal(table.prediction, difference.predict())


def test_an_id_that_looks_like_a_formula_stays_text_in_a_spreadsheet(holed, tmp_path):
    ids = "=" + holed.unit.astype(str) + "+1"
    holed.assign(unit=ids).rename(columns={"unit": "@id"}).to_parquet(tmp_path / "data.parquet")
    call = ["arellano-bond", str(tmp_path / "data.parquet"), "y ~ L(y) + x + w", "-u", "@id"]
    call += ["-t", "period", "--gmm", "y=2:", "--gmm", "x=0:", "--iv", "w", "--time-effects"]
    for name in ("rows.csv", "rows.parquet"):
        assert main([*call, "--residuals", str(tmp_path / name)]) == 0
    plain, safe = pd.read_parquet(tmp_path / "rows.parquet"), pd.read_csv(tmp_path / "rows.csv")
    assert list(safe["'@id"]) == ["'" + each for each in plain.index.get_level_values("@id")]
    assert_allclose(safe.residual, plain.residual)


def test_measurement_error_has_an_effect_for_each_period_and_slopes_for_each_regime():
    frame = example().assign(y=lambda f: 100 * f.y + f.period**2)
    fit = jp.measurement_error("y ~ w + x", panel(frame), mismeasured="x", breaks=3)
    rows = indexed(frame)
    regimes = np.where(rows.index.get_level_values("period") < 3, "[1:2]", "[3:5]")
    fitted = sum(rows[name] * fit.params[name + regimes].to_numpy() for name in ("x", "w"))
    assert_equal(fit.residuals(), centred(rows.y - fitted))
    assert_allclose(fit.tables["time_effects"].estimate, (rows.y - fitted).groupby("period").mean())


def test_the_model_in_levels_has_residuals_only_if_its_slopes_are_identified():
    frame = example()
    frame[["x", "w"]] = frame.groupby("unit")[["x", "w"]].transform("first")
    fit = dynamic_levels(panel(frame), ["x", "w"])
    expected = centred(indexed(frame).y - slopes_times(fit, frame, ["x", "w"]))
    assert_equal(fit.residuals(), expected.drop([3, 4], level="period"))
    with pytest.raises(jp.ModelError, match="Give effect_covariance"):
        jp.dynamic_levels("y ~ x + w", panel(frame)).predict()


def test_pooled_periods_keep_their_own_intercepts():
    frame = skewed_example().assign(y=lambda f: f.y + 10 * f.period)
    fit = errors_in_variables(panel(frame), ["x", "w"])
    assert_equal(fit.residuals(), centred(indexed(frame).y - slopes_times(fit, frame, ["x", "w"])))


@pytest.fixture(scope="module")
def section():
    frame = skewed_example()[::5].assign(kind=lambda f: np.where(f.w > 0, "high", "low"))
    return frame.set_axis([7, 7, *range(998)])


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_a_cross_section_keeps_its_rows_as_they_were(kind, section):
    frame = section.assign(x=np.where(np.arange(1000) == 5, np.nan, section.x))
    fit = errors_in_variables(given := kind(frame.copy()), ["x", "w"])
    given[0, "y"] = 1e6
    if kind is pd.DataFrame:
        given.loc[7, "y"] = 1e6
    else:
        frame = frame.reset_index()
    expected = frame.y - frame[["x", "w"]] @ fit.params[["x", "w"]] - fit.params["Intercept"]
    assert_equal(fit.residuals(), expected.dropna())


@pytest.mark.parametrize(
    "term",
    [
        "kind",
        "C(kind, contr.treatment(base='low'))",
        "center(w)",
        "scale(w)",
        "poly(w, 1)",
        "bs(w, df=1, degree=1)",
        "I(np.where(w.fillna(0) > 0, 1, 0))",
    ],
)
def test_other_data_are_coded_as_the_fits(term, section):
    fit = jp.errors_in_variables(f"y ~ x + {term}", section, mismeasured="x")
    low = (section.kind == "low").to_numpy()
    assert_equal(fit.predict(section[low].drop(columns="y")), fit.predict()[low])


def test_what_other_data_would_change_is_not_predicted(section):
    fit = jp.errors_in_variables("y ~ x + kind", section, mismeasured="x")
    with pytest.warns(jp.DataWarning, match="NaN in 1 rows: kind has a level"):
        found = fit.predict(section[2:5].assign(kind=["absent", "high", None]))
    assert found.isna().to_dict() == {0: True, 1: False}
    with pytest.raises(jp.DataError, match="numbers in one of the two tables"):
        fit.predict(section.assign(kind=1.0))
    fit = jp.errors_in_variables("y ~ x + I(w - w.mean())", section, mismeasured="x")
    assert len(fit.residuals()) == 1000
    with pytest.raises(jp.ModelError, match="look across rows"):
        fit.predict(section[:10])


def test_a_dropped_regressor_matters_only_where_it_is_not_collinear(difference, holed):
    frame = holed.assign(twice=2 * holed.w + 1, size=holed.unit % 7)
    options = {"gmm": {"y": (2, None), "x": (0, None)}, "iv": ["w"], "time_effects": True}
    fit = jp.arellano_bond("y ~ L(y) + x + w + twice + size", panel(frame), **options)
    assert_equal(fit.residuals(), difference.residuals())
    other = frame.assign(size=50, twice=frame.twice + (frame.unit == 10))
    with pytest.warns(jp.DataWarning, match="NaN in 4 rows: twice was dropped"):
        found = fit.predict(panel(other))
    assert_equal(found.dropna(), difference.predict(panel(holed)).drop(10))


def test_least_squares_has_statsmodels_residuals_and_predictions(holed):
    import statsmodels.formula.api as smf

    rows = indexed(holed).assign(t=lambda f: f.index.get_level_values("period"))
    expected = smf.ols("y ~ x + w + C(t)", rows[rows.t > 1]).fit()
    options = {"effects": "none", "subset": "period > 1"}
    for fit in (
        jp.least_squares("y ~ x + w", panel(holed), time_effects=True, **options),
        jp.least_squares("y ~ x + w + C(period) - 1", panel(holed), **options),
    ):
        assert_equal(fit.residuals(), expected.resid)
        assert_equal(fit.predict(panel(holed)), expected.fittedvalues.reindex(rows.index))
