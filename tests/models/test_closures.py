"""A fit sees the user's arrays as they were when it began, and a new fit as they are then."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.runtime import programs
from jaxpanel.runtime.frozen import freeze
from tests.helpers import with_covariance

POINT = np.array([0.7])


def custom_jvp(table):
    """The array occurs in the second derivative alone."""
    slope = jax.custom_jvp(lambda x: x)
    slope.defjvp(lambda x, dx: (slope(*x), dx[0] * jnp.dot(table, table)))
    function = jax.custom_jvp(lambda x: x**2 / 2)
    function.defjvp(lambda x, dx: (function(*x), slope(*x) * dx[0]))
    return function


def custom_vjp(table):
    function = jax.custom_vjp(lambda x: x**2)
    function.defvjp(lambda x: (x**2, x), lambda x, weight: ((x * weight * table).sum(),))
    return function


def nested(wrap):
    return lambda table: wrap(lambda x: jnp.sin(x * table).sum())


CLOSURES = {
    "plain": nested(lambda f: f),
    "jit": nested(lambda f: jax.jit(jax.jit(f))),
    "checkpoint": nested(jax.checkpoint),
    "scan": nested(lambda f: lambda x: jax.lax.map(jax.jit(f), x[None])[0]),
    "cond": nested(lambda f: lambda x: jax.lax.cond(x > 0, f, jnp.cos, x)),
    "computed in a jit": lambda table: jax.jit(lambda x: x**2 * table.sum()),
    "custom_jvp": custom_jvp,
    "custom_vjp": custom_vjp,
}


def derivatives(function):
    def three(x):
        return function(x), jax.grad(function)(x)[0], jax.hessian(function)(x)[0, 0]

    return np.array(jax.jit(three)(POINT))


@pytest.mark.parametrize("make", CLOSURES.values(), ids=CLOSURES)
def test_a_frozen_function_and_its_derivatives_keep_their_arrays(make):
    table = np.linspace(0, 1, 200)
    function, untouched = make(table), make(table.copy())
    first, again = (freeze(lambda x: function(x[0]), POINT) for _ in range(2))
    table[100] = 5.0
    second, edited = freeze(lambda x: function(x[0]), POINT), make(table.copy())
    assert first == again != second
    assert_allclose(derivatives(first), derivatives(lambda x: untouched(x[0])))
    assert_allclose(derivatives(second), derivatives(lambda x: edited(x[0])))


def test_a_random_key_that_a_function_closes_over_counts():
    def drawn(seed):
        key = jax.random.key(seed)
        return freeze(lambda x: x * jax.random.normal(key), POINT)

    assert drawn(0) == drawn(0) != drawn(1)
    assert_allclose(drawn(1)(POINT), POINT * jax.random.normal(jax.random.key(1)))


@pytest.mark.slow
def test_an_edited_array_changes_the_next_fit_and_not_the_last(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPANEL_CACHE", str(tmp_path / "cache"))
    pattern = 0.5 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    rows = with_covariance(3 * pattern + 0.02, 500)

    def fit():
        return jp.fit_covariance(lambda p: p * pattern, rows, 1.0, method="ml", starts=1)

    def by_hand():
        ratio = np.linalg.solve(pattern, np.cov(rows.T, bias=True))
        scale = np.trace(ratio) / 12
        return scale, 500 * (12 * np.log(scale) - np.linalg.slogdet(ratio)[1]), scale * pattern

    def results(fit):
        stat = fit.tests["overidentification_normal"].stat
        return fit.params.item(), stat, fit.tables["fitted_covariance"]

    first, before = fit(), by_hand()
    pattern[:] = np.eye(12)
    pairs = [(results(first), before), (results(fit()), by_hand())]
    # A new process has only the programs on disk.
    programs._slot.cache_clear()
    for ours, expected in [*pairs, (results(fit()), by_hand())]:
        for one, other in zip(ours, expected, strict=True):
            assert_allclose(one, other, rtol=1e-7)


def test_identification_reads_an_edited_array_anew():
    design = np.eye(200, 2)
    function = jax.jit(lambda p: design @ p)
    assert jp.identification(function, np.ones(2)).rank == 2
    design[:, 1] = design[:, 0]
    assert jp.identification(function, np.ones(2)).rank == 1


@pytest.mark.slow
def test_data_start_weight_and_clusters_may_be_edited_after_a_fit():
    def fit(y, start, weight, cluster):
        def moments(p, y):
            return [y - p[0], (y - p[0]) ** 2 - 1]

        options = {"method": "one-step", "weight": weight, "cluster": cluster, "starts": 1}
        return jp.fit_moments(moments, y, start, **options)

    given = np.random.default_rng(0).normal(size=256), np.ones(1), np.eye(2), np.arange(256) // 2
    expected, edited = fit(*map(np.copy, given)), fit(*given)
    for array in given:
        array[:] = 0
    assert edited.tests == expected.tests
    draws = [each.bootstrap(39, progress=False).draws for each in (edited, expected)]
    assert_allclose(*draws)
