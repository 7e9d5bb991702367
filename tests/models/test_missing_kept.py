"""A user's function on units that lack values."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp

RNG = np.random.default_rng(0)
Y = np.where(RNG.random((60, 3)) < 0.3, np.nan, RNG.normal(size=(60, 3)))
FRAME = pd.DataFrame({"id": np.repeat(range(100, 160), 3), "t": [1, 2, 3] * 60, "y": Y.ravel()})
# Some gaps are absent rows, and others are rows with NaN.
PANEL = jp.Panel(FRAME[FRAME.y.notna() | (FRAME.t == 1)], "id", "t")
KEEP = {"missing": "keep", "starts": 1, "solver": "lm"}


def masked(mean, unit):
    seen = ~jnp.isnan(unit["y"])
    return -jnp.where(seen, (jnp.where(seen, unit["y"], 0) - mean) ** 2, 0).sum() / 2


def test_all_values_count():
    fit = jp.fit_likelihood(masked, PANEL, 0.0, **KEEP)
    count, sums = np.isfinite(Y).sum(), np.nansum(Y - np.nanmean(Y), axis=1)
    assert (fit.nobs, fit.n_units) == (count, 60)
    assert_allclose(fit.params, np.nanmean(Y))
    assert_allclose(fit.std_errors, np.linalg.norm(sums) / count)


def test_the_default_points_to_keep():
    with pytest.raises(jp.DataError, match='missing="keep"'):
        jp.fit_likelihood(masked, {"y": Y * [1, 1, np.nan]}, 0.0)
    with pytest.warns(jp.DataWarning) as caught:
        jp.fit_likelihood(masked, PANEL, 0.0, starts=1, solver="lm")
    assert 'missing="keep"' in str(caught[0].message)


@pytest.mark.parametrize(("total", "part"), [(jnp.sum, "value"), (jnp.nansum, "gradient")])
def test_a_function_that_lets_nan_through_is_refused(total, part):
    unit = 100 + np.isnan(Y).any(axis=1).argmax()
    with pytest.raises(jp.ModelError, match=f"The {part} of .* unit {unit}. Fill the gaps"):
        jp.fit_moments(lambda mean, unit: total((unit["y"] - mean) ** 2), PANEL, 0.0, **KEEP)


@pytest.mark.parametrize("kind", ["Int64", "boolean"])
def test_a_missing_integer_does_not_become_zero(kind):
    table = pd.DataFrame({"k": pd.array([0, 1, None] * 20, "Int64").astype(kind)})
    with pytest.raises(jp.DataError, match=r"needs k as .* 20 units lack"):
        jp.fit_moments(lambda mean, unit: ~unit["k"] - mean, table, 0.0, **KEEP)
