"""Data are read as a person sees them, or with a warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxpanel as jp
from jaxpanel.data.columns import is_category
from jaxpanel.data.grid import Grid
from tests.helpers import evaluated

SPELLINGS = ["Café\u00a0A", "Café A ", "\ufeffCafé A", "Caf\u200bé A", "Cafe\u0301 A", "Café  A"]
TYPES = [object, "string", "category"]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("other", SPELLINGS)
def test_text_that_looks_the_same_is_one_unit_one_level_and_one_cluster(other, dtype):
    text = pd.Series(["Café A", other, "B", "B"], dtype=dtype)
    frame = pd.DataFrame({"id": text, "g": text, "t": [1, 2, 1, 2], "y": 1.0})
    before, grid = frame.copy(), Grid(jp.Panel(frame, "id", "t"))
    assert list(grid.panel.units) == ["B", "Café A"]
    assert grid.roster("g").clusters.tolist() == [0, 1]
    for term in ("g", "C(g)", "I(g == 'Café A')"):
        assert_array_equal(evaluated(f"y ~ {term}", grid).values[..., 1:].T, [[[0, 1]] * 2])
    pd.testing.assert_frame_equal(frame, before)


def test_an_id_with_one_spelling_keeps_it_and_an_invisible_one_is_missing():
    frame = pd.DataFrame({"id": ["a ", "b\u00a0c"], "t": 1})
    assert list(jp.Panel(frame, "id", "t").units) == frame.id.tolist()
    with pytest.raises(jp.DataError, match="have no 'id'"):
        jp.Panel(frame.assign(id=["a", "\u200b"]), "id", "t")


def test_a_column_is_found_by_the_name_that_it_shows(tmp_path):
    frame = pd.DataFrame({"\ufeffid": [1, 2], "t\u00a0": 1, "y\u200b": [1.0, 2], "x ": [3.0, 4]})
    frame.to_csv(tmp_path / "data.csv", index=False)
    for panel in (jp.Panel(frame, "id", "t"), jp.read_panel(tmp_path / "data.csv", "id", "t")):
        assert evaluated("y ~ I(2 * x)", Grid(panel)).values.tolist() == [[[1, 6]], [[2, 8]]]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["5", "5 p", "6 e", "7 p"], False),
        (["5.1", "5.2*", "6.0 (e)", "<1", ":"], False),
        ([f"{n}.5 p" for n in range(30)], False),
        (["1a", "1b", "2a"], True),
        (["0", "low", "mid", "high", "2x"], True),
    ],
)
def test_flagged_numbers_do_not_become_dummies(values, expected):
    assert is_category(pd.Series(values)) == expected


def weekdays(times, **options):
    return jp.Panel(pd.DataFrame({"id": 1, "t": times, "y": 1.0}), "id", "t", **options)


DAYS = pd.to_datetime(["2024-01-04", "2024-01-05", "2024-01-08", "2024-01-09", "2024-01-11"])


@pytest.mark.parametrize(
    "times",
    [DAYS, DAYS.strftime("%Y-%m-%d"), DAYS.tz_localize("Asia/Tokyo"), DAYS.to_period("D")],
)
def test_monday_follows_friday_in_business_days_and_a_holiday_stays_a_gap(times):
    panel = weekdays(times, step="business day")
    assert_array_equal(Grid(panel).column("y"), [[1, 1, 1, 1, np.nan, 1]])
    assert Grid(panel).period_names[4] == "2024-01-10"
    with pytest.warns(jp.DataWarning, match='step="business day"'):
        assert len(weekdays(times[:4]).periods) == 6
    with pytest.raises(jp.DataError, match=r'irregular.*step="business day"'):
        weekdays(times)


def test_other_dates_draw_no_warning_about_weekends():
    assert len(weekdays(DAYS, step="day").periods) == 8
    for frequency, count in [("D", 4), ("D", 9), ("W-MON", 5), ("12h", 4)]:
        assert weekdays(pd.date_range("2024-01-01", periods=count, freq=frequency)).balanced
    with pytest.raises(jp.DataError, match="2024-01-06, which is on a weekend"):
        weekdays(pd.date_range("2024-01-04", periods=4), step="business day")


@pytest.fixture
def stata(tmp_path):
    def read(labels, x=(1, 2, 3), **options):
        frame = pd.DataFrame({"id": 1, "t": [1, 2, 3], "x": x, "y": 1.0})
        frame.to_stata(tmp_path / "data.dta", value_labels=labels, version=118, write_index=False)
        return jp.read_panel(tmp_path / "data.dta", "id", "t", **options)

    return read


@pytest.mark.parametrize(
    "shown",
    [
        ["2001", "2002", "2004"],
        ["2001q3", "2001q4", "2002q2"],
        ["Jan 2001", "Feb 2001", "Apr 2001"],
        ["31jan2001", "28feb2001", "30apr2001"],
    ],
)
def test_times_under_stata_labels_keep_their_gap(stata, shown):
    panel = stata({"t": dict(enumerate(shown, 1))})
    assert_array_equal(Grid(panel).column("x"), [[1, 2, np.nan, 3]])


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        (["10.5", "-2", "7"], [10.5, -2, 7]),
        (["10,5", "2,25", "7"], [10.5, 2.25, 7]),
        (["10.5", "9", "NA"], [10.5, 9, np.nan]),
        (["1", "2", "3 or more"], [1, 2, 3]),
        (["poor", "fair", "good"], [1, 2, 3]),
    ],
)
def test_stata_labels_that_are_numbers_are_the_values(stata, shown, expected):
    labels = {"x": dict(enumerate(shown, 1)), "t": {1: "first", 2: "second"}, "id": {1: "77"}}
    panel = stata(labels)
    assert_array_equal(Grid(panel).column("x"), [expected])
    assert (list(panel.units), list(panel.periods)) == ([1], [1, 2, 3])


@pytest.mark.parametrize(("code", "label"), [(-9, "Refused"), (-1, "keine Angabe"), (999, "NSP")])
def test_a_labelled_missing_code_is_warned_of_where_it_is_used(stata, code, label):
    labels, x = {"x": {code: label}}, [5, code, 7]
    with pytest.warns(jp.DataWarning, match=rf"'x' is labelled '{label}'.*missing=\[{code}\]"):
        grid = Grid(stata(labels, x))
    grid.column("y")
    assert not grid.alerts
    grid.column("X")
    assert len(grid.alerts) == 1
    for mark in ([code], label):
        assert_array_equal(stata(labels, x, missing=mark).frame.x, [5, np.nan, 7])


def test_a_top_code_or_a_scale_is_no_missing_code(stata):
    assert stata({"x": {99: "99 or older"}}, [5, 99, 7]).frame.x.max() == 99
    assert stata({"x": {-1: "worse", 0: "same", 1: "better"}}, [-1, 0, 1]).frame.x.min() == -1
