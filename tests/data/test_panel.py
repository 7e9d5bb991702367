import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxpanel as jp
from jaxpanel.data.grid import Grid


def one_unit(times, **options):
    frame = pd.DataFrame({"id": "a", "t": times, "y": np.arange(len(times), dtype=float)})
    return jp.Panel(frame, "id", "t", **options)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        ([1990, 1991, 1993], None),
        ([1990, 1995, 2005], None),
        ([2001.5, 2001.75, 2002.25], None),
        (["1990", " 1991", "1993"], None),
        (["2001Q3", "2001q4", "2002-Q2"], None),
        (["2001m11", "2001m12", "2002m2"], None),
        (["2001-11", "2001-12", "2002-02"], None),
        (["2001-01-31", "2001-02-28", "2001-04-30"], None),
        (pd.to_datetime(["1999-12-31", "2000-12-31", "2002-12-31"]), None),
        (pd.to_datetime(["2020-03-22", "2020-03-29", "2020-04-12"]).tz_localize("CET"), None),
        (pd.to_datetime(["1999-06-30", "2000-09-28", "2002-01-15"]), "year"),
        ([datetime.date(2000, 1, 1), datetime.date(2000, 4, 1), datetime.date(2000, 10, 1)], None),
        (pd.PeriodIndex(["2000", "2002", "2006"], freq="Y"), None),
        (pd.Categorical([1, 2, 4]), None),
        (pd.array([1, 2, 4], dtype="Int64"), None),
    ],
)
def test_every_spelling_of_time_keeps_its_gap(times, step):
    panel = one_unit(times, step=step)
    np.testing.assert_array_equal(Grid(panel).column("y"), [[0, 1, np.nan, 2]])
    assert not panel.balanced


def test_a_given_step_overrides_the_inferred_one():
    assert list(one_unit([1990, 1992, 1994], step=1).periods) == [1990, 1991, 1992, 1993, 1994]


@pytest.mark.parametrize(
    "times",
    [
        [1990, 1995, 1998],
        [1980, 1990, 2000, 2001],
        [200111, 200112, 200201],
        pd.to_datetime(["1999-06-30", "2000-09-28", "2002-01-15"]),
    ],
)
def test_an_irregular_index_says_so(times):
    with pytest.raises(jp.DataError, match=r"'t' is irregular.*step="):
        one_unit(times)


@pytest.mark.parametrize(
    ("times", "step", "message"),
    [
        (["01/02/2001", "01/03/2001"], None, "holds '01/02/2001'"),
        ([1, 2], "year", "does not suit"),
        (pd.to_datetime(["2001", "2002"]), 1, "does not suit"),
        ([1, 2], 0, "positive"),
        ([1, np.inf], None, "infinite"),
    ],
)
def test_an_unreadable_time_or_step_is_refused(times, step, message):
    with pytest.raises(jp.DataError, match=message):
        one_unit(times, step=step)


@pytest.mark.parametrize(("column", "value"), [("id", None), ("id", " "), ("t", np.nan)])
def test_a_missing_id_or_time_shows_the_row(column, value):
    frame = pd.DataFrame({"id": list("aab"), "t": [1.0, 2.0, 1.0]}, index=[10, 11, 12])
    frame.loc[11, column] = value
    with pytest.raises(jp.DataError, match=r"(?s)1 rows have no.*\n11 "):
        jp.Panel(frame, "id", "t")


def test_two_rows_for_one_cell_are_shown():
    frame = pd.DataFrame({"id": list("abca"), "t": 1990})
    with pytest.raises(jp.DataError, match=r"(?s)2 rows share.*0 +a +1990\n3 +a +1990"):
        jp.Panel(frame, "id", "t")


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda frame: frame.set_index(["id", "t"])]
)
def test_other_kinds_of_table_give_the_same_array(convert):
    frame = pd.DataFrame({"id": ["7", "007", "7"], "t": [2, 1, 1], "y": [1.0, 2.0, 3.0]})
    panel = jp.Panel(convert(frame), "id", "t")
    assert list(panel.units) == ["007", "7"]
    np.testing.assert_array_equal(Grid(panel).column("y"), [[2, np.nan], [3, 1]])


def test_later_changes_to_the_frame_do_not_reach_the_panel():
    frame = pd.DataFrame({"id": 1, "t": [1, 2], "y": 1.0})
    panel = jp.Panel(frame, "id", "t")
    frame.loc[0, "y"] = 5.0
    assert panel.frame.y.tolist() == [1.0, 1.0]


def test_a_misspelt_column_gets_a_suggestion():
    with pytest.raises(jp.DataError, match="Did you mean 'Year'"):
        jp.Panel(pd.DataFrame({"id": [1], "Year": [1]}), "id", "year")


def test_a_cluster_must_hold_whole_units():
    with pytest.raises(jp.DataError, match="changes within a unit"):
        Grid(one_unit([1, 2])).roster("y")


def test_two_spellings_of_a_date_and_offsets_are_read_by_the_local_clock():
    times = ["2001-01-01", "2001-01-01T00:00:00+01:00", "2001-07-01 00:00+02:00"]
    panel = jp.Panel(pd.DataFrame({"id": [1, 2, 2], "t": times}), "id", "t")
    assert list(panel.periods) == list(pd.to_datetime(["2001-01-01", "2001-07-01"]))


def test_hours_with_offsets_run_evenly_through_a_change_of_the_clocks():
    times = ["2021-03-28 00:00+01:00", "2021-03-28 01:00+01:00", "2021-03-28 03:00+02:00"]
    assert len(one_unit(times).periods) == 3
