import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpanel.core import linalg
from jaxpanel.core.inference.low_rank import influence_variance
from jaxpanel.core.linalg import log_determinant, whitener
from jaxpanel.core.summaries.moments import CompleteMoments, Moments
from jaxpanel.core.summaries.sample import bucket, make_sample, parts, to_chunks
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.core.summaries.sums import second_moment


@pytest.mark.parametrize("n_units", [5, 1024, 4500])
def test_chunked_weighted_moments_equal_numpys(n_units):
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(n_units, 3)), rng.integers(1, 4, n_units)
    sample = make_sample(rows + 1e8)._replace(weights=to_chunks(weights.astype(float), 0.0))
    moments, _ = summarise(CompleteMoments(), sample, None)
    assert_allclose(moments.mean - 1e8, np.average(rows, 0, weights), atol=1e-6)
    assert_allclose(moments.covariance, np.cov(rows.T, fweights=weights, bias=True), atol=1e-7)


@pytest.mark.parametrize("n_units", [131_073, 250_000])
def test_the_moments_on_all_cores_use_every_unit_once_and_copy_none(n_units):
    rng = np.random.default_rng(0)
    rows = np.sort(rng.normal(size=(n_units, 30)), axis=0) + 1e10
    sample = make_sample(rows)
    pieces = parts(sample)
    assert len(pieces) >= 8
    assert len({piece.units.shape for piece in pieces}) == 1
    assert all(np.shares_memory(piece.units, sample.units) for piece in pieces)
    moments = CompleteMoments().on_all_cores(sample)
    assert_allclose(moments.mean - 1e10, (rows - 1e10).mean(axis=0), atol=2e-6)
    assert_allclose(moments.covariance, np.cov((rows - 1e10).T, bias=True), rtol=1e-12)


@pytest.mark.parametrize("placed", [jax.device_get, jax.device_put])
def test_clusters_add_up_across_chunks(placed):
    rng = np.random.default_rng(0)
    rows, clusters = rng.normal(size=(2500, 2)), rng.integers(0, 37, 2500)
    sample = placed(make_sample(rows, clusters))
    totals = np.array([rows[clusters == c].sum(axis=0) for c in range(37)])
    assert_allclose(second_moment(sample.chunk, sample), totals.T @ totals / 2500)


@pytest.mark.parametrize("routine", [whitener, log_determinant, linalg.cholesky])
def test_numpy_factorises_as_jax_does_and_gives_nan_for_an_indefinite_matrix(routine):
    matrix = np.cov(np.random.default_rng(0).normal(size=(3, 9)) * [[1e-6], [1], [1e6]])
    assert not isinstance(routine(matrix), jax.Array)
    assert_allclose(routine(matrix), routine(jnp.asarray(matrix)), rtol=1e-12)
    assert np.isnan(routine(-matrix)).any()


def test_numpy_raises_no_error_for_a_singular_or_undefined_matrix():
    undefined = np.full((2, 2), np.nan)
    results = linalg.eigh(undefined), linalg.svd(undefined), linalg.pseudo_inverse(undefined, 0.0)
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(results))
    assert np.isnan(linalg.solve(np.ones((2, 2)), np.ones(2))).all()


def test_buckets_are_few_and_waste_little():
    sizes = np.arange(1, 5000)
    buckets = np.array([bucket(int(size)) for size in sizes])
    assert ((sizes <= buckets) & (buckets <= 1.5 * sizes)).all()
    assert len(set(buckets)) <= 25


@pytest.mark.parametrize(
    ("ours", "plain"),
    [
        (whitener, lambda matrix: jnp.linalg.inv(jnp.linalg.cholesky(matrix))),
        (log_determinant, lambda matrix: jnp.linalg.slogdet((matrix + matrix.T) / 2)[1]),
    ],
)
def test_the_derivatives_by_products_equal_jaxs_own(ours, plain):
    matrix = np.cov(np.random.default_rng(0).normal(size=(3, 9)))
    for derivative in (jax.jacrev, jax.hessian):
        assert_allclose(*(jax.jit(derivative(f))(matrix) for f in (ours, plain)), atol=1e-10)


def test_the_variance_by_low_ranks_equals_that_of_the_plain_influences(monkeypatch):
    rng = np.random.default_rng(0)
    rows = rng.gamma(2.0, size=(3000, 9)) @ rng.normal(size=(9, 9)) * 10.0 ** np.arange(-4, 5) + 5
    weights, sensitivity = rng.integers(3, size=3000), np.zeros((5, 10, 9))
    for output, rank in enumerate([9, 0, 1, 5, 1]):
        left, right = rng.normal(size=(2, 9, rank)) / rows.std(axis=0)[:, None]
        sensitivity[output] = np.vstack([rng.normal(size=9) / rows.std(axis=0), left @ right.T])
    moments = Moments(np.average(rows, 0, weights), np.cov(rows.T, fweights=weights, bias=True))
    d = rows - moments.mean
    plain = d @ sensitivity[:, 0].T + np.einsum("ia,jab,ib->ij", d, sensitivity[:, 1:], d)
    monkeypatch.setattr("jaxpanel.core.summaries.sample.SPLIT_BYTES", 0)
    pieces = parts(make_sample(rows)._replace(weights=to_chunks(weights, 0)))
    ours = influence_variance(sensitivity, pieces, moments)
    assert_allclose(ours, np.cov(plain.T, fweights=weights, bias=True), rtol=1e-8)
