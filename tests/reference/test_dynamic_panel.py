"""lavaan 0.6.14's fits with sandwich errors, and a NumPy likelihood's with observed information."""

import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.results.fit import record_of

XTDPDQML = {"equal_variances": True, "projection": "shortest", "cov_type": "unadjusted"}


@pytest.mark.parametrize(
    ("effects", "expected"),
    [
        ("fixed", [[0.603304, 0.035498], [0.324968, 0.030821]]),
        ("random", [[0.577277, 0.030203], [0.331440, 0.025313]]),
    ],
)
def test_qml_equals_lavaans(shared_data, effects, expected):
    panel = jp.Panel(shared_data("blundell_bond_production"), "id", "year")
    fit = jp.dynamic_panel(
        "n ~ L(n) + k", panel, effects=effects, time_effects=True, equal_variances=True
    )
    assert_allclose(fit.tidy().iloc[:, :2], expected, atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
def test_every_firm_of_an_unbalanced_panel_is_used(shared_data):
    frame = shared_data("abdata").query("1977 <= year <= 1982")
    fit = jp.dynamic_panel("n ~ L(n) + k", jp.Panel(frame, "id", "year"), time_effects=True)
    assert (fit.converged, fit.n_units, fit.nobs) == (True, 140, len(frame))


@pytest.mark.parametrize(
    ("formula", "time_effects", "expected", "omega"),
    [
        ("n ~ L(n) + k", False, [[0.8079360, 0.0425247], [0.2718402, 0.0297568]], 1.06874),
        (
            "n ~ L(n) + w + k",
            True,
            [[0.7181158, 0.0349792], [-0.4210157, 0.0512701], [0.2487324, 0.0255407]],
            1.21920,
        ),
    ],
)
@pytest.mark.slow
def test_firms_that_start_in_different_years_are_fitted_as_by_xtdpdqml(
    shared_data, formula, time_effects, expected, omega
):
    panel = jp.Panel(shared_data("abdata"), "id", "year")
    fit = jp.dynamic_panel(formula, panel, time_effects=time_effects, **XTDPDQML)
    assert_allclose(fit.tidy().iloc[:, :2], expected, atol=1e-7, rtol=0)
    assert fit.nuisance.estimate["initial_ratio"] == pytest.approx(omega, abs=1e-5)
    assert (fit.nobs, fit.n_units, fit.notes) == (891, 140, ())
    if time_effects:
        assert record_of(fit).likelihood.loglik == pytest.approx(694.49228, abs=1e-5)


@pytest.mark.slow
def test_experience_and_its_square_are_ordinary_regressors(shared_data):
    panel = jp.Panel(shared_data("cornwell_rupert_wages"), "id", "year")
    fit = jp.dynamic_panel("lwage ~ L(lwage) + wks + exp + I(exp**2)", panel, equal_variances=True)
    assert_allclose(fit.params, [0.4071009, 0.0003400, 0.0600485, -0.0001461], atol=2e-7, rtol=0)
    assert fit.nuisance.estimate["initial_ratio"] == pytest.approx(1.42275, abs=1e-5)
    observed = record_of(fit).solution.inference.unadjusted
    assert observed[0, 0] ** 0.5 == pytest.approx(0.0232330, abs=2e-7)
