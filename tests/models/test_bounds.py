"""What a fit says when a bound, or a poor first step, moves its estimates."""

import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel.results.fit import record_of
from tests.helpers import quietly


def bounded_regression(bound):
    x, other, errors = np.random.default_rng(0).normal(size=(3, 400))
    data = {"x": x, "w": x + other, "y": x + errors}

    def loglik(p, unit):
        return -((unit["y"] - p["x"] * unit["x"] - p["w"] * unit["w"]) ** 2) / 2

    with quietly():
        return jp.fit_likelihood(
            loglik, data, {"x": 0.0, "w": 1.0}, bounds={"w": (bound, None)}, starts=1, solver="lm"
        )


@pytest.mark.parametrize(("errors", "warned"), [(1.0, False), (3.0, True)])
def test_a_bound_is_said_to_move_the_estimates_if_the_data_reject_it(errors, warned):
    free = bounded_regression(None)
    fit = bounded_regression(free.params["w"] + errors * free.std_errors["w"])
    assert fit.on_bound == ("w",)
    assert any("costs significant fit" in note for note in fit.notes) == warned
    assert record_of(fit).solution.inference.pressure[1] == pytest.approx(errors, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["scoring", "md"])
def test_a_method_that_ends_far_from_the_likelihood_says_so(shared_data, method):
    panel = jp.Panel(shared_data("cornwell_rupert_wages"), "id", "year")
    formula = "lwage ~ L(lwage) + wks + union"
    qml = jp.dynamic_panel(formula, panel, time_effects=True, equal_variances=True)
    assert qml.params["L1.lwage"] == pytest.approx(0.408, abs=1e-3)
    with pytest.warns(jp.IdentificationWarning, match='but "qml" gives 0.408'):
        jp.dynamic_panel(formula, panel, time_effects=True, method=method)
