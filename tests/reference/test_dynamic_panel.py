"""lavaan 0.6.14's fits, with sandwich errors, of Blundell and Bond's firms."""

import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp


@pytest.mark.parametrize(
    ("effects", "expected"),
    [
        ("fixed", [[0.603304, 0.035498], [0.324968, 0.030821]]),
        ("random", [[0.577277, 0.030203], [0.331440, 0.025313]]),
    ],
)
def test_qml_equals_lavaans(shared_data, effects, expected):
    panel = jp.Panel(shared_data("blundell_bond_production"), "id", "year")
    fit = jp.dynamic_panel("n ~ L(n) + k", panel, effects=effects, time_effects=True)
    assert_allclose(fit.tidy().iloc[:, :2], expected, atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
def test_every_firm_of_an_unbalanced_panel_is_used(shared_data):
    frame = shared_data("abdata").query("1977 <= year <= 1982")
    fit = jp.dynamic_panel("n ~ L(n) + k", jp.Panel(frame, "id", "year"), time_effects=True)
    assert (fit.converged, fit.n_units, fit.nobs) == (True, 140, len(frame))
