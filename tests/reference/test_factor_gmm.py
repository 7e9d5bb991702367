"""Table 1 of Juodis and Sarafidis (2020), and an independent implementation, on their data."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp

WEIGHTS = ["1", "initial(lcons)", "initial(lcons) ** 2"]
LEVELS = {"time_effects": False}
PAPER = LEVELS | {"first_step": "identity", "cov_type": "unadjusted"}
FORMULA = "lcons ~ L(lcons) + price + rain + temp"
GMM = {"lcons": (1, None), "price": (1, None), "rain": (0, None), "temp": (0, None)}


@pytest.fixture(scope="module")
def water(shared_data):
    frame = shared_data("sydney_water")

    def fit(litres=False, **options):
        panel = jp.Panel(frame.assign(lcons=frame.lcons + litres * np.log(1000)), "id", "year")
        return jp.factor_gmm(FORMULA, panel, gmm=GMM, proxies=["smi"], **options)

    return fit


@pytest.mark.parametrize(
    ("options", "lag", "price", "j"),
    [
        ({"weights": WEIGHTS}, 0.405, -0.185, 28.8),
        ({"weights": WEIGHTS[:1], "select": "all"}, 0.414, -0.178, 28.7),
        ({"weights": WEIGHTS[1:2], "select": "all"}, 0.405, -0.187, 28.9),
        ({"weights": WEIGHTS[2:], "select": "all"}, 0.393, -0.192, 28.9),
    ],
)
def test_the_one_factor_columns_of_table_1(water, options, lag, price, j):
    fit = water(**options, **PAPER)
    assert_allclose(fit.params.iloc[:2], [lag, price], atol=0.003, rtol=0)
    assert fit.tests["overidentification"].stat == pytest.approx(j, abs=0.4)
    assert (fit.n_moments, len(fit.params) + len(fit.nuisance)) == (40, 20)


@pytest.mark.parametrize(
    ("options", "estimates", "errors", "j", "df"),
    [
        (PAPER, [0.414, -0.177, -0.013, 0.050], [0.048, 0.035], 28.87, 20),
        (PAPER | {"weights": WEIGHTS}, [0.404, -0.185, -0.013, 0.050], [0.048, 0.035], 28.88, 20),
        (
            PAPER | {"weights": WEIGHTS[:2], "select": "all"},
            [0.357, -0.244, -0.031, 0.031],
            [0.081, 0.070],
            14.04,
            8,
        ),
        (
            LEVELS | {"cov_type": "unadjusted"},
            [0.405, -0.180, -0.013, 0.049],
            [0.046, 0.034],
            30.67,
            20,
        ),
        (LEVELS, [0.405, -0.180, -0.013, 0.049], [0.055, 0.037], 30.67, 20),
    ],
)
def test_the_independent_implementation(water, options, estimates, errors, j, df):
    fit, test = water(**options), water(**options).tests["overidentification"]
    assert fit.params.round(3).tolist() == estimates
    assert fit.std_errors.round(3).tolist()[:2] == errors
    assert (round(test.stat, 2), test.df) == (j, df)


def test_bic_takes_one_factor_and_rejects_none(water):
    fit = water(weights=WEIGHTS, select="bic", max_factors=2, **PAPER)
    table = fit.tables["candidates"]
    assert table.factors.tolist() == [1, 1, 1, 2, 2, 2, 0]
    assert table.df.tolist() == [20, 20, 20, 8, 8, 8, 35]
    assert_allclose(table.bic[:3], -54.46, atol=0.4)
    assert table.pvalue.iloc[-1] < 1e-6
    fit.plot("proxies").savefig(io.BytesIO())


def test_the_long_run_effect_and_the_sign_in_its_published_error(water):
    fit = water(weights=WEIGHTS, **PAPER)
    (lag, price), cov = fit.params.iloc[:2], fit.cov.iloc[:2, :2].to_numpy()
    gradient = np.array([price / (1 - lag) ** 2, 1 / (1 - lag)])
    estimate, error = fit.long_run().tidy().loc["price"].iloc[:2]
    assert (estimate, error) == pytest.approx(
        (price / (1 - lag), np.sqrt(gradient @ cov @ gradient))
    )
    assert estimate == pytest.approx(-0.310, abs=0.003)
    flipped = gradient * [-1, 1]
    assert np.sqrt(flipped @ cov @ flipped) == pytest.approx(0.078, abs=0.002)


def test_the_column_without_factors_is_near_the_papers(water):
    """The paper has 0.942, 0.170, -0.051 and -0.008, but J = 156.3. We do not know why."""
    fit = water(n_factors=0, **PAPER)
    assert fit.params.round(3).tolist()[:4] == [0.937, 0.156, -0.050, -0.009]
    assert round(fit.tests["overidentification"].stat, 1) == 191.1
    assert (fit.n_moments, len(fit.params)) == (40, 5)


def test_the_column_of_difference_gmm(shared_data):
    fit = jp.arellano_bond(
        FORMULA,
        jp.Panel(shared_data("sydney_water"), "id", "year"),
        gmm={"lcons": (2, None), "price": (2, None)},
        iv=["rain", "temp"],
        time_effects=True,
        cov_type="unadjusted",
    )
    assert fit.params.round(3).tolist() == [0.504, -0.032, -0.001, 0.034]
    assert fit.std_errors.round(3).tolist() == [0.045, 0.361, 0.008, 0.012]
    assert (round(fit.tests["overidentification"].stat, 1), fit.n_moments) == (27.6, 17)


def test_only_with_time_effects_are_litres_and_kilolitres_the_same(water):
    for litres, price in [(False, -0.18), (True, 0.30)]:
        assert round(water(litres, **LEVELS).params["price"], 2) == price
    one, other = (water(litres, weights=WEIGHTS) for litres in (False, True))
    assert_allclose(one.params, other.params, rtol=1e-7)
    assert_allclose(one.std_errors, other.std_errors, rtol=1e-7)
    assert not one.notes
