"""A user's own `Model` gets what a built-in estimator has, from public names alone."""

import pickle
import re
from dataclasses import replace
from inspect import getdoc, signature
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy.stats import norm

import jaxpanel as jp

FORMULA = "y ~ L(y) + x"


@pytest.fixture(scope="module")
def frame():
    """Unbalanced, with gaps, clusters and weights."""
    table = jp.simulate.AutoregressiveDesign(n_units=600, n_periods=5)(seed=0).frame
    table = table.assign(industry=table.unit // 10, weight=1.0 + table.unit % 3)
    table = table.sample(frac=0.9, random_state=0).sort_index()
    usable = jp.Panel(table, "unit", "period")
    with pytest.warns(jp.DataWarning, match="Units were left out"):
        return table[table.unit.isin(jp.design(FORMULA, usable, subset="period >= 3").units)]


@pytest.fixture(scope="module")
def panel(frame):
    return jp.Panel(frame, "unit", "period")


def orthogonal(beta, unit):
    return unit["x"].T @ (unit["y"] - unit["x"] @ beta)


POOLED = jp.Model(
    "Pooled",
    jp.core.moments(orthogonal, "one-step"),
    lambda design: jp.Parameters(design.labels),
    formula=FORMULA,
    small=True,
    details={"Effects": "none"},
    tests=lambda fit: {"static": fit.test("L1.y = 0")},
    tables={"ratios": lambda fit: (fit.params / fit.params["x"]).to_frame()},
)


def built_in(panel, **options):
    return jp.least_squares(FORMULA, panel, effects="none", **options)


@pytest.fixture(scope="module")
def pooled(panel):
    return jp.fit(POOLED, panel, starts=1)


def test_a_design_has_the_rows_that_pandas_finds(frame, panel):
    design = jp.design(FORMULA, panel, terms={"z": "L(x) + x"})
    wide = frame.pivot(index="unit", columns="period")
    columns = [wide.y, wide.y.shift(axis=1), wide.x, wide.x.shift(axis=1)]
    expected = np.stack(columns, axis=2)[:, 1:]
    mask = ~np.isnan(expected).any(axis=2)
    expected[~mask] = 0
    assert 0 < mask.mean() < 1
    assert (design.mask == mask).all()
    assert_allclose(design.y, expected[..., 0])
    assert_allclose(design.x, np.dstack([expected[..., 1:3], mask]))
    assert_allclose(design.arrays["z"], expected[..., [3, 2]])
    assert (design.outcome, design.labels) == ("y", ["L1.y", "x", "Intercept"])
    assert design.terms == {"z": ["L1.x", "x"]}
    assert design.periods == list(map(str, wide.y.columns[1:]))
    assert design.units.equals(wide.index)


@pytest.mark.parametrize(
    "options",
    [{}, {"cluster": "industry"}, {"unit_weights": "weight"}, {"subset": "period >= 3"}],
    ids=str,
)
def test_least_squares_of_ones_own_equals_the_built_in_one(panel, options):
    own, expected = jp.fit(POOLED, panel, starts=1, **options), built_in(panel, **options)
    pd.testing.assert_frame_equal(own.tidy(), expected.tidy(), rtol=1e-6)
    assert (own.nobs, own.n_units) == (expected.nobs, expected.n_units)
    assert_series_equal(own.residuals(), expected.residuals(), atol=1e-8)


def test_the_summary_and_tables_show_the_models_own_parts(pooled, panel):
    expected = built_in(panel)
    assert pooled.tests["static"].stat == pytest.approx(expected.test("L1.y = 0").stat)
    assert_allclose(pooled.tables["ratios"].iloc[:, 0], expected.params / expected.params["x"])
    assert re.search(r"(?s)^Pooled.*Formula +y ~ L.*Effects +none.*static", str(pooled.summary()))
    table = str(jp.compare({"own": pooled, "built in": expected}))
    assert re.search(r"L1\.y +(\S+) +\1", table)
    assert pickle.loads(pickle.dumps(pooled)).tests["static"] == pooled.tests["static"]


def test_the_bootstrap_draws_the_same_estimates(pooled, panel):
    own, expected = (f.bootstrap(40, seed=1, progress=False) for f in (pooled, built_in(panel)))
    assert_allclose(own.std_errors, expected.std_errors, rtol=1e-6)


def test_files_give_the_same_fit_and_design(frame, panel, tmp_path):
    frame.to_parquet(tmp_path / "data.parquet")
    files = jp.scan_parquet(tmp_path / "data.parquet", "unit", "period", block_rows=700)
    own = jp.fit(POOLED, files, starts=1, cluster="industry")
    expected = built_in(panel, cluster="industry")
    assert_allclose(own.tidy(), expected.tidy(), rtol=1e-6)
    assert_allclose(own.residuals(), expected.residuals(), atol=1e-8)
    assert_allclose(jp.design(FORMULA, files).x, jp.design(FORMULA, panel).x)


def test_a_table_scales_hides_and_fixes_parameters(pooled, panel):
    def parameters(design):
        table = jp.Parameters(design.labels, scale=[1, 10, 1], shown=["x", "L1.y"])
        table = table.uncentred("Intercept", 5.0, {"x": 2.0})
        return table.with_sum("total", {"L1.y": 1, "x": 1})

    fit, plain = jp.fit(replace(POOLED, parameters=parameters), panel, starts=1), pooled.params
    assert list(fit.params.index) == ["x", "L1.y", "total"]
    assert_allclose(fit.params, [10 * plain.x, plain["L1.y"], 10 * plain.x + plain["L1.y"]])
    assert fit.std_errors.x == pytest.approx(10 * pooled.std_errors.x)
    assert fit.nuisance.estimate["Intercept"] == pytest.approx(plain.Intercept + 5 - 20 * plain.x)

    bounds = {"lower": [0.5, -np.inf, -np.inf], "upper": [0.5, np.inf, np.inf]}
    held = jp.Parameters(["L1.y", "x", "Intercept"], 0.5, **bounds)
    assert jp.fit(replace(POOLED, parameters=held, tests=None), panel).params["L1.y"] == 0.5


@pytest.mark.filterwarnings("ignore:Units were left out")
def test_terms_are_instruments_and_a_dict_names_the_moments(panel):
    def moments(p, unit):
        errors = unit["y"] - unit["x"] @ p["beta"]
        return {"lag": unit["z"][:, 0] @ errors, "own": unit["z"][:, 1] @ errors}

    parameters = {"beta": jp.Parameters(["D"])}
    objective = jp.core.moments(moments, "one-step")
    model = jp.Model("IV", objective, parameters, formula="y ~ x - 1", terms={"z": "L(x) + x"})
    fit, design = jp.fit(model, panel), jp.design(model.formula, panel, terms=model.terms)
    zx, zy = (np.einsum("ntk,nt->k", design.arrays["z"], v) for v in (design.x[..., 0], design.y))
    assert fit.params["D"] == pytest.approx(zx @ zy / (zx @ zx))
    assert list(fit.tables["moment_sensitivity"].index) == ["lag", "own"]
    with pytest.raises(jp.ModelError, match="none for x"):
        fit.residuals()


def test_a_covariance_objective_takes_the_path_of_fit_covariance(panel):
    def structure(p):
        return p["effect"] + jnp.diag(p["noise"])

    years = [f"noise[{period}]" for period in panel.periods]
    parameters = {"effect": 1.0, "noise": jp.Parameters(years, 1.0, shown=False)}
    model = jp.Model("Components", jp.core.covariance(structure), parameters, formula="x ~ 1")
    start = {"effect": 1.0, "noise": np.ones(len(years))}
    expected = jp.fit_covariance(structure, panel, start, columns="x", starts=1)
    for each in (model, replace(model, formula=None, columns="x")):
        fit = jp.fit(each, panel, starts=1)
        assert_allclose(fit.tidy(method="wald"), expected.tidy(method="wald").iloc[:1], rtol=1e-6)
        assert_allclose(fit.nuisance.estimate[years], expected.params.iloc[1:], rtol=1e-6)


def test_a_constrained_leaf_stands_beside_a_table(panel):
    def loglik(p, unit):
        errors = unit["y"] - unit["x"] @ p["beta"]
        return -unit["mask"] @ (jnp.log(p["variance"][0, 0]) + errors**2 / p["variance"][0, 0]) / 2

    def parameters(design):
        return {"beta": jp.Parameters(design.labels), "variance": jp.covariance_matrix([[1.0]])}

    model = jp.Model("Normal", jp.core.likelihood(loglik), parameters, formula=FORMULA)
    fit, expected = jp.fit(model, panel, starts=1), built_in(panel, small=False)
    assert_allclose(fit.tidy().iloc[:3, :2], expected.tidy().iloc[:, :2], rtol=1e-6)
    assert fit.params.iloc[3] == pytest.approx((expected.residuals() ** 2).mean())
    doubled = fit.derive(lambda p: 2 * p["beta"][1])
    assert doubled.std_errors.iloc[0] == pytest.approx(2 * expected.std_errors["x"])


def test_a_characteristic_objective_reads_a_table_of_independent_rows():
    def cauchy(p, log_cf):
        s = jnp.array([0.1, 0.3, 0.5])
        return log_cf(s[:, None]).real + p * s

    table = pd.DataFrame({"r": np.random.default_rng(0).standard_cauchy(2000)})
    model = jp.Model("Cauchy", jp.core.characteristic(cauchy), jp.Parameters("scale", 2.0))
    fit = jp.fit(replace(model, formula="I(2 * r) ~ 1"), table, starts=1)
    expected = jp.fit_characteristic(cauchy, 2 * table, 2.0, starts=1)
    assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-6)


def test_the_manuals_probit_has_the_reference_values(shared, shared_data):
    page = (Path(__file__).parents[2] / "docs" / "own-models.md").read_text("utf-8")
    scope = {"jp": jp, "np": np}
    exec(re.search(r"```python\n(from jax.scipy.*?)```", page, re.DOTALL)[1], scope)
    outputs = pd.read_json(shared("reference/static_and_robust.json")).outputs
    (reference,) = [each for each in outputs if each["id"] == "dynamic_probit_wagepan"]

    wages = shared_data("wagepan")
    history = wages.pivot(index="nr", columns="year", values="married").add_prefix("m").iloc[:, 1:]
    panel = jp.Panel(wages.join(history, on="nr"), "nr", "year")
    formula = f"union ~ L(union) + married + initial(union) + {' + '.join(history)} + C(year)"
    fit = jp.fit(scope["dynamic_probit"](formula), panel, cov_type="unadjusted", starts=1)
    table = fit.tidy().iloc[[0, 1, 2, -1]]
    assert_allclose(table.estimate, list(reference["coef"].values()), atol=1e-4)
    assert_allclose(table.std_error, list(reference["se"].values()), atol=1e-4)
    assert fit.loglik == pytest.approx(reference["loglik"], abs=1e-3)

    design = jp.design(formula, panel)
    index = design.x @ fit.params[design.labels].to_numpy() / np.hypot(1, fit.params["effect_sd"])
    assert_allclose(fit.predict(), norm.cdf(index).ravel())
    assert_allclose(fit.residuals(), (design.y - norm.cdf(index)).ravel(), atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"objective": orthogonal}, {}, "Wrap your function"),
        ({"formula": None}, {}, "only in a Model with a formula"),
        ({"formula": None, "parameters": 0.0}, {"subset": "x > 0"}, "subset= needs"),
        ({"terms": {"x": "L(x)"}}, {}, "other than y, x, mask"),
        ({"terms": ["x"]}, {}, "must be a dict"),
        ({"parameters": lambda d: {"b": jp.Parameters(d.labels), "x": 0.0}}, {}, "called 'x'"),
        ({"starts": 3}, {}, "Starting values go in parameters"),
        ({"columns": "x"}, {}, "columns= is for"),
        ({"parameters": lambda d: jp.Parameters(d.labels, [0, 1])}, {}, "one for each of the 3"),
        ({"parameters": lambda d: jp.Parameters(d.labels, lower=1)}, {}, "bounds in L1.y, x"),
        ({"parameters": lambda d: jp.Parameters(d.labels, shown="z")}, {}, "no parameter 'z'"),
        ({"parameters": lambda d: jp.Parameters([*d.labels, "x"])}, {}, "Rename the regressor"),
        ({}, {"clusters": "industry"}, "Did you mean 'cluster'"),
        ({}, {"cov_type": "doubly-corrected"}, "cov_type must be one of"),
        ({}, {"max_steps": 0}, "max_steps must be a whole number"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(panel, changes, options, cause):
    with pytest.raises(jp.ModelError, match=re.escape(cause)):
        jp.fit(replace(POOLED, **changes), panel, **options)


def test_an_estimator_shows_the_shared_options_that_it_takes(panel):
    assert signature(jp.fit_likelihood).parameters["max_steps"].default == 1000
    assert "cluster" in signature(jp.least_squares).parameters
    assert "\ncluster\n    A column" in getdoc(jp.least_squares)
    with pytest.raises(jp.ModelError, match="least_squares does not take the option 'starts'"):
        jp.least_squares(FORMULA, panel, starts=3)
    with pytest.raises(jp.ModelError, match="Did you mean 'max_steps'"):
        jp.fit_moments(orthogonal, panel, 0.0, maxsteps=3)
