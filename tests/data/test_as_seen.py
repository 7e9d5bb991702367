"""Data are read as a person sees them, or with a warning."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxpanel as jp
from jaxpanel.data.columns import is_category
from jaxpanel.data.formulas.formula import evaluate_terms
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
    assert weekdays(times).periods.equals(panel.periods)


def test_other_dates_are_no_business_days():
    with pytest.raises(jp.DataError, match=r'irregular.*step="business day"'):
        weekdays(pd.to_datetime(["2024-01-04", "2024-01-05", "2024-03-05"]))
    assert len(weekdays(DAYS, step="day").periods) == 8
    for frequency, count in [("D", 4), ("D", 9), ("W-MON", 5), ("12h", 4)]:
        assert weekdays(pd.date_range("2024-01-01", periods=count, freq=frequency)).balanced
    with pytest.raises(jp.DataError, match="2024-01-06, which is on a weekend"):
        weekdays(pd.date_range("2024-01-04", periods=4), step="business day")


@pytest.fixture
def stata(tmp_path):
    def read(labels, x=(1, 2, 3), **options):
        frame = pd.DataFrame({"id": 1, "t": range(1, len(x) + 1), "x": x, "y": 1.0})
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


@pytest.mark.parametrize(
    ("labels", "x"),
    [
        ({-9: "Refused"}, [5, -9, 7]),
        ({-9: "Refused"}, [-12, -9, 7]),
        ({1: "yes", 2: "no", 3: "Don't know / no answer"}, [1, 3, 2]),
        ({1: "yes", 2: "no", 8: "DK"}, [1, 8, 2]),
        ({-1: "[-1] missing"}, [5, -1, 7]),
    ],
)
def test_a_code_that_is_labelled_as_missing_is_missing(stata, labels, x):
    assert_array_equal(Grid(stata({"x": labels}, x)).column("X"), [[x[0], np.nan, x[2]]])
    assert_array_equal(stata({"x": labels}, x, missing="").frame.x, x)


@pytest.mark.parametrize(
    ("labels", "x"),
    [
        ({-1: "keine Angabe"}, [5, -1, 7]),
        ({-9: "[-9] weiß nicht"}, [-12, -9, 7]),
        ({999: "NSP"}, [5, 999, 7]),
        ({-1: "keine Angabe", 1: "ja", 2: "nein"}, [1, -1, 2]),
        ({1: "granted", 2: "refused", 3: "pending"}, [1, 2, 3]),
    ],
)
def test_a_doubtful_code_is_refused_only_as_a_number(stata, labels, x):
    panel = stata({"x": labels}, x)
    for term in ("y", "C(x)", f"I(x != {x[1]})", f"I(x == '{labels[x[1]]}')"):
        evaluate_terms(term, Grid(panel))
    for term in ("X", "L(x)", "I(2 * x)", "C(x > 0)"):
        with pytest.raises(jp.DataError, match=rf"row 2 .*{x[1]} is labelled") as refusal:
            evaluate_terms(term, Grid(panel))
    advised = json.loads(re.search(r"missing=(\[.*?\])\. ", str(refusal.value))[1])
    for marks, middle in [(advised, np.nan), (x[1], np.nan), ("", x[1])]:
        found = Grid(stata({"x": labels}, x, missing=marks)).column("x")
        assert_array_equal(found, [[x[0], middle, x[2]]])


@pytest.mark.parametrize(
    ("labels", "x"),
    [
        ({99: "99 or older"}, [5, 99, 7]),
        ({-1: "worse", 0: "same", 1: "better"}, [-1, 0, 1]),
        ({-1: "-", 0: "o", 1: "+"}, [-1, 0, 1]),
        ({-5: "left", 5: "right"}, [-5, 0, 5]),
        ({7: "DE", 8: "DK", 9: "EE"}, [7, 8, 9]),
    ],
)
def test_a_top_code_or_a_scale_is_no_missing_code(stata, labels, x):
    assert_array_equal(Grid(stata({"x": labels}, x)).column("x"), [x])


def test_labels_follow_a_wide_files_columns(tmp_path):
    frame = pd.DataFrame({"id": [1, 2], "pay1990": [5, 6], "pay1991": [7, -1]})
    labels = {"pay1991": {-1: "keine Angabe"}}
    frame.to_stata(tmp_path / "data.dta", value_labels=labels, write_index=False)
    with pytest.raises(jp.DataError, match="-1 is labelled 'keine Angabe'"):
        Grid(jp.read_panel(tmp_path / "data.dta", "id", "year", wide=True)).column("pay")
