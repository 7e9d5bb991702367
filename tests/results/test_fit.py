import dataclasses
import io
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpanel as jp
from jaxpanel.core.labels import label

ROWS = np.random.default_rng(0).normal(size=(500, 3)) @ np.triu(np.ones((3, 3))) + [1, 2, 0.1]
MEAN, COV = ROWS.mean(axis=0), np.cov(ROWS.T, bias=True) / 500


@pytest.fixture(scope="module")
def fit():
    def moments(p, row):
        return row - jnp.append(p["mean"], p["<b>$_"])

    return jp.fit_moments(moments, ROWS, {"mean": [0, 0], "<b>$_": 0}, starts=1)


def test_the_table_follows_from_the_closed_form(fit):
    error = np.sqrt(np.diag(COV))
    expected = [MEAN, error, MEAN / error, 2 * stats.norm.sf(abs(MEAN / error))]
    expected += stats.norm.interval(0.9, MEAN, error)
    assert_allclose(fit.tidy(level=0.9).to_numpy().T, expected, rtol=1e-7)
    assert_allclose(fit.cov, COV)
    assert fit.tests["overidentification"].reason == "the model is exactly identified"


def test_wald_equals_the_quadratic_form(fit):
    matrix = np.array([[2, -1, 0], [0, 0, 1]])
    gap = matrix @ MEAN - [0, 0.1]
    stat = gap @ np.linalg.solve(matrix @ COV @ matrix.T, gap)
    test = fit.wald("2 * mean[0] = mean[1], `<b>$_` = 1e-1")
    assert (test.stat, test.df, test.pvalue) == pytest.approx((stat, 2, stats.chi2.sf(stat, 2)))
    assert "redundant" in fit.wald("mean[0] = 0, 2 * mean[0] = 0").reason


@pytest.mark.parametrize(
    "hypothesis",
    [
        "men = 0",
        "mean[0] * mean[1] = 0",
        "",
        "1 = 1",
        "mean[0] > 0",
        "mean[0] = 1 = 2",
        "mean[0] =",
    ],
)
def test_an_unreadable_hypothesis_lists_the_parameters(fit, hypothesis):
    with pytest.raises(jp.ModelError, match=r"parameters are mean\[0\]"):
        fit.wald(hypothesis)


def test_derive_is_the_delta_method(fit):
    derived = fit.derive(lambda p: {"ratio": p["mean"][0] / p["mean"][1], "both": p["mean"] * 2})
    gradient = np.array([1 / MEAN[1], -MEAN[0] / MEAN[1] ** 2, 0])
    assert list(derived.params.index) == ["ratio", "both[0]", "both[1]"]
    assert derived.std_errors["ratio"] == pytest.approx(np.sqrt(gradient @ COV @ gradient))
    with pytest.raises(jp.ModelError, match="not finite"):
        fit.derive(lambda p: jnp.log(-p["mean"]))


def test_a_fit_cannot_be_changed(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.criterion = 1.0
    for table in (fit.params, fit.std_errors, fit.cov, fit.optima):
        table.iloc[:] = 0
    fit.tests.clear()
    assert_allclose(fit.params, MEAN)
    assert_allclose(fit.cov, COV)
    assert (len(fit.tests), fit.optima.starts[0]) == (1, 1)


def test_names_stay_text_in_every_display(fit):
    assert f"<b>$_ {MEAN[2]:#.5g}" in " ".join(str(fit.summary()).split())
    assert "&lt;b&gt;$_" in fit.summary().as_html()
    figure = fit.plot()
    figure.savefig(io.BytesIO())
    assert_allclose(figure.axes[0].lines[-1].get_xdata(), MEAN)


def test_any_pytree_is_labelled_in_the_order_written():
    class Pair(NamedTuple):
        low: float
        high: float

    tree = {"z": [[1, 2]], "a": {"pair": Pair(3, 4), "b": (5, np.array([6]))}}
    names, values, layout = label(tree, "theta")[:3]
    assert names == ("z[0,0]", "z[0,1]", "a.pair.low", "a.pair.high", "a.b[0]", "a.b[1][0]")
    assert values.tolist() == [1, 2, 3, 4, 5, 6]
    assert layout.unflatten(values)["a"]["pair"] == Pair(3, 4)
    assert label(np.zeros(2), "theta").names == ("theta[0]", "theta[1]")
