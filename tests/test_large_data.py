"""Parquet files in blocks give the results of the same data in memory."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.core.inference.sandwich import differentiate
from jaxpanel.core.summaries.sample import Sample, is_sample
from jaxpanel.data import blocks
from jaxpanel.data.files.on_disk import scan_of
from jaxpanel.data.files.scan import Blocks
from jaxpanel.data.formulas.formula import evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.models.steps.linear import solving
from jaxpanel.results.fit import record_of
from jaxpanel.runtime.devices import exchange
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
def test_every_estimator_gives_the_same_fit(case, tmp_path):
    frame = awkward(case.example())
    if case.name == "dynamic_levels":
        frame[["x", "w"]] = frame.groupby("unit")[["x", "w"]].transform("first")
    assert_same_fit(
        case.fit(scan(frame, tmp_path, "unit", "period"), ["x", "w"]), fit_frame(case, frame)
    )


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


def test_replay_merges_moments_without_losing_digits():
    rows = np.random.default_rng(0).normal(size=(1000, 2)) + np.arange(1000)[:, None] / 100

    def code(part):
        first = blocks.once(lambda: blocks.spread(part))
        return first, blocks.covariances([part]), blocks.totals_and_parts([len(part)], len(part))

    parts = np.split(rows + 1e9, [0, 10, 400])
    spread, covariances, counts = blocks.replay(code, lambda: parts, exchange)
    assert_allclose(spread.variance, rows.var(axis=0), rtol=1e-6)
    assert_allclose(covariances.variance[0], np.cov(rows.T, ddof=0), rtol=1e-6)
    assert counts == ([1000], [0, 10, 390, 600])


@pytest.mark.parametrize(
    ("change", "term", "message"),
    [
        (lambda f: f.sort_values("period"), "w", "not grouped by 'unit'.*Sort"),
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

    def summary(panel):
        design = evaluate_formula(f"y ~ {terms}", grid := Grid(panel))
        return design.names, grid.period_names, blocks.spread(design.values).mean

    source = Blocks(scan_of(scan(frame, tmp_path, "unit", "period")), None, exchange)
    ours, expected = (
        blocks.replay(summary, source, exchange),
        summary(jp.Panel(frame, "unit", "period")),
    )
    assert ours[:2] == expected[:2]
    assert_allclose(ours[2], expected[2], atol=1e-12)


@pytest.mark.parametrize("day", ["2021-03-28", "2021-10-31"])
@pytest.mark.parametrize(
    ("every", "by_clock"), [("1h", False), ("2h", False), ("12h", True), ("24h", True)]
)
def test_a_change_of_the_clocks_makes_no_gap_or_duplicate(day, every, by_clock, tmp_path):
    times = pd.date_range(day, periods=6, freq=every, tz=None if by_clock else "CET").delete(4)
    times = times.tz_localize("CET") if by_clock else times
    frame = pd.DataFrame({"unit": np.repeat(range(300), 5), "time": list(times) * 300, "y": 1.0})
    block = next(Blocks(scan_of(scan(frame, tmp_path, "unit", "time")), None, exchange)())
    for grid in (Grid(block), Grid(jp.Panel(frame, "unit", "time"))):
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

        data = jax.tree.map(longer, solved.problem[2:4], is_leaf=is_sample)
        lowered = differentiate.lower(*solved.problem[:2], solved.found.best.theta, *data)
        return lowered.compile().memory_analysis().temp_size_in_bytes

    # One number for each added unit would take 8 bytes.
    assert temporary_bytes(400) - temporary_bytes(2) < 4 * 398 * 1024


def test_influences_read_each_chunk_a_fixed_number_of_times(tmp_path, monkeypatch):
    reads, read = [], Scratch.read
    monkeypatch.setattr(Scratch, "read", lambda *given: reads.append(1) or read(*given))
    jp.simulate.ErrorsInVariablesDesign(n_units=128 * 1024)(0).to_parquet(tmp_path / "rows")
    data = jp.scan_parquet(tmp_path / "rows")
    jp.errors_in_variables("y ~ x1 + x2", data, mismeasured=["x1", "x2"], method="cumulant")
    assert 128 < len(reads) < 64 * 128
