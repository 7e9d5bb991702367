"""Windows of real investment panels with many optima, a slow first stage, or absurd variances."""

import warnings

import numpy as np
import pytest

import jaxpanel as jp

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")]


def window(frame, unit, time, first, last):
    rows = frame[frame[time].between(first, last)]
    return jp.Panel(rows[rows.groupby(unit)[time].transform("size") >= 3], unit=unit, time=time)


def notes(fit, phrase):
    return [note for note in fit.notes if phrase in note]


@pytest.fixture(scope="module")
def hall(shared_data):
    frame = shared_data("hall1993_investment")

    def fit(first, last, **options):
        panel = window(frame, "cusip", "year", first, last)
        return jp.measurement_error("inva ~ vala + cfa", panel, mismeasured="vala", **options)

    return fit


@pytest.fixture(scope="module")
def compustat(shared_data):
    return shared_data("ew2012_investment")


@pytest.fixture(scope="module")
def unlucky(hall):
    """Seeds whose first 32 starts end at 0.44699 or above."""
    seeds = [s for s in range(4) if hall(1974, 1979, starts=32, seed=s).criterion > 0.44]
    assert seeds
    return seeds


def test_stars_agree_with_the_intervals_of_large_firms(shared_data):
    frame = window(shared_data("hall1993_investment"), "cusip", "year", 1980, 1985).frame
    sales = frame.groupby("cusip").sales.mean()
    panel = jp.Panel(frame[frame.cusip.isin(sales.index[sales > sales.median()])], "cusip", "year")
    fit = jp.measurement_error("inva ~ vala + cfa", panel, mismeasured="vala", downweight=0.15)
    for level in (0.9, 0.95, 0.99):
        limits = fit.conf_int(level)
        assert (limits.lower * limits.upper > 0).equals(fit.pvalues < 1 - level)
    # Wald's test would give a third star, although the 99% interval holds zero.
    assert fit.test("vala = 0", method="wald").pvalue < 0.01 < fit.wald("vala = 0").pvalue
    assert "0.0424** " in str(jp.compare([fit], stars=True, intervals=True)).replace("\n", " ")


def test_the_default_search_finds_an_optimum_that_its_first_round_misses(hall, unlucky):
    for seed in unlucky:
        fit = hall(1974, 1979, seed=seed)
        assert fit.criterion == pytest.approx(0.43797, abs=1e-5)
        assert not notes(fit, "missed")


def test_each_candidate_of_a_choice_by_bic_gets_the_whole_search(hall, unlucky):
    fit = hall(1974, 1979, noise_arma=[(1, 0), (1, 1)], seed=unlucky[0], progress=False)
    table = fit.tables["candidates"]
    assert table.criterion[table.noise_arma == (1, 1)].item() == pytest.approx(0.43797, abs=1e-5)


def test_the_first_stage_reaches_what_takes_plain_em_thousands_of_steps(hall):
    covariance = hall(1970, 1975, starts=2).tables["sample_covariance"].to_numpy()
    deviations = np.sqrt(np.diag(covariance))
    least = np.linalg.eigvalsh(covariance / np.outer(deviations, deviations))[0]
    # From 8,000 steps of plain EM in NumPy.
    assert least == pytest.approx(0.00116209046, rel=1e-6)


def test_a_likelihood_without_a_maximum_is_refused_with_the_thinnest_period(hall):
    with pytest.raises(jp.DataError, match=r"only 13 have inva\[1962\]. Leave out"):
        hall(1962, 1967)
    assert hall(1963, 1968, starts=4).converged


@pytest.mark.parametrize("seed", range(5))
def test_two_mismeasured_regressors_reach_the_lowest_optimum_for_any_seed(compustat, seed):
    rows = compustat[compustat.fyear == 1993]
    fit = jp.errors_in_variables("ik ~ q + cfk", rows, mismeasured=["q", "cfk"], seed=seed)
    assert fit.criterion == pytest.approx(0.020236, abs=1e-6)


def test_raw_data_point_to_downweight_and_impossible_variances_are_named(compustat):
    panel = window(compustat, "gvkey", "fyear", 1994, 1999)
    raw, bulk = (
        jp.measurement_error("ik ~ q + cfk", panel, mismeasured="q", downweight=share)
        for share in (0, 0.15)
    )
    assert bulk.params["q"] > 3 * raw.params["q"]
    assert notes(raw, "downweight=0.15")
    assert not notes(bulk, "downweight")
    assert bulk.tables["variance_decomposition"].correlation.abs().max() == pytest.approx(3.6, 0.02)
    assert notes(bulk, "true q and its noise have a correlation of 3.")


def test_a_first_stage_that_takes_minutes_says_so_before_it_begins(shared_data, monkeypatch):
    monkeypatch.setattr("jaxpanel.fitting.first_stage.summarise", None)
    panel = jp.Panel(shared_data("ew2012_investment"), "gvkey", "fyear")
    with (
        warnings.catch_warnings(action="error", category=jp.JaxpanelWarning),
        pytest.raises(jp.JaxpanelWarning, match=r"minutes.*126 columns.*shorter windows"),
    ):
        jp.measurement_error("ik ~ q + cfk", panel, mismeasured="q")
