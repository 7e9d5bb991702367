"""Log likelihoods in the data's units, against SciPy's densities."""

import json

import numpy as np
import pytest
from scipy import stats

import jaxpanel as jp
from tests.estimators import example, measurement_error
from tests.helpers import assert_round_trip, panel_to_rows

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")


def test_measurement_error_has_that_of_all_variables(tmp_path):
    panel = jp.Panel(example().assign(x=lambda f: 30 * f.x, y=lambda f: f.y / 7), "unit", "period")
    fit, rows = measurement_error(panel, ["x", "w"], method="ml"), panel_to_rows(panel, "yxw")
    density = stats.multivariate_normal(rows.mean(axis=0), fit.tables["fitted_covariance"])
    assert fit.loglik == pytest.approx(density.logpdf(rows).sum(), abs=1e-6)
    # The saturated model has 15 means and 120 covariances.
    assert fit.aic == pytest.approx(2 * (135 - fit.tests["overidentification"].df - fit.loglik))

    other = measurement_error(panel, ["x", "w"])
    assert (other.loglik, other.aic, other.bic, "AIC" in str(other)) == (None, None, None, False)
    assert f"{fit.aic:.3f}, {fit.bic:.3f}" in str(fit)
    assert f"BIC,,,{fit.bic:.2f}" in jp.compare([other, fit]).as_csv()
    assert assert_round_trip(fit, tmp_path).bic == fit.bic
    assert json.loads((tmp_path / "fit.json").read_text())["loglik"] == fit.loglik


def test_the_model_in_levels_has_that_of_the_last_outcome():
    frame = jp.simulate.LevelsDesign(n_units=1000)(seed=0).frame.assign(y=lambda f: 40 * f.y)
    fit = jp.dynamic_levels("y ~ p1 + p2", panel := jp.Panel(frame, "unit", "period"))
    y, p = panel_to_rows(panel, "y"), panel_to_rows(panel, ["p1", "p2"])[:, ::5]
    alpha, initial = fit.params
    given = np.column_stack([np.ones(1000), p])
    surprise = y[:, 0] - given @ np.linalg.lstsq(given, y[:, 0])[0]
    share, faded = initial / surprise.var(), 1 - alpha**4
    error = y[:, -1] - y[:, 0] + faded * share * surprise
    shocks = fit.nuisance.estimate["shock_variance"] * (1 - alpha**8) / (1 - alpha**2)
    density = stats.norm(error.mean(), np.sqrt(shocks + faded**2 * initial * (1 - share)))
    assert fit.loglik == pytest.approx(density.logpdf(error).sum(), abs=1e-6)
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik)


def test_a_first_stage_leaves_no_likelihood():
    panel = jp.Panel(example().drop(index=[2, 13]), "unit", "period")
    assert measurement_error(panel, ["x", "w"], method="ml").loglik is None
