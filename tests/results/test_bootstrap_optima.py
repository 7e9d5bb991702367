"""The bootstrap stays with the estimate's sign, label and root, and counts impossible draws."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp

START = {"l": np.full(4, 0.7), "v": np.full(4, 0.5)}


def one_factor(p):
    return jnp.outer(p["l"], p["l"]) + jnp.diag(p["v"])


def test_a_factor_keeps_its_sign(shared):
    frame = pd.read_csv(shared("cases/one_factor.csv"))
    fits = [jp.fit_covariance(one_factor, frame, START, seed=seed) for seed in (0, 1)]
    assert (fits[1].optima["l[0]"] < 0).any()
    for fit in fits:
        row = fit.bootstrap(199).tidy().loc["l[0]"]
        assert_allclose([row.estimate, row.std_error], [0.951, 0.064], atol=5e-4)


def test_a_moving_average_keeps_its_root():
    def moving_average(p):
        shocks = jnp.eye(4, 5, 1) + p["ma"] * jnp.eye(4, 5)
        return p["variance"] * shocks @ shocks.T

    shocks = np.random.default_rng(0).normal(size=(500, 5))
    rows = shocks[:, 1:] + 0.5 * shocks[:, :-1]
    with pytest.warns(jp.IdentificationWarning, match="fits about equally well"):
        fit = jp.fit_covariance(moving_average, rows, {"ma": 0.7, "variance": 1.0}, starts=24)
    assert_allclose(fit.optima["ma"].iloc[:2].prod(), 1, rtol=1e-5)
    assert_allclose(fit.bootstrap(199).std_errors, fit.std_errors, rtol=0.15)


def test_draws_with_a_negative_variance_are_counted(shared):
    frame = pd.read_csv(shared("cases/near_heywood.csv"))
    fit = jp.fit_covariance(one_factor, frame, START, starts=1)
    with pytest.warns(jp.BoundWarning, match="14 bootstrap draws have a negative variance"):
        resampled = fit.bootstrap(199)
    assert (resampled.draws.filter(like="v") < 0).any(axis=1).sum() == 14
    assert "14 with a negative variance" in str(resampled.summary())
