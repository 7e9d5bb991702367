"""`fit_covariance` against lavaan. `factor_model.R` made the data and the stored results."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.core.inference.misfit import Misfit
from tests.helpers import quietly

DATA = pd.read_csv(Path(__file__).with_name("factor_model.csv"))
LAVAAN = pd.read_csv(Path(__file__).with_name("factor_model_lavaan.csv")).groupby("fit")
START = {"loading": np.ones(4), "unique": np.ones(6), "factor": np.ones(2), "covariance": 0.0}


def two_factors(p):
    loadings = jnp.zeros((6, 2)).at[[0, 3], [0, 1]].set(1)
    loadings = loadings.at[[1, 2, 4, 5], [0, 0, 1, 1]].set(p["loading"])
    factors = jnp.diag(p["factor"]) + p["covariance"] * (1 - jnp.eye(2))
    return loadings @ factors @ loadings.T + jnp.diag(p["unique"])


@pytest.mark.parametrize("name", list(LAVAAN.groups))
def test_estimates_errors_and_criterion_equal_lavaans(name):
    method, cov_type = name.split("_")
    expected = LAVAAN.get_group(name)
    with quietly():
        fit = jp.fit_covariance(
            two_factors, DATA, START, method=method, cov_type=cov_type, starts=1
        )
    # Outside ML, lavaan has N - 1 for N in the variance and in the criterion.
    divisor = 1.0 if method == "ml" else np.sqrt(600 / 599)
    assert_allclose(fit.params, expected.est, atol=2e-6)
    assert_allclose(fit.std_errors * divisor, expected.se, rtol=1e-5)
    assert fit.criterion / divisor**2 == pytest.approx(expected.criterion.iloc[0], rel=1e-8)
    assert fit.tests["overidentification"].df == 8
    # lavaan's fitMeasures with meanstructure = TRUE.
    criteria = (-5866.64112864, 11771.28225729, 11854.82392073) if method == "ml" else [None] * 3
    assert (fit.loglik, fit.aic, fit.bic) == pytest.approx(criteria, abs=1e-6)


def test_the_robust_test_has_lavaans_scaling_factor(monkeypatch):
    seen = []
    monkeypatch.setattr(Misfit, "adjust", lambda self, stat: seen.append(self) or stat)
    assert jp.fit_covariance(two_factors, DATA, START, method="ml", starts=1).tests
    expected = LAVAAN.get_group("ml_expected").scaling.iloc[0]
    assert seen[0].trace / seen[0].df == pytest.approx(expected, rel=1e-6)
