"""Published results, and the outputs of xtabond, xtabond2, xtdpdsys, xtdpdgmm and underid."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.results.fit import record_of
from tests.reference.applied import AJRY, CALLS, COUNTRIES, DEMOCRACY

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

# The papers print three decimals. xtdpdgmm's own solver stops about 2e-5 from the optimum.
PRINTED, STOPPED = 5e-4, 5e-5
STATISTICS = {"hansen": "overidentification", "sargan": "sargan", "J": "overidentification"}
STATISTICS |= {"ar1": "ar1", "ar2": "ar2", "arm1": "ar1", "arm2": "ar2"}


@pytest.fixture(scope="module")
def outputs(shared):
    entries = json.loads(shared("reference/panel_gmm.json").read_text())["outputs"]
    return {entry["id"]: entry for entry in entries}


@pytest.fixture(scope="module")
def panel_of(shared_data, outputs):
    def read(name):
        frame = shared_data(outputs[name]["data"].split(".")[0])
        if "_gap_" in name:
            frame = frame[(frame.id % 3 > 0) | (frame.year != 1980)]
        return jp.Panel(frame, "country" if "country" in frame else "id", "year")

    return read


def labels(entry):
    def ours(name):
        return f"I(year == {name[2:]})" if name.startswith("yr") else name.replace("L.", "L1.")

    return ["Intercept" if name == "_cons" else ours(name) for name in entry["coef"]]


def errors(entry):
    return list(entry["se"].values()) if "se" in entry else np.sqrt([*entry["variance"].values()])


def test_every_entry_is_covered(outputs):
    others = {"ajry_table2_col1", "ajry_table2_col2", "underid_bb_diff"}
    assert {name for name in outputs if not name.startswith("dpm")} == CALLS.keys() | others


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CALLS if "xtdpdgmm" not in name])
def test_linear_gmm(name, outputs, panel_of):
    (formula, options), entry = CALLS[name], outputs[name]
    fit, printed = jp.arellano_bond(formula, panel_of(name), **options), entry["tests"]
    margin = PRINTED if "democracy" in formula else 1e-9
    # With clusters our variance has the factor G/(G - 1), which xtabond2's has only under `small`.
    groups = record_of(fit).account.clusters
    factor = np.sqrt(1 - 1 / groups) if groups and "small" not in options else 1.0
    assert_allclose(fit.params[labels(entry)], list(entry["coef"].values()), atol=margin, rtol=0)
    # Hansen and Lee print the error 0.03946 as 0.040.
    margin *= 1.1 if name == "hansen_lee_iterated" else 1
    assert_allclose(factor * fit.std_errors[labels(entry)], errors(entry), atol=margin, rtol=0)

    # xtabond counts the differences although its constant comes from the levels.
    levels = fit.n_units * name.endswith("_cons")
    assert fit.nobs - levels == entry.get("nobs", printed.get("N"))
    assert fit.n_units == entry.get("groups", printed.get("N_g"))
    count = entry.get("instruments", printed.get("j", printed.get("zrank")))
    assert count in (None, fit.n_moments)
    tests = record_of(fit).testing.own()
    for key, test in ((key, tests[STATISTICS[key]]) for key in STATISTICS.keys() & printed.keys()):
        # Our AR tests sum within clusters. Under `small`, xtabond2's J has the factor (G - 1)/G.
        if test.df != 0 and not (groups and key.startswith("ar")):
            shrunk = 1 - 1 / groups if key == "hansen" and "small" in options else 1
            if not (key == "hansen" and groups and groups < fit.n_moments):
                assert test.stat * shrunk == pytest.approx(printed[key], abs=1e-7), key
    for key, ours in {"hansen_p": "overidentification", "ar2_p": "ar2"}.items():
        assert printed.get(key) in (None, round(tests[ours].pvalue, 2))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["xtdpdgmm_noserial", "xtdpdgmm_iid"])
def test_nonlinear_moments_equal_xtdpdgmms(name, outputs, panel_of):
    (formula, options), entry = CALLS[name], outputs[name]
    fit = jp.arellano_bond(formula, panel_of(name), ar_tests=0, starts=1, **options)
    assert_allclose(fit.params, list(entry["coef"].values()), atol=STOPPED, rtol=0)
    assert fit.n_units * fit.criterion == pytest.approx(entry["tests"]["J"], abs=1e-3)
    assert fit.n_moments == entry["linear"] + entry["nonlinear"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["windmeijer", "doubly_corrected"])
def test_the_corrected_errors_of_iterated_gmm(kind, outputs, panel_of):
    entry, cov_type = outputs["hansen_lee_iterated"], {"windmeijer": "robust"}.get(kind)
    options = AJRY | {"steps": "iterated", "cov_type": cov_type or "doubly-corrected"}
    fit = jp.arellano_bond(DEMOCRACY, panel_of("hansen_lee_iterated"), **options)
    assert_allclose(fit.std_errors, list(entry[f"se_{kind}"].values()), atol=PRINTED)
    expected = [entry["long_run"]["coef"], entry["long_run"][f"se_{kind}"]]
    assert_allclose(fit.long_run().tidy().iloc[0, :2], expected, atol=PRINTED)


def test_underidentification_equals_underids(outputs, panel_of):
    entry, formula = outputs["underid_bb_diff"]["tests"], "y ~ L(y) + n + L(n) + k + L(k)"
    options = {"gmm": dict.fromkeys("ynk", (3, 5)), "time_effects": True, "steps": 1}
    with pytest.warns(jp.IdentificationWarning, match="not shown to identify.*nor do those of n,"):
        fit = jp.arellano_bond(formula, panel_of("underid_bb_diff"), **options)
    tests = record_of(fit).testing.later()
    assert tests["underidentification"].stat == pytest.approx(entry["cragg_donald_cue"], abs=1e-5)
    for name, stat in entry["sanderson_windmeijer"].items():
        ours = tests[f"underidentification.{name.replace('L.', 'L1.')}"]
        assert ours.stat == pytest.approx(stat, abs=1e-5)


@pytest.mark.parametrize(("column", "effects"), [(1, "none"), (2, "unit")])
def test_least_squares_on_democracy(column, effects, outputs, panel_of):
    entry = outputs[name := f"ajry_table2_col{column}"]
    fit = jp.least_squares(DEMOCRACY, panel_of(name), effects=effects, **COUNTRIES)
    assert (fit.nobs, fit.n_units) == (entry["nobs"], entry["groups"])
    assert_allclose(fit.params[labels(entry)], list(entry["coef"].values()), atol=PRINTED)
    # The paper has a dummy for each country, and Stata's regress counts those as parameters.
    rest = fit.nobs - fit.n_moments
    dummies = np.sqrt(rest / (rest - fit.n_units)) if effects == "unit" else 1.0
    assert_allclose(dummies * fit.std_errors[labels(entry)], errors(entry), atol=PRINTED)
