"""Parquet files in blocks give the results of the same data in memory."""

import re
from collections import Counter
from contextlib import ExitStack, closing
from functools import partial, reduce

import jax
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.core.inference.derivatives import of_equations
from jaxpanel.core.summaries.sample import Sample, is_sample
from jaxpanel.data import reading
from jaxpanel.data.formulas.formula import evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.statistics import Covariance, Spread, merge
from jaxpanel.io.on_disk import scan_of
from jaxpanel.io.stream import FileStream
from jaxpanel.models.linear import solving
from jaxpanel.options import with_defaults
from jaxpanel.results.fit import record_of
from jaxpanel.runtime import stored, streaming
from jaxpanel.runtime.scratch import Scratch
from tests.estimators import CASES, dynamic_panel, example, fit_frame
from tests.helpers import assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")


def scan(frame, folder, *ids, **options):
    """Two files, which split a unit between them."""
    frame[:1002].to_parquet(folder / "part-0.parquet", row_group_size=700)
    frame[1002:].to_parquet(folder / "part-1.parquet")
    (folder / "_SUCCESS").touch()
    return jp.scan_parquet(folder, *ids, block_rows=900, **options)


def awkward(frame):
    """The first blocks have no usable unit, and the last lack a period."""
    frame = frame[(frame.unit <= 700) | (frame.period != 1)]
    empty = frame[frame.unit <= 400].assign(
        unit=lambda f: f.unit - 400, y=np.nan, x=np.nan, w=np.nan
    )
    return pd.concat([empty, frame], ignore_index=True).assign(industry=lambda f: f.unit // 10)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_estimator_gives_the_same_fit_and_reads_its_files_once(case, tmp_path, monkeypatch):
    cells, batches = Counter(), pq.ParquetFile.iter_batches

    def counted(*given, **options):
        for batch in batches(*given, **options):
            cells.update(dict.fromkeys(batch.schema.names, len(batch)))
            yield batch

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", counted)
    frame = awkward(case.example())
    if case.name == "dynamic_levels":
        frame[["x", "w"]] = frame.groupby("unit")[["x", "w"]].transform("first")
    assert_same_fit(
        case.fit(scan(frame, tmp_path, "unit", "period"), ["x", "w"]), fit_frame(case, frame)
    )
    # The keys are read once more, beforehand. A user's own model also looks at the first row.
    passes = {name: count // len(frame) for name, count in cells.items() if count > 1}
    assert passes == {"unit": 2, "period": 2, "y": 1, "x": 1, "w": 1}


def test_clusters_categories_huge_means_and_the_bootstrap_cross_blocks(tmp_path):
    frame = example(2000).assign(
        x=lambda f: f.x + 1e9, industry=lambda f: (f.unit % 70).astype(str)
    )
    frame["rating"] = np.where(frame.w > 0, np.where(frame.unit > 1500, "a", "b"), "c")
    fits = [
        dynamic_panel(data, ["x", "rating"], cluster="industry", starts=1).bootstrap(
            5, progress=False
        )
        for data in (scan(frame, tmp_path, "unit", "period"), jp.Panel(frame, "unit", "period"))
    ]
    assert_allclose(fits[0].draws, fits[1].draws, rtol=1e-6)
    assert list(fits[0].params.index) == list(fits[1].params.index)


def test_rows_of_a_cross_section_are_units(tmp_path):
    def conditions(p, log_cf):
        return log_cf([0.3, 0.0]).real + 0.045 * p

    frame = example()[["x", "w"]]
    fits = [
        jp.fit_characteristic(conditions, d, 1.0, starts=1) for d in (scan(frame, tmp_path), frame)
    ]
    assert_same_fit(*fits)


def test_blocks_merge_their_moments_without_losing_digits():
    rows = np.random.default_rng(0).normal(size=(1000, 2)) + np.arange(1000)[:, None] / 100
    parts = np.split(rows + 1e9, [0, 10, 400])
    spread, covariance, count = reduce(merge, [(Spread.of(p), Covariance.of(p), 1) for p in parts])
    assert_allclose(spread.variance, rows.var(axis=0), rtol=1e-6)
    assert_allclose(spread.pooled().variance, rows.var(), rtol=1e-6)
    assert_allclose(covariance.variance, np.cov(rows.T, ddof=0), rtol=1e-6)
    assert (count, covariance.count) == (4, 1000)


def read(data, formula="y ~ x + w", cluster=None):
    """The names, the periods, the values and the units' ids and clusters."""
    with ExitStack() as stack:
        if not isinstance(data, jp.Panel):
            stream = FileStream(scan_of(data), [formula, str(cluster)], only_named=True)
            data = stack.enter_context(closing(stream))
        options = with_defaults({"cluster": cluster})
        design, found = reading.read_variables(data, partial(evaluate_formula, formula), options)
        values = np.vstack([cells.values for cells in found.blocks])
    ids, codes, labels, _ = found.roster
    return design.names, found.periods, values, list(ids), cluster and list(labels[codes])


def assert_read_alike(data, frame, *arguments):
    np.testing.assert_equal(
        read(data, *arguments), read(jp.Panel(frame, "unit", "period"), *arguments)
    )


@pytest.mark.parametrize("name", ["year={}/part-0.parquet", "year={}.parquet", "{}.parquet"])
def test_one_file_or_folder_for_each_year_is_regrouped(name, tmp_path):
    frame = example()[::-1][7:].assign(period=lambda f: f.period + 2000)
    for year, rows in frame.rename(columns={"period": "year"}).groupby("year"):
        (path := tmp_path / name.format(year)).parent.mkdir(exist_ok=True)
        rows.drop(columns=["year"] * ("=" in name)).to_parquet(path)
    assert_read_alike(jp.scan_parquet(tmp_path, "unit", "year", block_rows=900), frame, "y ~ L(x)")


@pytest.mark.parametrize(
    "keys",
    [
        {"unit": lambda f: f.unit.astype(str), "period": lambda f: f.period / 2},
        {"unit": lambda f: "é" + f.unit.astype(str).mask(f.period == 2, f.unit.astype(str) + " ")},
        {"period": lambda f: pd.period_range("2001Q1", periods=6)[f.period]},
        {"period": lambda f: pd.date_range("2001", periods=6, freq="YS")[f.period]},
    ],
)
def test_rows_in_any_order_are_read_as_in_memory(keys, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpanel.io.regroup.SORT_VALUES", 5000)
    frame = example().assign(g=lambda f: (f.unit % 7).map("abcdefg".__getitem__), **keys)
    frame = frame.sample(frac=0.9, random_state=0)
    assert_read_alike(scan(frame, tmp_path, "unit", "period"), frame, "y ~ L(x) + g", "g")


def test_a_column_from_the_paths_counts_only_where_it_is_named(tmp_path):
    frame = example().assign(half=lambda f: f.unit // 501)
    frame.to_parquet(tmp_path, partition_cols=["half"])
    data = jp.scan_parquet(tmp_path, "unit", "period")
    assert_read_alike(data, frame, "y ~ C(half):x", "half")
    with closing(FileStream(scan_of(data), ["halfway"], only_named=False)) as stream:
        assert list(stream.preview().frame) == ["unit", "period", "y", "x", "w"]


def test_a_table_in_memory_may_take_many_blocks_and_its_sums_many_parts(monkeypatch):
    frame = awkward(example())
    complete = fit_frame(CASES[4], example())
    expected = [fit_frame(case, frame) for case in CASES[1:5]]
    monkeypatch.setattr("jaxpanel.core.summaries.sample.SPLIT_BYTES", 0)
    monkeypatch.setattr(reading, "BLOCK_CELLS", 700)
    assert_same_fit(fit_frame(CASES[4], example()), complete)
    for case, fit in zip(CASES[1:5], expected, strict=True):
        assert_same_fit(fit_frame(case, frame), fit)


def test_a_long_pass_shows_its_progress_unless_that_is_turned_off(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(streaming, "PATIENCE", 0)
    read(scan(example(), tmp_path, "unit", "period", progress=False))
    assert not capsys.readouterr().err
    read(scan(example(), tmp_path, "unit", "period"))
    assert re.search("Checking.*Reading.*5.00k.*Preparing", capsys.readouterr().err, re.S)


@pytest.mark.parametrize(
    ("change", "term", "message"),
    [
        (
            lambda f: f[::-1].assign(w=np.where(f.index == 4000, np.inf, 1)).sort_values("period"),
            "w",
            "'w' is infinite in row 4[0-9]{3} .unit 200, period 5",
        ),
        (lambda f: pd.concat([f, f[:1]]), "w", "2 rows share a unit and period"),
        (
            lambda f: f.assign(w=f.w.mask(f.index == 4000, np.inf)),
            "w",
            "'w' is infinite in row 4000",
        ),
        (lambda f: f.assign(period=f.period.mask(f.index == 4000)), "w", "no 'period'"),
        (lambda f: f.assign(sales=1.0), "sale", "Did you mean 'sales'"),
        (lambda f: f, "center(w)", "only one block"),
        (lambda f: f, "I(w - w.mean())", "only one block"),
    ],
)
def test_what_blocks_would_misread_is_refused(change, term, message, tmp_path):
    with pytest.raises(jp.JaxpanelError, match=message):
        dynamic_panel(scan(change(example()), tmp_path, "unit", "period"), ["x", term])


def test_a_scratch_folder_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(jp.FileError, match="scratch="):
        dynamic_panel(
            scan(example(), tmp_path, "unit", "period", scratch=tmp_path / "absent"), ["x"]
        )


@pytest.mark.parametrize("terms", ["C(k) + k:x", "k:x + C(k)", "code", "C(day)", "L(k > 2)"])
def test_terms_are_coded_as_in_memory(terms, tmp_path):
    frame = example().assign(
        k=lambda f: f.unit // 300, period=lambda f: pd.period_range("2001Q1", periods=6)[f.period]
    )
    frame["code"] = pd.Categorical((frame.k + 10).astype(str))
    frame["day"] = (pd.Timestamp("2001-01-01") + pd.to_timedelta(frame.k, "D")).dt.date

    assert_read_alike(scan(frame, tmp_path, "unit", "period"), frame, f"y ~ {terms}")


@pytest.mark.parametrize("day", ["2021-03-28", "2021-10-31"])
@pytest.mark.parametrize(
    ("every", "by_clock"), [("1h", False), ("2h", False), ("12h", True), ("24h", True)]
)
def test_a_change_of_the_clocks_makes_no_gap_or_duplicate(day, every, by_clock, tmp_path):
    times = pd.date_range(day, periods=6, freq=every, tz=None if by_clock else "CET").delete(4)
    times = times.tz_localize("CET") if by_clock else times
    frame = pd.DataFrame({"unit": np.repeat(range(300), 5), "time": list(times) * 300, "y": 1.0})
    with closing(FileStream(scan_of(scan(frame, tmp_path, "unit", "time")), [], False)) as stream:
        block, *_ = stream.grids()
    for grid in (block, Grid(jp.Panel(frame, "unit", "time"))):
        assert grid.has_row[0].tolist() == [True, True, True, True, False, True]
        assert len(set(grid.period_names)) == 6


def test_nothing_is_solved_once_for_each_block(tmp_path, monkeypatch):
    calls, prepare = [], solving.prepare
    monkeypatch.setattr(solving, "prepare", lambda *given: calls.append(1) or prepare(*given))
    frame = jp.simulate.FactorDesign(n_units=800, n_periods=4)(0).frame
    options = {"gmm": {"y": (1, None), "x": (0, None)}, "proxies": ["v1"], "select": "bic"}
    fit = jp.factor_gmm("y ~ L(y) + x", scan(frame, tmp_path, "unit", "period"), **options)
    assert len(calls) == 3
    expected = jp.factor_gmm("y ~ L(y) + x", jp.Panel(frame, "unit", "period"), **options)
    assert_same_fit(fit, expected)
    for name, table in fit.tables.items():
        pd.testing.assert_frame_equal(table, expected.tables[name], rtol=1e-6)


@pytest.mark.parametrize("name", ["errors_in_variables", "fit_moments", "fit_likelihood"])
def test_inference_needs_no_more_memory_for_more_units(name):
    case = next(case for case in CASES if case.name == name)
    options = {"pooling": "stacked"} if name == "errors_in_variables" else {}
    solved = record_of(fit_frame(case, case.example(), **options)).solution

    def temporary_bytes(chunks):
        def longer(node):
            if not is_sample(node):
                return node
            parts = jax.tree.map(lambda leaf: np.repeat(leaf, chunks, axis=0), node[:3])
            return Sample(*parts, *node[3:])

        def derivatives(sample, summaries):
            problem = solved.problem._replace(sample=sample, summaries=summaries)
            found = of_equations(problem, solved.found.best.theta)
            return found.values, found.slopes, found.influence.variance()

        data = jax.tree.map(longer, solved.problem[2:4], is_leaf=is_sample)
        lowered = jax.jit(derivatives).lower(*data)
        return lowered.compile().memory_analysis().temp_size_in_bytes

    # One number for each added unit would take 8 bytes.
    assert temporary_bytes(400) - temporary_bytes(2) < 4 * 398 * 1024


def test_influences_read_each_chunk_a_fixed_number_of_times(tmp_path, monkeypatch):
    reads, read = [], Scratch.read
    monkeypatch.setattr(stored, "_mapped", lambda *_: None)
    monkeypatch.setattr(Scratch, "read", lambda *given: reads.append(1) or read(*given))
    jp.simulate.ErrorsInVariablesDesign(n_units=128 * 1024)(0).to_parquet(tmp_path / "rows")
    data = jp.scan_parquet(tmp_path / "rows")
    jp.errors_in_variables("y ~ x1 + x2", data, mismeasured=["x1", "x2"], method="cumulant")
    assert 128 < len(reads) < 64 * 128
