"""Constrained leaves of a start, against closed forms and against fits without constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.core.labels import label
from jaxpanel.models.custom.functions import read_bounds, read_start

SIZE = 200
ROWS = np.random.default_rng(0).normal(size=(SIZE, 2)) @ np.array([[1.0, 0.6], [0.0, 2.0]])
KINDS = np.random.default_rng(0).choice(3, SIZE, p=[0.5, 0.2, 0.3])
MATRIX = {"s": jp.covariance_matrix(np.eye(2))}
SHARES = {"share": jp.simplex([0.33, 0.33, 0.33])}


def fit_matrix(noise, rows=ROWS):
    """The covariance less a known noise. The noise is fixed by bounds, to reuse the programs."""
    return jp.fit_covariance(
        lambda p: p["s"] + jnp.diag(p["noise"]),
        rows,
        MATRIX | {"noise": noise},
        bounds={"noise": (noise, noise)},
        method="unweighted",
        starts=1,
    )


def fit_shares(kinds):
    def loglik(p, kind):
        return jax.nn.logsumexp(jnp.log(p["share"]) - 200.0 * (kind - jnp.arange(3)) ** 2)

    return jp.fit_likelihood(loglik, kinds, SHARES, starts=1, solver="lm")


def test_the_function_gets_the_start_as_it_was_written():
    matrix, shares = np.array([[4, 1, -1], [1, 2, 0.5], [-1, 0.5, 3]]), [0.5, 0.2, 0.3]
    start = {"z": jp.covariance_matrix(matrix), "p": jp.simplex(shares), "a": jp.positive([1, 2])}
    found = label(start, "theta", constraints=True)
    assert found.names[:4] == ("z[0,0]", "z[1,0]", "z[1,1]", "z[2,0]")
    params = jax.jit(found.layout.unflatten)(found.values)
    for key, expected in {"z": matrix, "p": shares, "a": [1, 2]}.items():
        assert_allclose(params[key], expected)


def test_a_matrix_is_reported_on_its_own_scale(tmp_path):
    fit, centred = fit_matrix([0.0, 0.0]), ROWS - ROWS.mean(axis=0)
    products = centred[:, [0, 1, 1]] * centred[:, [0, 0, 1]]
    assert_allclose(fit.params[:3], products.mean(axis=0))
    assert_allclose(fit.std_errors[:3], products.std(axis=0) / SIZE**0.5)
    assert_allclose(fit.optima.iloc[0, 2:5], products.mean(axis=0))
    fit.save(tmp_path / "fit.json")
    derived = jp.load(tmp_path / "fit.json").derive(lambda p: p["s"][0, 1])
    assert_allclose(derived.std_errors, fit.std_errors["s[1,0]"])
    with pytest.raises(jp.ModelError, match=r"s\[1,0\] has no profile"):
        fit.profile("s[1,0]")
    widths = [fit.conf_int(method=method).diff(axis=1).upper for method in ("criterion", "wald")]
    assert_allclose(*widths, rtol=0.05)


@pytest.mark.parametrize("noise", [[0.0, 4.2], [2.0, 0.0], [3.0, 9.0]])
def test_a_matrix_on_its_edge_is_the_nearest_semidefinite_one(noise):
    with pytest.warns(jp.BoundWarning, match=r"s\[0,0\], s\[1,0\], s\[1,1\]"):
        fit = fit_matrix(noise)
    assert fit.converged
    assert fit.identification.identified
    # The conditions for a minimum over the cone: a semidefinite gradient, orthogonal to the matrix.
    matrix = fit.params.to_numpy()[[[0, 1], [1, 2]]]
    gradient = (matrix + np.diag(noise) - np.cov(ROWS.T, ddof=0)) * (1 + np.eye(2))
    assert min(np.linalg.eigvalsh([gradient, matrix])[:, 0]) > -1e-7
    assert_allclose(gradient @ matrix, 0, atol=1e-7)


def test_every_share_is_reported_with_the_multinomial_error():
    fit, shares = fit_shares(KINDS), np.bincount(KINDS) / SIZE
    assert_allclose(fit.params, shares)
    assert_allclose(fit.std_errors, np.sqrt(shares * (1 - shares) / SIZE))
    assert_allclose(fit.aic, 2 * (2 - SIZE * shares @ np.log(shares)))
    assert_allclose(fit.influence(), (np.eye(3)[KINDS] - shares) / SIZE, atol=1e-9)


@pytest.mark.parametrize("empty", [0, 2])
def test_an_empty_share_is_on_its_bound_although_its_log_is_taken(empty):
    kinds = np.where(np.equal(KINDS, empty), 1, KINDS)
    with pytest.warns(jp.BoundWarning):
        fit = fit_shares(kinds)
    assert fit.on_bound == (f"share[{empty}]",)
    assert_allclose(fit.params, np.bincount(kinds, minlength=3) / SIZE, atol=1e-9)
    assert list(fit.std_errors.isna()) == [at == empty for at in range(3)]


def test_bounds_narrow_a_constraint():
    start = {"low": jp.positive(1), "high": jp.unit_interval(0.5), "both": jp.unit_interval(0.5)}
    region = read_bounds({"low": (-5, None), "both": (None, 0.7)}, read_start(start))
    assert_allclose(region[:2], [[0, 0, 0], [np.inf, 1, 0.7]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.positive([1, 0]), "above zero"),
        (lambda: jp.positive("a"), "finite numbers"),
        (lambda: jp.unit_interval(1), "below 1"),
        (lambda: jp.simplex([0.5, 0.2]), "add up to one"),
        (lambda: jp.covariance_matrix([1, 2]), "square matrix"),
        (lambda: jp.covariance_matrix([[1, 2], [2, 1]]), "positive definite"),
        (lambda: jp.fit_moments(max, ROWS, SHARES, bounds={"share[0]": (0, 1)}), "tied together"),
        (lambda: jp.identification(max, SHARES), "only in the start of"),
    ],
)
def test_a_constraint_that_cannot_hold_is_refused(call, message):
    with pytest.raises(jp.ModelError, match=message):
        call()
