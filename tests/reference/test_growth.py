"""Means, groups, missing values and published matrices, beside lavaan's results from `growth.R`."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp

FRAME = pd.read_csv(Path(__file__).with_name("growth.csv"))
LAVAAN = pd.read_csv(Path(__file__).with_name("growth_lavaan.csv")).set_index(["fit", "term"])
FULL, GAPS = ([f"{stem}{t}" for t in range(1, 5)] for stem in "ym")
TIME = np.vander(np.arange(4.0), 2, increasing=True)
# In lavaan's order, so that the rows compare.
START = {"noise": [1.0] * 4, "level": 1.0, "slope": 1.0, "both": 0.0, "mean": [0.0, 0.0]}
FACTOR = {"loading": [1.0] * 3, "noise": [1.0] * 4, "factor": 1.0}
MEASURES = {"chi2": "chisq", "baseline_chi2": "baseline.chisq", "baseline_df": "baseline.df"}


def curve(p):
    effects = jnp.array([[p["level"], p["both"]], [p["both"], p["slope"]]])
    return TIME @ effects @ TIME.T + p["noise"] * jnp.eye(4)


def growth(data, start=START, **options):
    options |= {"mean": lambda p: TIME @ p["mean"], "starts": 1}
    return jp.fit_covariance(curve, data, start, **options)


def one_factor(loading, noise, factor):
    loadings = jnp.append(1.0, loading)
    return factor * jnp.outer(loadings, loadings) + jnp.diag(noise)


def assert_as_lavaan(fit, name, free_means=0):
    """Without a mean structure, lavaan does not count the `free_means` as parameters."""
    expected = LAVAAN.loc[name]
    table = pd.concat([fit.tidy(), fit.nuisance])[["estimate", "std_error"]]
    assert_allclose(table, expected.dropna().round(9).drop_duplicates(), atol=2e-5)
    found = fit.tables["fit_measures"].value.rename(MEASURES).to_dict()
    found |= {"logl": fit.loglik, "aic": fit.aic - 2 * free_means}
    found["bic"] = fit.bic - np.log(len(FRAME)) * free_means
    assert found == pytest.approx(expected.est[expected.se.isna()].to_dict(), rel=1e-6, abs=2e-6)


@pytest.fixture(scope="module")
def complete():
    return growth(FRAME[FULL], method="ml")


def test_a_growth_curve(complete):
    assert_as_lavaan(complete, "growth")


@pytest.mark.slow
def test_a_nested_growth_curve(complete):
    smaller = growth(FRAME[FULL], START | {"noise": 1.0}, method="ml")
    test = jp.nested_test(complete, smaller)
    assert (test.df, test.stat) == (3, pytest.approx(LAVAAN.est["nested", "chisq"], rel=1e-3))
    with pytest.raises(jp.ModelError, match="not nested"):
        jp.nested_test(complete, complete)


@pytest.mark.parametrize(("name", "cov_type"), [("fiml", "robust"), ("fiml_plain", "unadjusted")])
def test_full_information(name, cov_type):
    fit = growth(FRAME[GAPS], missing="fiml", cov_type=cov_type)
    assert_as_lavaan(fit, name)
    assert fit.tests["overidentification_normal"].stat == pytest.approx(LAVAAN.est[name, "chisq"])


@pytest.mark.slow
def test_full_information_with_free_means():
    fit = jp.fit_covariance(
        lambda p: one_factor(**p), FRAME[GAPS], FACTOR, missing="fiml", starts=1
    )
    assert_as_lavaan(fit, "fiml_free")


@pytest.mark.slow
def test_groups_with_equal_loadings():
    def structure(p, group):
        return one_factor(p["loading"], **p["own"][group])

    start = {"loading": [1.0] * 3, "own": [{"noise": [1.0] * 4, "factor": 1.0}] * 2}
    fit = jp.fit_covariance(
        structure, FRAME[[*FULL, "site"]], start, groups="site", method="ml", starts=1
    )
    assert_as_lavaan(fit, "groups", free_means=8)


def test_a_published_matrix():
    moments = jp.SampleMoments(FRAME[FULL].cov(), n=len(FRAME), mean=FRAME[FULL].mean())
    fit = growth(moments, method="ml")
    assert_as_lavaan(fit, "published")
    assert (fit.n_units, fit.cov_type) == (400, "unadjusted")
    for needs_units in (fit.bootstrap, fit.influence, fit.problem.estimate):
        with pytest.raises(jp.ModelError, match="SampleMoments have none"):
            needs_units()
