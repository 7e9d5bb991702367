"""`fit_covariance` does not need a start in the data's units."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxpanel as jp
from tests.helpers import quietly

START = {"l": np.full(4, 0.7), "v": np.full(4, 0.5)}
SCALES = [[1, 1, 100, 1], [1, 1, 1e-3, 1], [1, 1, 1e4, 1], [1e4] * 4, [1e6, 1, 30, 1e-6]]


def one_factor(p):
    return jnp.outer(p["l"], p["l"]) + jnp.diag(p["v"])


@pytest.fixture(scope="module")
def data(shared):
    return pd.read_csv(shared("cases/one_factor.csv"))


def test_a_column_times_100_scales_its_loading(data):
    with quietly():
        fit = jp.fit_covariance(one_factor, data * SCALES[0], START)
    assert fit.converged
    assert_allclose(fit.params.iloc[:4], [0.951, 0.788, 70.39, 0.606], rtol=6e-4)


@pytest.mark.parametrize(
    "method",
    [
        "cumd",
        *(pytest.param(m, marks=pytest.mark.slow) for m in ("ml", "gls", "diagonal", "optimal")),
    ],
)
def test_estimates_and_errors_follow_the_columns_units(data, method):
    with quietly():
        plain = jp.fit_covariance(one_factor, data, START, method=method, starts=1)
        for scales in SCALES:
            fit = jp.fit_covariance(one_factor, data * scales, START, method=method, starts=1)
            units = np.concatenate([scales, np.square(scales)])
            assert_allclose(fit.params / units, plain.params, rtol=1e-6)
            assert_allclose(fit.std_errors / units, plain.std_errors, rtol=1e-5)


@pytest.mark.slow
def test_log_variances_far_from_zero_do_not_scatter_onto_the_plateau(data):
    def structure(p):
        return one_factor(p | {"v": jnp.exp(p["v"])})

    with quietly():
        fit = jp.fit_covariance(structure, data * 1e4, START, starts=16)
    assert_allclose(fit.params.iloc[:4] / 1e4, [0.951, 0.788, 0.704, 0.606], rtol=6e-4)
    assert fit.optima.starts[np.isclose(fit.optima.criterion, fit.criterion)].sum() >= 8


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-3, 100])
def test_an_unweighted_fit_equals_scipys(data, factor):
    """Free variances fit the diagonal exactly, which leaves least squares on the covariances."""
    scaled, pairs = data * [1, 1, factor, 1], np.tril_indices(4, -1)
    covariance, deviations = scaled.cov(ddof=0).to_numpy(), scaled.std().to_numpy()
    loadings = least_squares(
        lambda loadings: (covariance - np.outer(loadings, loadings))[pairs],
        deviations,
        "cs",
        method="lm",
        **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
    ).x
    fit = jp.fit_covariance(one_factor, scaled, START, method="unweighted", starts=1)
    assert_allclose(fit.params.iloc[:4], loadings, rtol=1e-5)


@pytest.mark.slow
def test_an_unweighted_fit_that_rounding_defeats_says_what_to_do(data):
    with quietly():
        fit = jp.fit_covariance(one_factor, data * SCALES[2], START, method="unweighted", starts=1)
    assert not fit.converged
    assert any('similar units, or use method="diagonal"' in note for note in fit.notes)
