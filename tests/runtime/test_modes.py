"""Functions that JAX can differentiate in only one mode, and LAPACK calls under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel import core
from jaxpanel.runtime import lapack
from jaxpanel.runtime.frozen import freeze
from jaxpanel.runtime.lapack import guarded, has_batched_lapack


def looped_root(a):
    """Heron's square root, which has no reverse mode."""
    return jax.lax.while_loop(
        lambda x: (jnp.abs(x * x - a) > 1e-14 * a).any(), lambda x: (x + a / x) / 2, a + 1
    )


@jax.custom_vjp
def backward_root(a):
    """The same without a forward mode, and with a loop in its backward pass too."""
    return looped_root(a)


backward_root.defvjp(lambda a: (backward_root(a), a), lambda a, w: (w / (2 * looped_root(a)),))
ROOTS = pytest.mark.parametrize("root", [looped_root, backward_root])


@ROOTS
def test_a_frozen_function_has_both_modes_to_third_order(root):
    def function(root, x):
        return (root(x * x[0]) ** 3).sum()

    point = np.array([2.0, 3.0])
    frozen = freeze(lambda x: function(root, x), point)

    def derivatives(f):
        return jax.jacrev(jax.jacfwd(jax.grad(f)))(point)

    expected = derivatives(lambda x: function(jnp.sqrt, x))
    assert_allclose(jax.jit(lambda: derivatives(frozen))(), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@ROOTS
def test_such_functions_are_fitted_and_differentiated(root):
    y = np.random.default_rng(0).exponential(2.0, 200)

    def loglik(square, y):
        return -jnp.log(root(square)) - y / root(square)

    error = 2 * y.mean() * y.std() / np.sqrt(200)
    for fit in (
        jp.fit_likelihood(loglik, y, 3.0, starts=1),
        jp.fit_moments(lambda square, y: y - root(square), y, 3.0, starts=1, method="one-step"),
    ):
        assert (fit.params.iloc[0], fit.std_errors.iloc[0]) == pytest.approx((y.mean() ** 2, error))
    slopes = jax.grad(lambda y: core.estimate(core.likelihood(loglik), y, 3.0).params)(y)
    assert_allclose(slopes, 2 * y.mean() / 200)


@pytest.mark.parametrize(
    "function",
    [
        lambda m: jnp.linalg.solve(m, m[0]).sum() + jnp.linalg.slogdet(m)[1],
        lambda m: jax.scipy.stats.multivariate_normal.logpdf(m[0], m[1], m),
        lambda m: (jnp.linalg.eigh(m)[1][0] ** 2) @ jnp.linalg.svd(m, compute_uv=False),
    ],
    ids=["lu", "cholesky", "eigh and svd"],
)
def test_a_guarded_function_stays_guarded_under_vmap_and_grad(function):
    roots = np.random.default_rng(0).normal(size=(4, 3, 3))
    matrices = roots @ roots.mT + np.eye(3)
    ours, plain = (jax.jit(jax.vmap(jax.grad(f))) for f in (guarded(function), function))
    assert has_batched_lapack(plain.lower(matrices).as_text())
    assert not has_batched_lapack(ours.lower(matrices).as_text())
    assert_allclose(ours(matrices), plain(matrices), rtol=1e-10)


@pytest.mark.parametrize("name", ["eigh", "svd"])
def test_a_matrix_that_is_not_finite_gives_nan_whatever_the_library_makes_of_it(name, monkeypatch):
    """The stand-in for cuSOLVER turns NaN into finite numbers."""
    usual = lapack._Operation.__call__
    monkeypatch.setattr(
        lapack._Operation, "__call__", lambda own, matrix: usual(own, jnp.nan_to_num(matrix))
    )
    matrices = np.array([np.diag([1.0, 2.0])] * 3)
    matrices[1, 0, 0] = np.nan
    results = jax.jit(guarded(jax.vmap(getattr(jnp.linalg, name))))(matrices)
    for ours, expected in zip(results, getattr(np.linalg, name)(matrices[::2]), strict=True):
        assert np.isnan(ours[1]).all()
        assert_allclose(abs(ours[::2]), abs(expected))
