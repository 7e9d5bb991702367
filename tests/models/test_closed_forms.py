"""A small fit in closed form runs in NumPy, and a large one runs the same source compiled."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.results.fit import record_of
from tests.helpers import compilations, quietly

LAGS = {"y": (2, 3), "x": (1, 2)}
FACTORS = {"gmm": {"y": (1, 4), "x": (0, 3)}, "proxies": ["v1"], "weights": ["1", "initial(y)"]}
SURVEY = {"cluster": "region", "unit_weights": "share"}
FITS = {
    "within": (jp.least_squares, {"time_effects": True} | SURVEY),
    "pooled": (jp.least_squares, {"effects": "none"}),
    "difference": (jp.arellano_bond, {"gmm": LAGS, "time_effects": True}),
    "iterated": (jp.arellano_bond, {"gmm": LAGS, "steps": "iterated", "transform": "orthogonal"}),
    "system": (
        jp.arellano_bond,
        {"gmm": LAGS, "system": True, "cov_type": "doubly-corrected"} | SURVEY,
    ),
    "factors": (jp.factor_gmm, FACTORS | {"n_factors": 1} | SURVEY),
    "subsets": (jp.factor_gmm, FACTORS | {"select": "bic", "time_effects": False}),
}


@pytest.fixture(scope="module")
def panel():
    """Two chunks of units, with gaps."""
    frame = jp.simulate.FactorDesign(n_units=1100, n_periods=5)(seed=0).frame
    frame = frame[np.random.default_rng(0).random(len(frame)) > 0.05]
    return jp.Panel(
        frame.assign(region=frame.unit % 150, share=1 + frame.unit % 3), "unit", "period"
    )


def fitted(name, panel):
    estimator, options = FITS[name]
    with quietly():
        return estimator("y ~ L(y) + x", panel, device="cpu", **options)


def statistics(fit):
    return [test.stat for test in fit.tests.values()]


@pytest.mark.parametrize("name", FITS)
def test_a_small_fit_and_its_results_compile_nothing(name, panel):
    with compilations() as compiled:
        fit = fitted(name, panel)
        fit.summary()
        dict(fit.tables)
    assert fit.converged
    assert compiled == []


@pytest.mark.parametrize("name", ["within", "system", "factors"])
def test_compiled_code_gives_the_same_fit(name, panel, monkeypatch):
    plain = fitted(name, panel)
    expected = statistics(plain)
    monkeypatch.setattr("jaxpanel.runtime.programs.NUMPY_BYTES", 0)
    compiled = fitted(name, panel)
    assert_allclose(compiled.params, plain.params, rtol=1e-9)
    assert_allclose(compiled.cov, plain.cov, rtol=1e-8)
    assert_allclose(statistics(compiled), expected, rtol=1e-7)


@pytest.mark.parametrize("name", ["system", "factors", "subsets"])
def test_the_terms_of_windmeijers_correction_are_sums_of_the_units_matrices(name, panel):
    problem = record_of(fitted(name, panel)).solution.problem
    steps = jax.device_get(problem.summaries)
    terms = problem.criterion.model.terms(steps.sample.chunk(0), steps.design, steps.products)
    # The moments are M [1, -θ], so unit vectors give the columns of M.
    outcome = terms.moments(np.zeros(len(steps.anchor)))
    slopes = [outcome - terms.moments(unit) for unit in np.eye(len(steps.anchor))]
    matrices = np.dstack([outcome, *slopes])

    rng = np.random.default_rng(0)
    tilt, weights = rng.normal(size=outcome.shape[1]), rng.normal(size=len(outcome))
    assert_allclose(terms.tilted(tilt), tilt @ matrices, atol=1e-9)
    assert_allclose(terms.total(weights), np.tensordot(weights, matrices, 1), atol=1e-9)
