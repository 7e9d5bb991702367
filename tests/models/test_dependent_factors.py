from itertools import product

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.simulate.errors_in_variables import LOADINGS
from tests.helpers import quietly

PATTERN = [[1, 0], [0, 1], *[[None, None]] * 3]
DESIGN = jp.simulate.DependentFactorsDesign()


def population(loadings):
    """Every combination of 60 dependent factor values and of two values for each error."""
    factors = np.random.default_rng(0).exponential(size=(60, 2)) @ [[1, 0.5], [0, 1]]
    errors = np.array(list(product([-0.3, 0.3], repeat=5)))
    return ((factors @ np.transpose(loadings))[:, None] + errors).reshape(-1, 5)


def test_population_data_return_the_loadings():
    with quietly():
        fit = jp.dependent_factors(population(LOADINGS), PATTERN)
    assert_allclose(fit.tables["loadings"], LOADINGS, atol=1e-7)
    assert_allclose(fit.tables["null_space"].T @ LOADINGS, 0, atol=1e-7)


@pytest.mark.slow
def test_errors_in_units_of_their_standard_errors_have_a_spread_of_one():
    with quietly():
        fits = [jp.dependent_factors(DESIGN(seed), PATTERN, starts=2) for seed in range(40)]
    scaled = [(fit.params - DESIGN.truth.to_numpy()) / fit.std_errors for fit in fits]
    # If the six loadings moved together, 40 samples would have a simulation error of 11%.
    assert np.sqrt(np.mean(np.square(scaled))) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_a_function_and_a_named_pattern_agree_and_restrictions_are_tested():
    def loadings(p):
        return jnp.array([[1, 0], [0, 1], [0.8, p["b"]], [0.4, p["a"]], [p["a"], -0.6]])

    frame = DESIGN(0)
    rows = [[1, 0], [0, 1], [0.8, "b"], [0.4, "a"], ["a", -0.6]]
    fit = jp.dependent_factors(
        frame.assign(spare="text"), pd.DataFrame(rows, list(frame), ["u", "v"])
    )
    assert list(fit.tables["loadings"]) == ["u", "v"]
    other = jp.dependent_factors(frame, loadings, start={"b": 0.3, "a": 0.7})
    assert_allclose(fit.tidy(), other.tidy().loc[fit.params.index], rtol=1e-5)
    assert (fit.tests["overidentification"].df, fit.tests["overidentification"].pvalue > 0.01) == (
        4,
        True,
    )
    efficient = jp.dependent_factors(frame, rows, distance="efficient")
    assert (efficient.std_errors < fit.std_errors).all()
    assert (abs(efficient.params - fit.params) < 2 * fit.std_errors).all()
    wrong = jp.dependent_factors(frame.assign(y3=1.5 * frame.y3), rows)
    assert wrong.tests["overidentification"].pvalue < 1e-4


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ([[1, None], [0, 1], *[[None, None]] * 3], r"at most 6 \(Lemma 2.1\)"),
        ([[1, 0], [0, 1], *[[None, 0]] * 3], r"'y2' alone.*Assumption 2.2\(iii\)"),
        ([[1, 1], [1, 1], *[["a", "a"]] * 3], "linearly dependent"),
        (PATTERN[:4], "a row for each of the 5 outcomes"),
        (LOADINGS, "no free entry"),
    ],
)
def test_structures_that_cannot_be_identified_are_refused(pattern, message):
    with pytest.raises(jp.ModelError, match=message):
        jp.dependent_factors(DESIGN(0), pattern)


def test_a_missing_normalisation_is_refused_by_name():
    rows = [["a", 0], [0, 1], ["b", 0.5], ["c", 1], ["d", -0.6]]
    with pytest.raises(jp.ModelError, match=r"Assumption 2.3.*\ba\b.*\bd\b"):
        jp.dependent_factors(DESIGN(0), rows)
