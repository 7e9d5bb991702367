"""A formula, an instrument or a file never turns silently into another model."""

import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.cli import main
from jaxpanel.data.grid import Grid
from jaxpanel.models.arellano_bond.equations import Terms
from jaxpanel.models.arellano_bond.specification import Form, read_sequential, read_standard
from jaxpanel.models.arellano_bond.validity import check_instruments
from jaxpanel.models.errors_in_variables.data import read_rows
from jaxpanel.options import with_defaults
from tests.helpers import assert_round_trip, assert_same_fit, evaluated, quietly

# Forty units are too few to show that the lagged levels are relevant.
pytestmark = pytest.mark.filterwarnings("ignore:The instruments are not shown")

REFERENCE, USUAL = [0.30052, 0.98512], "y ~ L(y) + x"


@pytest.fixture
def read(shared):
    return lambda name, time="year", **options: jp.read_panel(
        shared(f"cases/{name}"), "id", time, **options
    )


def gmm(panel, formula=USUAL, **options):
    options = {"gmm": {"y": (2, None)}, "iv": ["x"], "collapse": True} | options
    return jp.arellano_bond(formula, panel, **options)


@pytest.mark.parametrize(
    ("name", "options", "expected", "nobs"),
    [
        ("reference.csv", {}, REFERENCE, 157),
        ("stata_encoded_year.dta", {}, [0.82873, 1.0980], 77),
        ("stata_encoded_number.dta", {}, REFERENCE, 157),
        ("stata_labelled_minus9.dta", {}, REFERENCE, 157),
        ("weekdays.csv", {"time": "date"}, REFERENCE, 157),
        ("unbreakable_space.csv", {}, REFERENCE, 157),
    ],
)
def test_a_file_gives_the_fit_of_what_it_shows(read, name, options, expected, nobs):
    fit = gmm(read(name, **options))
    assert_allclose(fit.params, expected, rtol=5e-5)
    assert (fit.nobs, fit.n_units) == (nobs, 40)


def test_flagged_numbers_are_read_aloud_in_a_file_and_refused_in_a_table(read, shared):
    with pytest.warns(jp.DataWarning, match="'7 p' in row 3"):
        fit = gmm(read("flagged_regressor.csv"))
    assert_allclose(fit.params, [0.26819, 0.89158], rtol=5e-5)
    with pytest.raises(jp.DataError, match=r"'7 p' in row 1.*remove the flags"):
        gmm(jp.Panel(pd.read_csv(shared("cases/flagged_regressor.csv")), "id", "year"))


@pytest.mark.parametrize(
    ("name", "changes", "status", "message"),
    [
        ("reference.csv", {"--gmm": "y=1:"}, 2, "y is invalid"),
        ("reference.csv", {"--iv": "x + L(y)"}, 2, "L1.y is invalid"),
        ("reference.csv", {"--iv": "x - L(x)"}, 2, "I(x - L(x))"),
    ],
)
def test_the_command_says_it_once_and_the_fit_keeps_it(
    shared, tmp_path, capsys, name, changes, status, message
):
    flags = {"-u": "id", "-t": "year", "--gmm": "y=2:", "--iv": "x", "-o": str(tmp_path / "f.json")}
    words = [word for pair in (flags | changes).items() for word in pair]
    path = str(shared(f"cases/{name}"))
    assert main(["arellano-bond", path, USUAL, "--collapse", *words]) == status
    assert capsys.readouterr().err.count(message) == 1
    assert status or any(message in note for note in jp.load(tmp_path / "f.json").notes)


def test_parquet_blocks_join_ids_that_look_the_same_and_skip_weekends(shared, tmp_path):
    frame = pd.read_csv(shared("cases/weekdays.csv"), parse_dates=["date"])
    clean = gmm(jp.Panel(frame, "id", "date", step="business day"), cluster="id")
    frame.loc[::7, "id"] += "\u00a0"
    frame.rename(columns={"x": "x\u200b"}).to_parquet(path := tmp_path / "data.parquet")
    scanned = jp.scan_parquet(path, "id", "date", block_rows=100)
    assert_same_fit(gmm(scanned, cluster="id"), clean)


def test_a_change_on_the_left_lowers_the_lags_coefficient_by_one(read, tmp_path):
    panel = read("reference.csv")
    level, change = gmm(panel), gmm(panel, "y - L(y) ~ L(y) + x")
    assert_allclose(change.params, [-0.69948, 0.98512], rtol=5e-5)
    assert_allclose(change.std_errors, level.std_errors)
    for fit in (change, assert_round_trip(change, tmp_path)):
        assert_allclose(fit.long_run().tidy(), level.long_run().tidy())
    with pytest.raises(jp.ModelError, match=r"Write y ~ L\(y\) \+"):
        jp.dynamic_panel("y - L(y) ~ L(y) + x", panel)


def test_an_error_correction_form_has_the_long_run_of_the_levels(read):
    panel = read("reference.csv")
    level = gmm(panel, "y ~ L(y) + L(y, 2) + x")
    change = gmm(panel, "y - L(y) ~ L(y) + L(y - L(y)) + x")
    assert_allclose(change.long_run().tidy(), level.long_run().tidy())


def test_a_difference_on_the_right_is_computed_inside_i(read):
    fit = gmm(read("reference.csv"), "y ~ L(y) + I(x - L(x))", iv=["I(x - L(x))"])
    assert_allclose(fit.params, [0.71619, 0.63187], rtol=5e-5)


PANEL = jp.simulate.AutoregressiveDesign(n_units=200, n_periods=6)(seed=0)
SYSTEM, ORTHOGONAL = {"system": True}, {"transform": "orthogonal"}


@pytest.mark.parametrize(
    ("formula", "instruments", "options", "reason"),
    [
        (USUAL, {"y": (2, None), "x": (None, None)}, SYSTEM, None),
        (USUAL, {"y": (1, None)}, {}, "at 2"),
        (USUAL, {"y": (-2, -1)}, {}, "at 2"),
        (USUAL, {"L(y)": (1, None)}, SYSTEM | ORTHOGONAL, None),
        (USUAL, {"L(y)": (0, None)}, {}, "at 1"),
        (USUAL, {"exp(y):x": (1, 3)}, ORTHOGONAL, "at 2"),
        ("y ~ x", {"y": (-2, -1)}, {}, None),
        ("y ~ x", {"y": (-2, -1)}, ORTHOGONAL, "at 2"),
        ("y - L(y) ~ L(y) + x", {"y": (1, None)}, {}, "at 2"),
        ("y / L(x) ~ x", {"y": (1, None), "x": (0, 0)}, {}, "at 2"),
        ("y / x ~ L(y / x)", {"I(y / x)": (1, None)}, {}, "at 2"),
        ("y / x ~ L(y / x)", {"x": (0, None)}, {}, None),
        (USUAL, {"y": "both"}, {}, "its difference"),
        (USUAL, {"L(y)": "both"}, {}, "its difference"),
        (USUAL, {"L(y, 2)": "transformed"}, SYSTEM, None),
        (USUAL, {"L(y, 2)": "both"}, ORTHOGONAL, "later outcomes"),
        (USUAL, {"L(y, 2)": "both"}, SYSTEM, "unit effect"),
        (USUAL, {"initial(y)": "level"}, SYSTEM, "unit effect"),
        (USUAL, {"L(y - L(y))": "level"}, SYSTEM, None),
        (USUAL, {"I(y - L(y))": "level"}, SYSTEM, "error of the equation in levels"),
    ],
)
def test_an_instrument_is_invalid_if_it_holds_its_equations_error(
    formula, instruments, options, reason
):
    given = {"system": False, "transform": "difference"} | options
    grid, form = Grid(PANEL), Form(**given, time_effects=False, nonlinear=None)
    lags = {term: use for term, use in instruments.items() if isinstance(use, tuple)}
    sides = {term: use for term, use in instruments.items() if isinstance(use, str)}
    listed = read_sequential(lags, False, grid, form)[0], read_standard(sides, False, grid, form)[0]
    terms = Terms(evaluated(formula, grid), *listed, "year", False)
    with pytest.raises(jp.ModelError, match=reason) if reason else nullcontext():
        check_instruments(terms, form)


def test_factor_gmm_refuses_the_current_outcome_as_an_instrument():
    panel = jp.simulate.FactorDesign(n_units=800, n_periods=4)(seed=0)
    with pytest.raises(jp.ModelError, match=r"y is invalid.*at 1"):
        jp.factor_gmm(USUAL, panel, gmm={"y": (0, None), "x": (0, None)}, proxies=["v1"])


def interacted(n_units, n_periods=1):
    """The slope on the true q is 1 where d is 0, and 2 where d is 1."""
    rng, (unit, period) = np.random.default_rng(0), np.indices((n_units, n_periods)).reshape(2, -1)
    d = (rng.random(n_units) < 0.4)[unit] * 1.0
    true = rng.gamma(2.0, size=len(unit)) * (1 + d / 2)
    columns = {"q": rng.normal(true, 1.2), "y": rng.normal(true + true * d + d / 2), "d": d}
    return pd.DataFrame({"unit": unit, "period": period, "k": rng.uniform(1, 2, len(d))} | columns)


SMALL = jp.Panel(interacted(100, 4), "unit", "period")


@pytest.mark.parametrize("estimator", [jp.errors_in_variables, jp.measurement_error])
@pytest.mark.parametrize(
    ("formula", "mismeasured", "message"),
    [
        ("y ~ q*d", "q", r"q:d is built from the mismeasured q.*\['q', 'q:d'\]"),
        ("y ~ q + I(q * k)", "q", r"not exact.*\['q', 'I\(q \* k\)'\]"),
        ("y ~ q + q:C(d)", "q", "not exact. For an interaction"),
        ("y ~ q + I(q**2)", "q", "not exact. The noise in a nonlinear term"),
        ("y ~ q + exp(q)", "exp(q)", "q is built from the mismeasured exp.*nonlinear"),
        ("y ~ q*k", ["q", "k"], "not exact. The noise in a nonlinear term"),
        ("y ~ q + I(q**2)", ["q", "I(q ** 2)"], "cannot both be mismeasured"),
        ("y ~ q + L(q)", "q", r"not exact.*\['q', 'L1.q'\]"),
        ("y ~ q + L(q)", "L1.q", "q is built from the mismeasured L1.q"),
        ("y ~ q + initial(q)", "q", "not exact"),
        ("y - q ~ q", "q", "The outcome .* is built from"),
        ("y ~ q*d", "q:d", "all the columns that it reads enter as exact"),
    ],
)
def test_a_term_that_reads_a_mismeasured_column_is_never_exact(
    estimator, formula, mismeasured, message
):
    with pytest.raises(jp.ModelError, match=message):
        estimator(formula, SMALL, mismeasured=mismeasured)


@pytest.mark.parametrize(
    ("formula", "mismeasured", "linked"),
    [
        ("y / k ~ I(q / k) + I(d / k) + log(k)", ["I(q / k)"], False),
        ("y ~ q + L(q)", ["q", "L1.q"], False),
        ("y ~ q + I(q - L(q))", ["q", "I(q - L(q))"], True),
        ("y ~ q*k + I(k**2)", ["q", "q:k"], True),
    ],
)
def test_terms_that_hold_one_noise_have_correlated_errors(formula, mismeasured, linked):
    rows = read_rows(formula, SMALL, mismeasured, False, with_defaults({}))
    assert rows.linked == set(mismeasured if linked else ())
    assert not rows.usage.alerts


def test_the_within_transformation_of_a_lagged_outcome_is_warned_of():
    (alert,) = read_rows("y ~ L(y) + q", SMALL, "q", True, with_defaults({})).usage.alerts
    assert "Use arellano_bond" in str(alert)


@pytest.mark.parametrize(
    ("formula", "product", "options", "message"),
    [
        ("y ~ q*k", "q:k", {"method": "cumulant"}, "with its square"),
        ("y ~ q + q:d", "q:d", {"method": "cumulant"}, "keep the exact factor"),
        ("y ~ q*d", "q:d", {}, "q:d is not independent"),
        ("y ~ q*d", "q:d", {"order": 3}, "q:d is not independent"),
        ("y ~ q*d", "q:d", {"method": "cumulant", "order": 4}, "q:d is not independent"),
    ],
)
def test_an_interaction_that_would_be_biased_is_refused(formula, product, options, message):
    with pytest.raises(jp.ModelError, match=message):
        jp.errors_in_variables(formula, SMALL, mismeasured=["q", product], **options)


def test_measurement_error_refuses_a_function_of_the_outcome():
    with pytest.raises(jp.ModelError, match="not strictly exogenous"):
        jp.measurement_error("y ~ q + I(L(y)**2)", SMALL, mismeasured="q")


@pytest.mark.slow
def test_the_advice_on_an_interaction_recovers_the_truth():
    frame = interacted(50_000)
    with pytest.raises(jp.ModelError, match=re.escape('method="cumulant" of order 3')):
        jp.errors_in_variables("y ~ q*d", frame, mismeasured="q")
    fit = jp.errors_in_variables("y ~ q*d", frame, mismeasured=["q", "q:d"], method="cumulant")
    assert (abs(fit.params - [1, 0.5, 1, 0]) < 3 * fit.std_errors).all()
    assert fit.std_errors["q:d"] < 0.03


@pytest.mark.slow
def test_the_advice_on_an_interaction_recovers_the_truth_in_a_panel():
    frame, rng = interacted(20_000, 5), np.random.default_rng(1)
    # Persistence tells the true value from its noise.
    true = rng.normal(size=(20_000, 5)).cumsum(axis=1).ravel()
    frame = frame.assign(q=rng.normal(true), y=rng.normal(true + true * frame.d))
    with quietly():
        fit = jp.measurement_error(
            "y ~ q + q:d",
            jp.Panel(frame, "unit", "period"),
            mismeasured=["q", "q:d"],
            error_arma=(0, 0),
            noise_arma=(0, 0),
            starts=4,
        )
    assert (abs(fit.params - 1) < 3 * fit.std_errors).all()
    assert (fit.std_errors < 0.05).all()
