"""An index out of range, which JAX would clamp or drop, is refused in every function of a user."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpanel as jp

ROWS = np.random.default_rng(0).normal(size=(1500, 3))
PAIR = np.array([1.0, 2.0])


@pytest.mark.parametrize(
    ("function", "index"),
    [
        (lambda v: v[2], 2),
        (lambda v: v[-3], -3),
        (lambda v: v[np.array([0, 5])], 5),
        (lambda v: jnp.zeros(2).at[2].set(v[0]), 2),
        (lambda v: jax.vmap(lambda t: v[t + 1])(jnp.arange(2)), 2),
        (lambda v: jax.lax.fori_loop(0, 3, lambda t, total: total + v[t], 0.0), 2),
    ],
)
def test_each_way_to_index_is_checked(function, index):
    with pytest.raises(jp.ModelError, match=rf"index {index} is out of range .* shape \(2,\)\. "):
        jp.identification(function, PAIR)


def test_indices_that_are_clipped_on_purpose_pass():
    def function(v):
        beyond = jnp.array([0, 5])
        products = jnp.outer(v, v)[jnp.tril_indices(2)]
        return [v[jnp.clip(beyond, 0, 1)], v.at[beyond].get(mode="clip"), products]

    assert jp.identification(function, PAIR).rank == 2


def _halved(value):
    return jax.lax.while_loop(lambda x: x > 0.1, lambda x: x / 2, value)


@pytest.mark.parametrize(
    "function", [lambda v: jnp.linalg.solve(jnp.diag(v), PAIR), jax.vmap(_halved)]
)
def test_operations_that_cannot_hold_a_check_still_run(function):
    assert jp.identification(lambda v: function(v)[np.array([1, 0])], PAIR).rank == 2


def test_one_units_index_is_enough():
    data = {"y": ROWS[:, 0], "group": np.where(np.arange(1500) == 1400, 2, np.arange(1500) % 2)}
    with pytest.raises(jp.ModelError, match="log-likelihood, index 2 is out of range"):
        jp.fit_likelihood(lambda v, unit: -((unit["y"] - v[unit["group"]]) ** 2), data, PAIR)


def test_every_kind_of_function_is_checked():
    with pytest.raises(jp.ModelError, match="moment function, index 3 is out of range"):
        jp.fit_moments(lambda mean, row: row[3] - mean, ROWS, 0.0)
    with pytest.raises(jp.ModelError, match="conditions, index 2 is out of range"):
        jp.fit_characteristic(lambda v, log_cf: log_cf(jnp.eye(3)).real + v[2], ROWS, PAIR)
    with pytest.raises(jp.ModelError, match="structure, index 2 is out of range"):
        jp.fit_covariance(lambda v: v[2] * jnp.eye(3), ROWS, PAIR)
    with pytest.raises(jp.ModelError, match="index 2 is out of range"):
        jp.fit_covariance(lambda v: v[0] * jnp.eye(3), ROWS, PAIR, mean=lambda v: v[2])
