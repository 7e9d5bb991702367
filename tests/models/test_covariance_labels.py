"""What the data's labels mean to `fit_covariance`: times, empty columns, and groups."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel import structures as st

WAGES = st.permanent() + st.arma(1)
WAVES = ["1990", "1991", "1992", "1993", "1995", "1997", "1999"]
ML = {"method": "ml", "starts": 1}


@pytest.fixture(scope="module")
def earnings(shared):
    return pd.read_csv(shared("cases/earnings_wide.csv"))


def test_uneven_waves_give_nlmes_estimate_from_every_kind_of_data(earnings):
    table = earnings[WAVES]
    fit = jp.fit_covariance(WAGES, table, **ML)
    assert fit.params["arma.ar"] == pytest.approx(0.717, abs=5e-4)
    assert "1993 = 3, 1995 = 5" in str(fit)

    long = table.reset_index().melt("index", var_name="year")
    published = jp.SampleMoments(table.cov(), len(table))
    for data in (table[WAVES[::-1]], jp.Panel(long, "index", "year"), published):
        other = jp.fit_covariance(WAGES, data, **ML)
        assert_allclose(other.params, fit.params, rtol=1e-6)
        assert other.tables["decomposition"].index.unique("period").tolist() == WAVES


def test_waves_sorted_as_text_give_nlmes_estimate(earnings):
    table = earnings.set_axis([f"w{wave}" for wave in range(1, 13)], axis=1).sort_index(axis=1)
    fit = jp.fit_covariance(WAGES, table, **ML)
    assert fit.params["arma.ar"] == pytest.approx(0.720, abs=5e-4)


def test_a_mean_beside_blocks_follows_the_columns_as_given(earnings):
    means = np.array([20.0, 0.0, 10.0])
    table = earnings[["1992", "1990", "1991"]] + means
    fit = jp.fit_covariance(
        st.noise(), table, {"size": 1.0}, mean=lambda p: p["size"] * means, **ML
    )
    assert fit.params["size"] == pytest.approx(1, abs=0.01)


def two_variables():
    """y and x in three years, of which the second lacks x."""
    rng = np.random.default_rng(0)
    values = np.repeat([1.0, 0.5], 3) * rng.normal(size=(400, 1)) + rng.normal(size=(400, 6))
    values[:, 4] = np.nan
    long = {"y": values[:, :3].ravel(), "x": values[:, 3:].ravel()}
    index = pd.MultiIndex.from_product([range(400), range(2001, 2004)], names=["id", "year"])
    return values, jp.Panel(pd.DataFrame(long, index), "id", "year")


def one_factor(p):
    loadings = jnp.repeat(jnp.stack([1.0, p["loading"]]), 3)
    return p["factor"] * jnp.outer(loadings, loadings) + p["noise"] * jnp.eye(6)


@pytest.mark.parametrize(
    "missing",
    ["two-stage", *(pytest.param(m, marks=pytest.mark.slow) for m in ("fiml", "pairwise"))],
)
def test_a_column_without_values_leaves_the_data_and_the_structure(missing):
    values, panel = two_variables()
    start, kept = {"factor": 1.0, "loading": 1.0, "noise": 1.0}, np.array([0, 1, 2, 3, 5])

    def smaller(p):
        return one_factor(p)[np.ix_(kept, kept)]

    options = {"missing": missing, "starts": 1}
    expected = jp.fit_covariance(smaller, values[:, kept], start, **options)
    for data in (values, panel):
        fit = jp.fit_covariance(one_factor, data, start, **options)
        assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-6)
    assert "x[2002]: no values" in str(fit)
    assert fit.tables["sample_covariance"].loc["x"].index.tolist() == ["2001", "2003"]
    lag_zero = fit.plot("covariances").axes[1].lines[1].get_ydata()
    assert_allclose(lag_zero, values[:, 3:].var(axis=0), rtol=1e-6)


def test_a_function_of_the_wrong_size_is_refused_and_bridges_no_gap():
    panel = two_variables()[1]
    with pytest.raises(jp.ModelError, match="6 by 6, or have only the 5 columns"):
        jp.fit_covariance(lambda p: p * jnp.eye(4), panel, 1.0)
    with pytest.raises(jp.ModelError, match="3 by 3, with the periods that have no values"):
        jp.fit_covariance(lambda p: p * jnp.eye(2), panel, 1.0, columns="x")


@pytest.mark.parametrize("side", [-1, 1])
def test_a_structure_with_one_triangle_is_refused(earnings, side):
    def moving_average(p):
        return p["variance"] * jnp.eye(4) + p["covariance"] * jnp.eye(4, k=side)

    start = {"variance": 1.0, "covariance": 0.0}
    with pytest.raises(jp.ModelError, match=r"not symmetric near the estimate.*1990 and 1991"):
        jp.fit_covariance(moving_average, earnings.iloc[:, :4], start, starts=1)


BANDS = ["low", "mid", "high"]
LAVAAN = [0.90, 3.73, 8.30]


@pytest.fixture(scope="module")
def bands(shared):
    table = pd.read_csv(shared("cases/three_bands.csv"))
    return table.assign(band=pd.Categorical(table.band, BANDS, ordered=True))


def by_band(data, entries=3, **options):
    def structure(p, group):
        return p["e"] + p["v"][group] * jnp.eye(3)

    return jp.fit_covariance(structure, data, {"e": 1.0, "v": np.ones(entries)}, **options, **ML)


def test_groups_keep_the_order_of_their_categories_and_are_named(bands):
    fit = by_band(bands, groups="band")
    assert_allclose(fit.params[1:], LAVAAN, atol=5e-3)
    assert fit.tables["groups"].band.tolist() == BANDS
    assert "by band: 0 = low" in str(fit)
    with pytest.raises(jp.ModelError, match="index 2 is out of range"):
        by_band(bands, 2, groups="band")


def test_value_labels_name_the_groups_also_in_scans(bands, tmp_path):
    long = bands.reset_index().melt(["index", "band"]).sort_values("index")
    long = long.assign(variable=long.variable.str[1].astype(int))
    long.to_stata(tmp_path / "bands.dta", write_index=False)
    long.to_parquet(tmp_path / "bands.parquet")
    labelled = jp.read_panel(tmp_path / "bands.dta", unit="index", time="variable")
    scanned = jp.scan_parquet(tmp_path / "bands.parquet", "index", "variable", progress=False)
    for data in (labelled, scanned):
        fit = by_band(data, groups="band")
        assert_allclose(fit.params[1:], LAVAAN, atol=5e-3)
        assert fit.tables["groups"].band.tolist() == BANDS


def test_a_series_is_matched_by_its_index(bands):
    table = bands.assign(weight=1 + bands.t1**2, site=bands.index // 5)
    names = {"groups": "band", "unit_weights": "weight", "cluster": "site"}
    series = {option: table[name] for option, name in names.items()}
    fit, expected = by_band(table.sample(frac=1, random_state=0), **series), by_band(table, **names)
    assert_allclose([fit.params, fit.std_errors], [expected.params, expected.std_errors], rtol=1e-6)
