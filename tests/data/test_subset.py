"""The condition that picks rows, and the estimators under it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.data.formulas.subset import evaluate_subset
from jaxpanel.fitting.prediction.source import Source
from tests.estimators import example, skewed_example

FRAME = pd.DataFrame(
    {
        "unit": [1, 1, 1, 2, 2, 2],
        "year": [1990, 1991, 1992] * 2,
        "x": [-1, 0, 2, np.nan, 3, 4],
        "flag": [True, False, True, True, False, False],
        "net sales": [1.0, 2, 3, 4, 5, 6],
        "region": ["R&D", "R&D", "R&D", "west", None, "west"],
    }
)
CONDITIONS = {
    "flag": "101100",
    "!flag": "010011",
    "x": "101011",
    "x > 0": "001011",
    "x != 0": "101011",
    "~(x > 0)": "110000",
    "x > 2 | flag": "101111",
    "year >= 1991 & x > 0 || unit == 1 && year == 1990": "101011",
    "not flag and 1990 < year <= 1991": "010010",
    "year in [1990, 1992]": "101101",
    "year not in (1990, 1992)": "010010",
    "region == 'R&D'": "111000",
    'region != "R&D"': "000101",
    "region in ['west', 'east']": "000101",
    "L(`net sales`) >= 2": "001011",
    "log(`net sales`) > 1": "001111",
    "year % 2 == 0": "101101",
    "net sales": "111111",
}


def chosen(condition, data):
    rows = np.vstack([evaluate_subset(condition, grid) for grid in Source(data, condition).grids()])
    return "".join(map(str, rows.ravel() * 1))


@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_condition_picks_the_same_rows_in_memory_and_in_files(condition, tmp_path):
    FRAME.to_parquet(tmp_path / "data.parquet")
    scan = jp.scan_parquet(tmp_path, "unit", "year", block_rows=2)
    assert chosen(condition, jp.Panel(FRAME, "unit", "year")) == CONDITIONS[condition]
    assert chosen(condition, scan) == CONDITIONS[condition]


def levels(formula, data, **options):
    return jp.dynamic_levels(formula, data, effect_covariance=[0, 0], **options)


def noisy(formula, data, **options):
    return jp.measurement_error(formula, data, mismeasured="x", **options)


def classical(formula, data, **options):
    return jp.errors_in_variables(formula, data, mismeasured="x", **options)


@pytest.mark.filterwarnings(
    "ignore::jaxpanel.BoundWarning", "ignore::jaxpanel.IdentificationWarning"
)
@pytest.mark.parametrize("estimator", [noisy, levels, classical])
@pytest.mark.slow
def test_a_subset_equals_the_cut_table(estimator, tmp_path):
    frame = (skewed_example if estimator is classical else example)(1100, 7).assign(
        k=lambda f: np.exp(f.w)
    )
    if estimator is levels:
        frame[["x", "k"]] = frame.groupby("unit")[["x", "k"]].transform("first")
    frame.loc[frame.unit > 1000, "k"] = 0.0
    frame.to_parquet(tmp_path / "data.parquet")
    subset, formula = "1 < period < 7 & k > 0", "y ~ x + log(k)"
    expected = estimator(formula, jp.Panel(frame.query(subset), "unit", "period"))
    scan = jp.scan_parquet(tmp_path, "unit", "period", block_rows=900)
    for data in [jp.Panel(frame, "unit", "period"), *[scan] * (estimator is levels)]:
        fit = estimator(formula, data, subset=subset)
        assert_allclose(fit.tidy().iloc[:, :2], expected.tidy().iloc[:, :2], rtol=1e-6)
        assert (fit.nobs, fit.notes) == (expected.nobs, expected.notes)
        assert fit.dropped.iloc[0].tolist() == ["it is outside the subset", 100, 2700]
        pd.testing.assert_series_equal(fit.residuals(), expected.residuals(), atol=1e-5)


@pytest.mark.parametrize("estimator", [noisy, levels, classical])
@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("period > 9", "No row satisfies"),
        ("period = 1", "Cannot read subset"),
        ("perod > 1", "perod"),
        ([True, False], "as text"),
    ],
)
def test_a_bad_subset_names_the_cause(estimator, subset, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        estimator("y ~ x + w", jp.Panel(example(20), "unit", "period"), subset=subset)


def test_a_category_has_the_levels_of_the_subset():
    frame = skewed_example()[:2000].assign(group=np.tile(list("abcd"), 500))
    inside = frame.group.isin(["b", "d"])
    expected = classical("y ~ x + group", frame[inside])
    fit = classical("y ~ x + group", frame, subset="group in ['b', 'd']")
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy())
    with pytest.warns(jp.DataWarning, match="NaN in 1000 rows"):
        found = fit.predict(frame)
    assert_allclose(found, expected.predict().reindex(frame.index))
