"""The robust test of fit, against sums over pairs and triples in plain NumPy."""

from itertools import permutations

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.results.fit import record_of
from tests.helpers import quietly


def exchangeable(p):
    return p[0] + p[1] * jnp.eye(4)


def draw(seed, units=240):
    rng = np.random.default_rng(seed)
    return rng.exponential(size=(units, 4)) + rng.exponential(size=(units, 1))


@pytest.mark.parametrize("method", ["cumd", "unweighted"])
def test_the_moments_are_sums_over_distinct_clusters(method):
    rows, cluster = draw(0), np.sqrt(np.arange(240) * 4.2).astype(int)
    with quietly():
        fit, ml = (
            jp.fit_covariance(
                exchangeable, rows, np.ones(2), method=each, starts=1, cluster=cluster
            )
            for each in (method, "ml")
        )
    white, low = np.eye(4), np.tril_indices(4)
    if method == "cumd":
        white = np.linalg.inv(np.linalg.cholesky(exchangeable(ml.params.to_numpy())))

    def flat(matrices):
        whitened = white @ matrices @ white.T
        return whitened.reshape(-1, 16) / 2**0.5 if method == "cumd" else whitened[:, *low]

    # The structure is linear, so what it cannot absorb needs no estimate.
    centred, slopes = rows - rows.mean(axis=0), flat(np.array([np.ones((4, 4)), np.eye(4)])).T
    shares = flat(centred[:, :, None] * centred[:, None])
    shares -= shares @ slopes @ np.linalg.pinv(slopes)
    totals = np.array([shares[cluster == c].sum(axis=0) for c in np.unique(cluster)])
    kernel = totals @ totals.T / 240
    i, j = np.array(list(permutations(range(len(kernel)), 2))).T
    a, b, c = np.array(list(permutations(range(len(kernel)), 3))).T
    misfit = record_of(fit).solution.inference.misfit()
    assert_allclose(
        [misfit.size, misfit.excess, misfit.variance, misfit.third],
        [
            kernel.sum(),
            kernel[i, j].sum(),
            2 * (kernel[i, j] ** 2).sum(),
            8 * (kernel[a, b] * kernel[b, c] * kernel[c, a]).sum(),
        ],
        rtol=1e-6,
    )
    # Flipping whole clusters' signs draws from the distribution that the moments describe.
    signs = np.random.default_rng(0).choice([-1, 1], (20_000, len(kernel)))
    exact = ((signs @ kernel * signs).sum(axis=1) >= kernel.sum()).mean()
    assert fit.tests["overidentification"].pvalue == pytest.approx(exact, abs=0.03)


@pytest.mark.slow
def test_many_moments_after_em_give_uniform_p_values():
    """The test at the CUMD estimate, with influences about EM's covariance, rejected 22% here."""
    design = jp.simulate.MeasurementErrorDesign(n_units=500, n_periods=10, missing=0.14)
    with quietly():
        fits = [
            jp.measurement_error("y ~ x + w", design(seed), mismeasured="x", starts=2)
            for seed in range(1000, 1080)
        ]
    pvalues = np.array([fit.tests["overidentification"].pvalue for fit in fits if fit.converged])
    assert (pvalues < 0.05).mean() < 0.12
    assert 0.4 < pvalues.mean() < 0.65
