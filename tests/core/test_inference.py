"""The ways in which inference sums over units, against each other."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.core.inference import derivatives
from tests.helpers import compilations

RNG = np.random.default_rng(0)
ROWS = RNG.standard_t(8, (1101, 1)) + RNG.normal(size=(1101, 3)) * [1.0, 1.2, 1.4]
GAPS = np.where(RNG.random(ROWS.shape) < 0.05, np.nan, ROWS)
REGIONS = np.arange(len(ROWS)) % 60


def structure(p):
    return p["loading"] ** 2 + jnp.diag(p["noise"])


def covariance_fit(rows, **options):
    start = {"loading": 1.0, "noise": np.ones(3)}
    return jp.fit_covariance(structure, rows, start, starts=1, cluster=REGIONS, **options)


def common_mean():
    return jp.fit_moments(lambda mean, y: y - mean, ROWS, 0.0, method="one-step", starts=1)


@pytest.mark.parametrize(
    "fit",
    [lambda: covariance_fit(ROWS), lambda: covariance_fit(GAPS, missing="fiml"), common_mean],
    ids=["complete", "fiml", "moments"],
)
def test_the_sums_of_a_large_sample_equal_those_of_a_small_one(fit, monkeypatch):
    def results():
        found = fit()
        return found.cov, found.influence(), found.tests["overidentification"].pvalue

    small = results()
    monkeypatch.setattr(derivatives, "TABLE_SIZE", 0)
    monkeypatch.setattr(derivatives, "LARGE_BYTES", 0)
    for large, expected in zip(results(), small, strict=True):
        assert_allclose(large, expected, rtol=1e-8, atol=1e-14)


def test_a_new_structure_compiles_no_sum_and_no_test():
    covariance_fit(ROWS).summary()
    with compilations() as compiled:
        fit = jp.fit_covariance(
            lambda p: jnp.exp(p[0]) + p[1] * np.eye(3), ROWS, [0.0, 1.0], starts=1, cluster=REGIONS
        )
        fit.summary()
    assert len(compiled) <= 2
