"""Labels, orders, dates and indexes keep their meaning, and rows outside a subset have none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp


@pytest.fixture
def firms(shared):
    return pd.read_csv(shared("cases/firms_grades.csv"))


@pytest.fixture(params=["memory", "scan"])
def opened(request, tmp_path):
    """A table as a panel, or as two files whose blocks are small."""

    def open_(frame, time="year", **options):
        if request.param == "memory":
            return jp.Panel(frame, "id", time, **options)
        frame[:100].to_parquet(tmp_path / "a.parquet")
        frame[100:].to_parquet(tmp_path / "b.parquet")
        return jp.scan_parquet(tmp_path, "id", time, block_rows=120, **options)

    return open_


def fit(frame, formula="y ~ x", **options):
    return jp.least_squares(formula, jp.Panel(frame, "id", "year"), **options)


def assert_same(found, expected):
    assert found.nobs == expected.nobs
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-8)


def test_a_subset_knows_the_value_labels(shared, opened):
    frame = jp.read_panel(shared("cases/labelled_sex.dta"), "id", "year").frame
    data = opened(frame)
    women = jp.least_squares("y ~ x", data, subset="sex != 'male'")
    assert (round(women.params["x"], 4), women.nobs) == (1.8708, 160)
    both = jp.least_squares("y ~ x:I(sex == 'male') + x:sex", data)
    assert list(both.params.index) == ["x:I(sex == 'male')", "x:sex"]
    assert_allclose(both.params["x:sex"], women.params["x"])
    with pytest.raises(jp.DataError, match=r"none is 'man'. Its labels are 'male'.*'female'"):
        jp.least_squares("y ~ x", data, subset="sex != 'man'")


def test_a_condition_takes_dates_orders_and_ids_as_they_are_shown(firms, opened):
    ends = pd.to_datetime(firms.year.astype(str) + "-06-30")
    frame = firms.assign(
        id=firms.id.map("{:03}".format),
        date=ends,
        quarter=ends.dt.to_period("Q"),
        long=2**60 + firms.id,
        text=ends.dt.strftime("%Ym%m"),
        band=pd.Categorical(firms.grade, [*"DCBA"], ordered=True),
    )
    data = opened(frame, "date")
    for condition, rows in {
        "date >= '2012-01-01'": firms.year >= 2012,
        "date <= '2013-06' & date != '2012'": firms.year.isin([2011, 2013]),
        "L(date) > '2011Q2'": firms.year >= 2013,
        "text > '2012m5'": firms.year >= 2012,
        "quarter >= '2013Q2'": firms.year >= 2013,
        f"long != {2**60 + 7}": firms.id != 7,
        "band >= 'C'": firms.grade <= "C",
        "id != '007'": firms.id != 7,
    }.items():
        assert jp.least_squares("y ~ x", data, subset=condition).nobs == rows.sum(), condition
    for condition, message in {
        "date > '01/02/2012'": "Write each like '2003-01-31'",
        "grade != 1": "holds text",
        "quarter != 2012": "holds dates",
        "x != 'high'": "holds numbers",
    }.items():
        with pytest.raises(jp.DataError, match=message):
            jp.least_squares("y ~ x", data, subset=condition)


def test_a_category_has_its_own_base(firms, opened):
    frame = firms.assign(grade=pd.Categorical(firms.grade, [*"ECADB"], ordered=True))
    dummies = firms.assign(**{level: 1.0 * (firms.grade == level) for level in "ADB"})
    found = jp.least_squares("y ~ grade", opened(frame))
    assert list(found.params.index) == ["grade[T.A]", "grade[T.D]", "grade[T.B]"]
    assert_allclose(found.params, fit(dummies, "y ~ A + D + B").params)


def test_files_that_order_a_category_differently_are_refused(firms, tmp_path):
    for name, rows, order in [("a", firms[:100], "ABCD"), ("b", firms[100:], "BACD")]:
        grade = pd.Categorical(rows.grade, [*order], ordered=True)
        rows.assign(grade=grade).to_parquet(tmp_path / f"{name}.parquet")
    with pytest.raises(jp.DataError, match="order the categories of 'grade' in different ways"):
        jp.least_squares("y ~ grade", jp.scan_parquet(tmp_path, "id", "year"))


@pytest.mark.parametrize("formula", ["y ~ x + grade", "y ~ x + x:grade"])
def test_the_base_is_the_first_level_in_the_subset(firms, formula):
    assert_same(fit(firms, formula, subset="listed == 1"), fit(firms[firms.listed == 1], formula))


def test_a_joint_fit_has_one_base_level(firms):
    def both(formula, frame=firms):
        return jp.joint({n: fit(frame, formula, subset=f"listed == {n}") for n in (0, 1)})

    test = both("y ~ x + grade").tests["equality"]
    assert (round(test.stat, 2), test.df) == (1.19, 3)
    # With B first, both samples have the same base by themselves.
    from_b = firms.assign(grade=pd.Categorical(firms.grade, [*"BACD"]))
    options = {"formula": "y ~ x * grade", "effects": "none"}
    found, expected = (
        jp.joint({n: fit(frame[frame.listed == n], **options) for n in (0, 1)})
        for frame in (firms, from_b)
    )
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())
    apart = firms.assign(grade=firms.grade.where(firms.listed == 0, firms.grade.str.lower()))
    assert both("y ~ x + grade", apart).tests["equality"].df == 1


def test_a_cluster_matters_only_in_the_subset(firms, opened):
    found = jp.least_squares("y ~ x", opened(firms), subset="listed == 1", cluster="exchange")
    assert_allclose([found.params["x"], found.std_errors["x"]], [0.927, 0.096], atol=5e-4)


def test_a_list_may_name_one_cluster(firms, opened):
    data = opened(firms)
    found = jp.least_squares("y ~ x", data, cluster=["region"])
    assert_allclose(found.std_errors["x"], 0.0834, atol=5e-5)
    with pytest.raises(jp.DataError, match="Only one column can be the cluster"):
        jp.least_squares("y ~ x", data, cluster=["region", "year"])
    with pytest.raises(jp.DataError, match="Only one column can be the cluster"):
        jp.fit_moments(lambda p, u: u["y"] - p["m"], data, {"m": 0.0}, cluster=["region", "year"])


def test_bad_values_and_a_long_calendar_outside_the_subset_change_nothing(firms, opened):
    firms["weight"] = 1.0 + firms.id % 3
    stray = pd.DataFrame({"id": [1, 999], "year": 1300, "x": np.inf, "weight": -1.0, "y": "?"})
    frame = pd.concat([stray, firms.astype({"y": str})], ignore_index=True)
    options = {"time_effects": True, "cluster": "region", "unit_weights": "weight"}
    data = opened(frame, step=1)
    found = jp.least_squares("y ~ x + L(x)", data, subset="year >= 2011 & x < 99", **options)
    expected = fit(firms, "y ~ x + L(x)", **options)
    assert_same(found, expected)
    assert found.dropped.iloc[0].tolist() == ["it is outside the subset", 1, 2]
    pd.testing.assert_series_equal(found.residuals(), expected.residuals())
    with pytest.raises(jp.DataError, match="'x' is infinite"):
        jp.least_squares("y ~ w", data, subset="x < 99")


def test_a_stray_period_needs_no_memory(firms):
    frame = pd.concat([firms, firms[:1].assign(year=-90_000)])
    panel = jp.Panel(frame, "id", "year", step=1)
    found = jp.least_squares("y ~ x", panel, subset="year >= 2011", time_effects=True)
    assert_same(found, fit(firms, time_effects=True))


def test_a_lag_reads_outside_the_subset_and_a_bad_value_there_is_missing(firms):
    frame = firms.assign(k=np.exp(firms.x).mask((firms.year == 2011) & (firms.id < 9), 0.0))
    frame["earlier"] = np.log(frame.k.where(frame.k > 0)).groupby(frame.id).shift()
    found = fit(frame, "y ~ L(log(k))", subset="year > 2011")
    assert_allclose(found.tidy(), fit(frame, "y ~ earlier").tidy())


def test_a_series_is_matched_by_its_index(firms, opened):
    firms["weight"] = 1.0 + firms.id % 3
    expected = fit(firms, cluster="region", unit_weights="weight")
    data, by_unit = opened(firms), firms.groupby("id").first()[::-1]
    tables = [by_unit, firms.set_index(["id", "year"])[::-1]]
    for table in tables + [firms[::-1]] * isinstance(data, jp.Panel):
        found = jp.least_squares("y ~ x", data, cluster=table.region, unit_weights=table.weight)
        assert_same(found, expected)
    with pytest.raises(jp.DataError, match="matched by its index, which lacks 1"):
        jp.least_squares("y ~ x", data, unit_weights=by_unit.weight[:-1])


def test_a_series_beside_a_table_or_other_series_is_matched_by_its_index(firms):
    shuffled = firms.sample(frac=1, random_state=0)
    weights = 1.0 + firms.id % 3
    for data in (shuffled, {"y": shuffled.y, "x": firms.x}):
        found = jp.fit_moments(
            lambda p, u: u["x"] * u["y"] - p["m"], data, {"m": 0.0}, unit_weights=weights
        )
        assert_allclose(found.params["m"], np.average(firms.x * firms.y, weights=weights))


@pytest.mark.parametrize("formula", ["y ~ [x ~ w]", "y ~ w + (x ~ w)", "y ~ 1 | id | x ~ w"])
def test_a_first_stage_is_refused_without_advice_to_regress_on_it(firms, formula):
    with pytest.raises(jp.ModelError, match="takes no instruments") as refusal:
        fit(firms, formula)
    assert "x + w" not in str(refusal.value)
