"""The output of Stata's xtabond2 and xtabond, and of R's plm, on Arellano and Bond's firms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

YEARS = [f"yr{year}" for year in range(1977, 1985)]
EXOGENOUS = ["w", "L(w)", "k", "L(k)", "L(k, 2)", "ys", "L(ys)", "L(ys, 2)"]
PLM = ["w", "L(w)", "k", "ys", "L(ys)"]
TWO_LAGS, OUTCOME = ["L(n)", "L(n, 2)"], {"n": (2, None)}
SYSTEM = {"gmm": dict.fromkeys(["n", "w", "k"], (2, None)), "system": True}
BLUNDELL_BOND = ["L(n)", "w", "L(w)", "k", "L(k)"]
CALLS = {
    "xtabond2_diff_1step_robust": (
        TWO_LAGS + EXOGENOUS,
        {"gmm": OUTCOME, "iv": EXOGENOUS, "steps": 1, "time_effects": True},
    ),
    "xtabond2_sys_1step_small": (BLUNDELL_BOND, SYSTEM | {"steps": 1, "time_effects": "level"}),
    "xtabond2_sys_2step_collapse_fod": (
        BLUNDELL_BOND,
        SYSTEM | {"collapse": True, "transform": "orthogonal", "time_effects": True},
    ),
    "xtabond2_sys_2step_uncorrected": (
        ["L(n)", "w", "k"],
        {
            "gmm": {"n": (2, 4), "w": (1, 2), "k": (1, 2)},
            "system": True,
            "time_effects": True,
            "cov_type": "unadjusted",
        },
    ),
    "xtabond2_diff_2step_pydynpd_benchmark": (
        [*TWO_LAGS, "w", "k"],
        {"gmm": {"n": (2, 4), "w": (1, 3)}, "iv": ["k"]},
    ),
    "xtabond_manual_ex4": (
        TWO_LAGS + EXOGENOUS + YEARS[3:] + ["year"],
        {"gmm": OUTCOME, "iv": EXOGENOUS + YEARS[3:] + ["year"]},
    ),
    "plm_z1_robust_true": (TWO_LAGS + PLM, {"gmm": OUTCOME, "iv": PLM, "time_effects": True}),
    "plm_z1_robust_false": (
        TWO_LAGS + PLM,
        {"gmm": OUTCOME, "iv": PLM, "time_effects": True, "cov_type": "unadjusted"},
    ),
}


@pytest.fixture(scope="module")
def published(shared):
    outputs = json.loads(shared("reference/published.json").read_text())["outputs"]
    return {entry["id"]: entry for entry in outputs if entry["data"] == "abdata.csv"}


@pytest.fixture(scope="module")
def firms(shared_data):
    frame = shared_data("abdata")
    return jp.Panel(
        frame.assign(**{name: frame.year == int(name[2:]) for name in YEARS}), "id", "year"
    )


def test_every_published_entry_is_covered(published):
    assert published.keys() == CALLS.keys()


@pytest.mark.parametrize("name", CALLS)
def test_published_output(name, published, firms):
    (terms, options), expected = CALLS[name], published[name]
    fit = jp.arellano_bond("n ~ " + " + ".join(terms), firms, **options)
    labels = [key.replace("L.", "L1.") for key in expected["coef"]]
    table = fit.tidy() if name.startswith("plm") else fit.tidy().loc[labels]
    small, size = 1.0, len(fit.params) + len(fit.nuisance)
    if "small" in name:
        small = np.sqrt((fit.nobs - 1) / (fit.nobs - size) * fit.n_units / (fit.n_units - 1))
    assert_allclose(table.estimate, list(expected["coef"].values()), atol=1e-5, rtol=0)
    assert_allclose(table.std_error * small, list(expected["se"].values()), atol=1e-5, rtol=0)

    counts = {"nobs": fit.nobs, "groups": fit.n_units, "instruments": fit.n_moments}
    counts["df"] = fit.tests["overidentification"].df
    assert counts == {key: expected.get(key, value) for key, value in counts.items()}
    tests = {"hansen": "overidentification", "sargan_as_plm_names_it": "overidentification"}
    tests |= {"sargan": "sargan", "ar1": "ar1", "ar2": "ar2"}
    # One entry is printed with two decimals.
    margin = 5e-3 if "pydynpd" in name else 1e-5
    for key in tests.keys() & expected.keys():
        assert fit.tests[tests[key]].stat == pytest.approx(expected[key], abs=margin, rel=1e-5), key


def test_sampling_weights_equal_xtabond2s(shared, shared_data):
    outputs = json.loads(shared("reference/panel_gmm.json").read_text())["outputs"]
    expected = next(entry for entry in outputs if entry["id"] == "xtabond2_pweights")
    panel = jp.Panel(shared_data("simulated_unbalanced"), "id", "year")
    options = {"gmm": {"y": (2, 4)}, "iv": ["w"], "steps": 1, "unit_weights": "wt"}
    fit = jp.arellano_bond("y ~ L(y) + x + w", panel, **options)
    assert_allclose(fit.params, list(expected["coef"].values()), rtol=1e-6)
    assert_allclose(fit.std_errors**2, list(expected["variance"].values()), rtol=1e-6)
    hansen, ar1, ar2 = (fit.tests[name] for name in ("overidentification", "ar1", "ar2"))
    tests = {"hansen": hansen.stat, "df": hansen.df, "ar1": ar1.stat, "ar2": ar2.stat}
    assert tests == pytest.approx(expected["tests"], abs=1e-5)
    counts = [expected[key] for key in ("nobs", "groups", "instruments")]
    assert [fit.nobs, fit.n_units, fit.n_moments] == counts
    assert "sampling weights" in fit.tests["sargan"].reason


def test_explicit_year_dummies_equal_time_effects(firms):
    terms, options = CALLS["xtabond2_sys_1step_small"]
    expected = jp.arellano_bond("n ~ " + " + ".join(terms), firms, **options)
    options = options | {"time_effects": False, "iv": dict.fromkeys(YEARS, "level")}
    with pytest.warns(jp.DataWarning) as caught:
        fit = jp.arellano_bond("n ~ " + " + ".join(terms + YEARS), firms, **options)
    assert any("Dropped yr1984" in str(each.message) for each in caught)
    assert_allclose(fit.tidy().iloc[:5, :2], expected.tidy().iloc[:5, :2], rtol=1e-6)
    assert fit.n_moments == 113


@pytest.mark.parametrize(
    ("effect", "steps"), [("individual", 1), ("individual", 2), ("twoways", 2)]
)
def test_a_panel_with_gaps_equals_plms(effect, steps):
    """`gaps.R` made the data and the stored results."""
    panel = jp.Panel(pd.read_csv(Path(__file__).with_name("gaps.csv")), "id", "year")
    stored = pd.read_csv(Path(__file__).with_name("gaps_plm.csv"))
    expected = stored[(stored.effect == effect) & (stored.steps == steps)]
    options = {
        "gmm": {"y": (2, None)},
        "iv": ["x"],
        "steps": steps,
        "time_effects": effect == "twoways",
    }
    fit = jp.arellano_bond("y ~ L(y) + x", panel, **options)
    assert_allclose(fit.tidy().iloc[:, :2], expected[["est", "se"]], rtol=1e-8)
    assert_allclose(
        [fit.tests["ar1"].stat, fit.tests["ar2"].stat], expected[["ar1", "ar2"]].iloc[0], rtol=1e-7
    )
    if steps == 2:
        assert fit.tests["overidentification"].stat == pytest.approx(expected.j.iloc[0])
