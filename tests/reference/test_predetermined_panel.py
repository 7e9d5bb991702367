"""The fits in the tests of R's dpm, which match Stata's xtdpdml, on Cornwell and Rupert's wages."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks.replicate_predetermined_panel import EXOGENOUS, MODELS
from jaxpanel.models.predetermined_panel.data import load
from jaxpanel.options import with_defaults

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def wages(shared_data):
    return jp.Panel(shared_data("cornwell_rupert_wages"), "id", "year")


@pytest.fixture(scope="module")
def published(shared):
    outputs = json.loads(shared("reference/panel_gmm.json").read_text("utf-8"))["outputs"]
    return {each["id"]: each["tests"] for each in outputs if each["id"].startswith("dpm")}


def test_the_estimates_are_those_of_lavaan_and_the_test_that_of_dpm(wages, published):
    name = "dpm_fit_02"
    formula, terms = MODELS[name]
    fit = jp.predetermined_panel(
        formula, wages, predetermined=terms, cov_type="unadjusted", starts=1
    )
    test = fit.tests["overidentification"]
    assert test.stat == pytest.approx(published[name]["chi2"], abs=0.005)
    assert test.df == published[name]["df"]
    assert_allclose(fit.params, [0.187, -1.191, 0.642, -0.112], atol=5e-4)
    assert_allclose(fit.std_errors, [0.020, 0.517, 0.484, 0.056], atol=5e-4)


def test_every_model_has_as_many_restrictions_as_in_dpm(wages, published):
    """The benchmark fits them all. Here the free parameters are only counted."""
    assert MODELS.keys() == published.keys()
    for name, (formula, terms) in MODELS.items():
        model = load(formula, wages, terms, EXOGENOUS.get(name, []), with_defaults({}))
        periods, given = model.feedback.shape
        free = len(model.terms) + model.correlated.sum() + model.feedback.sum() + 1 + periods
        assert periods * given + np.tri(periods).sum() - free == published[name]["df"], name
