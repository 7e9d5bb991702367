"""What a user's function may do with its unit."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.models.custom.functions import read_start
from jaxpanel.models.custom.units import trace_units
from jaxpanel.options import with_defaults
from jaxpanel.runtime.lapack import has_batched_lapack
from jaxpanel.runtime.programs import program

RNG = np.random.default_rng(0)
Y, GROUP = RNG.normal(size=(40, 3)), RNG.integers(3, size=40)
LEVELS = np.array([1.0, 10.0, 100.0])


def each_unit(function, data):
    """The function's values at a parameter of two, as an estimator would see them."""
    start, options = read_start(2.0), with_defaults({})
    traced, sample, usage = trace_units("function", function, start, data, "drop", options)
    return np.asarray(jax.jit(traced.__call__)(np.array([2.0]), sample.chunk(0)))[: usage.n_units]


def product(p, unit):
    return p * unit["y"] * unit["x"]


@pytest.mark.parametrize(
    "function",
    [
        jax.jit(product),
        jax.checkpoint(product),
        jax.vmap(product, (None, 0)),
        lambda p, unit: jax.lax.scan(lambda _, period: (None, product(p, period)), None, unit)[1],
        lambda p, unit: product(p, jax.tree.map(jnp.negative, unit)),
    ],
    ids=["jit", "checkpoint", "vmap", "scan", "tree.map"],
)
def test_jax_may_transform_the_unit_and_other_columns_stay_unread(function):
    data = {"y": Y, "x": Y + 1, "text": np.full((40, 3), "a"), "gaps": np.full((40, 3), np.nan)}
    assert_allclose(each_unit(function, data), 2 * Y * (Y + 1))


@pytest.mark.parametrize(
    "data",
    [
        {"g": GROUP.astype(np.uint8)},
        pd.DataFrame({"g": GROUP, "text": "a"}),
        pd.DataFrame({"g": pd.Categorical(GROUP)}),
        pd.DataFrame({"g": pd.array([*GROUP, None], "Int64")}),
        jp.Panel(pd.DataFrame({"id": range(40), "t": 1, "g": GROUP}).iloc[::-1], "id", "t"),
    ],
    ids=["unsigned", "table", "categories", "missing", "panel"],
)
def test_an_integer_column_may_index(data):
    values = each_unit(lambda p, unit: (p * LEVELS)[unit["g"]] + (unit["g"] - 5), data)
    assert_allclose(values.ravel(), 2 * LEVELS[GROUP] + GROUP - 5)


def test_whole_numbers_are_floats_in_arithmetic_also_beside_an_index():
    def arithmetic(p, unit):
        stored = jnp.zeros_like(unit["n"][None]).at[0].set(0.5)[0]
        return jnp.array([unit["n"] ** 5, unit["n"] ** -1, stored, unit["d"] + unit["d"] - p])

    def with_index(p, unit):
        return arithmetic(p, unit) * jnp.where(~unit["keep"], 0, jnp.ones(3)[unit["g"]])

    n, d = 10**5 + GROUP, GROUP > 0
    data = {"n": n, "d": d, "g": GROUP, "keep": np.ones(40, bool)}
    expected = np.column_stack([(1.0 * n) ** 5, 1 / n, np.full(40, 0.5), 2.0 * d - 2])
    assert_allclose(each_unit(arithmetic, data), expected)
    assert_allclose(each_unit(with_index, data), expected)


@pytest.mark.parametrize("kind", ["typed", "raw", "seeds"])
def test_each_unit_may_have_a_random_key(kind):
    seeds = 2**60 + np.arange(40)
    keys = jax.vmap(jax.random.key)(seeds)
    column = {"typed": keys, "raw": jax.random.key_data(keys), "seeds": seeds}[kind]

    def draw(p, key):
        return p * jax.random.normal(jax.random.key(key) if kind == "seeds" else key)

    expected = 2 * jax.vmap(jax.random.normal)(keys)
    assert_allclose(each_unit(lambda p, unit: draw(p, unit["key"]), {"key": column}), expected)
    assert_allclose(each_unit(draw, column), expected)


def test_an_index_of_floats_is_refused_with_advice_that_works():
    data = {"g": 1.0 * GROUP}
    with pytest.raises(jp.ModelError, match=r"add \.astype\(int\)"):
        each_unit(lambda p, unit: (p * LEVELS)[unit["g"]], data)
    values = each_unit(lambda p, unit: (p * LEVELS)[unit["g"].astype(int)], data)
    assert_allclose(values, 2 * LEVELS[GROUP])


@pytest.mark.slow
def test_an_integer_column_may_index_in_files_where_one_block_lacks_a_value(tmp_path):
    frame = pd.DataFrame({"g": pd.array([*GROUP[1:], None], "Int64"), "y": Y[:, 0]})
    frame.assign(id=range(40), t=1).to_parquet(tmp_path / "data.parquet", row_group_size=10)
    files = jp.scan_parquet(tmp_path / "data.parquet", unit="id", time="t", block_rows=10)

    def loglik(p, unit):
        return -((unit["y"] - p[unit["g"]]) ** 2).sum()

    with pytest.warns(jp.DataWarning, match="1 because the unit lacks a value of g"):
        fit = jp.fit_likelihood(loglik, files, np.zeros(3), starts=1, solver="lm")
    assert_allclose(fit.params, frame.groupby("g").y.mean())


@pytest.mark.parametrize(
    "factorise",
    [
        lambda m: jnp.linalg.cholesky(m).sum(),
        lambda m: jnp.linalg.solve(m, m.mT**2).sum() + jnp.linalg.slogdet(m)[1].sum(),
        lambda m: jnp.linalg.eigvalsh(m).max() + jnp.linalg.svdvals(m).min(),
        lambda m: jax.lax.map(lambda part: (jnp.linalg.qr(part)[1] ** 4).sum(), m).sum(),
    ],
    ids=["cholesky", "lu", "spectra", "qr in a loop"],
)
def test_a_program_factorises_one_matrix_at_a_time_also_in_derivatives(factorise):
    roots = np.random.default_rng(1).normal(size=(2, 4, 3, 3))
    slope = jax.grad(lambda x: factorise(roots @ roots.mT + x * np.diag([1, 2, 3])))
    guarded = program(static=0)(slope)
    assert has_batched_lapack(jax.jit(slope).lower(1.0).as_text())
    assert not has_batched_lapack(guarded.lower(1.0).as_text())
    assert guarded(1.0) == pytest.approx(jax.jit(slope)(1.0))


@pytest.mark.slow
def test_a_simulated_likelihood_with_a_matrix_for_each_draw_returns():
    """In a process of its own, because a deadlock cannot be interrupted."""
    code = """if True:
        import jax, jax.numpy as jnp, numpy as np, jaxpanel as jp
        from jax.scipy.special import logsumexp
        from jax.scipy.stats import multivariate_normal
        rng = np.random.default_rng(0)
        draws = rng.normal(size=300)
        y = 1 + rng.normal(size=(30, 8)) * np.exp(rng.normal(size=(30, 1)) / 4)
        def loglik(p, y):
            def given(draw):
                covariance = jnp.exp(p["scale"] + draw / 2) * jnp.eye(8)
                return multivariate_normal.logpdf(y, jnp.full(8, p["mean"]), covariance)
            return logsumexp(jax.vmap(given)(draws))
        fit = jp.fit_likelihood(loglik, y, {"mean": 0.0, "scale": 0.0}, solver="lm", starts=2)
        variances = np.exp(fit.params["scale"] + draws / 2)
        squares = ((y - fit.params["mean"]) ** 2).sum(axis=1, keepdims=True)
        densities = np.exp(-squares / variances / 2) / (2 * np.pi * variances) ** 4
        assert fit.converged
        assert np.isclose(fit.criterion, -np.log(densities.sum(axis=1)).mean())
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
