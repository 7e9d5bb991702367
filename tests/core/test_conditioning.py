"""Standard errors where a regressor lies far from zero, as a calendar year does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel import core
from tests.helpers import quietly

X, NOISE = np.random.default_rng(0).normal(size=(2, 500))
# That of the slope in least squares, which no shift changes.
RESIDUALS = NOISE - np.polyval(np.polyfit(X, NOISE, 1), X)
ERROR = np.linalg.norm((X - X.mean()) * RESIDUALS) / (500 * X.var())


def moments(b, unit):
    return jnp.array([1.0, unit["x"]]) * (unit["y"] - b[0] - b[1] * unit["x"])


def loglik(b, unit):
    return -((unit["y"] - b[0] - b[1] * unit["x"]) ** 2) / 2


def data(shift):
    return {"x": X + shift, "y": X + NOISE}


@pytest.mark.parametrize("shift", [40, 200, 500, 1000, 1e4, 1e5])
@pytest.mark.parametrize("cov_type", ["robust", "expected"])
def test_a_fit_has_the_right_error_or_says_why_it_has_none(shift, cov_type):
    with quietly():
        fit = jp.fit_moments(
            moments, data(shift), np.zeros(2), method="one-step", starts=1, cov_type=cov_type
        )
    error = fit.std_errors.iloc[1]
    assert error == pytest.approx(ERROR, rel=0.01) or (
        shift > 1000 and np.isnan(error) and fit.notes
    )


def test_a_likelihood_has_the_right_error():
    fit = jp.fit_likelihood(loglik, data(1e5), np.zeros(2), starts=1, solver="lm")
    assert fit.std_errors.iloc[1] == pytest.approx(ERROR, rel=1e-4)


def test_an_estimate_has_the_right_error_or_none():
    def estimate(shift):
        return core.estimate(core.moments(moments, "one-step"), data(shift), np.zeros(2))

    result = jax.jit(jax.vmap(estimate))(np.array([40, 200, 1000, 3e3, 1e4, 1e5]))
    errors = np.asarray(result.std_errors[:, 1])
    given = np.isfinite(errors)
    assert given[:3].all()
    assert_allclose(errors[given], ERROR, rtol=0.01)
    assert not (result.converged & result.identified[:, 1])[~given].any()
