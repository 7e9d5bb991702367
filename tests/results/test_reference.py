"""Tests and intervals with few clusters, against the exact theory of normal samples."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpanel as jp
from tests.helpers import assert_round_trip, quietly

CLUSTERS, SIZE = 48, 20
CLUSTER = np.arange(480) % CLUSTERS
ALL_ZERO = ", ".join(f"theta[{at}] = 0" for at in range(SIZE))


def rows(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(480, SIZE)) + rng.normal(size=(CLUSTERS, SIZE))[CLUSTER]


def cluster_means(values):
    return pd.DataFrame(values).groupby(CLUSTER).mean().to_numpy()


def means(values, cluster=CLUSTER):
    return jp.fit_moments(
        lambda p, y: y - p, values, np.zeros(SIZE), method="one-step", starts=1, cluster=cluster
    )


def hotelling(sample):
    count, size = sample.shape
    mean = sample.mean(axis=0)
    square = count * mean @ np.linalg.solve(np.cov(sample.T), mean)
    return stats.f.sf(square * (count - size) / (size * (count - 1)), size, count - size)


def test_a_mean_has_students_test_and_interval_on_the_cluster_means():
    fit, expected = means(rows(0)), stats.ttest_1samp(cluster_means(rows(0)), 0.0)
    assert_allclose(fit.pvalues, expected.pvalue)
    assert_allclose(fit.conf_int(0.9).T, expected.confidence_interval(0.9))
    assert fit.wald("theta[3] = 0").pvalue == pytest.approx(expected.pvalue[3])
    assert_allclose(fit.derive(lambda p: 2 * p).pvalues, expected.pvalue)
    assert "t(47)" in str(fit.summary())


def test_a_joint_test_is_hotellings(tmp_path):
    fit = means(rows(0))
    test = fit.wald(ALL_ZERO)
    assert (test.pvalue, test.df) == (pytest.approx(hotelling(cluster_means(rows(0)))), SIZE)
    assert str(test).endswith("from F(20, 28)")
    assert assert_round_trip(fit, tmp_path).wald(ALL_ZERO) == test


def test_few_units_count_as_few_clusters():
    sample = cluster_means(rows(1))
    assert means(sample, None).wald(ALL_ZERO).pvalue == pytest.approx(hotelling(sample))


def test_twenty_true_restrictions_are_rejected_at_the_level():
    tests = [means(rows(seed)).wald(ALL_ZERO) for seed in range(150)]
    assert np.mean([test.pvalue < 0.05 for test in tests]) < 0.1
    assert np.mean([test.stat > stats.chi2.isf(0.05, SIZE) for test in tests]) > 0.4


@pytest.mark.parametrize("center", [False, True])
def test_hansens_test_is_hotellings_on_the_surplus_conditions(center):
    values = rows(2)[:, :6]
    with quietly():
        fit = jp.fit_moments(
            lambda p, y: y - p * np.eye(6)[0], values, 0.0, center=center, starts=1, cluster=CLUSTER
        )
    expected = hotelling(cluster_means(values)[:, 1:])
    assert fit.tests["overidentification"].pvalue == pytest.approx(expected, rel=1e-6)


def test_the_bootstrap_allows_for_few_clusters_too():
    fit = means(rows(0))
    resampled = fit.bootstrap(999, progress=False)
    widths = [np.diff(each.conf_int()).mean() for each in (fit, resampled)]
    # Plain percentiles would be 3.6% narrower.
    assert widths[1] == pytest.approx(widths[0], rel=0.015)
    assert resampled.wald(ALL_ZERO).pvalue == pytest.approx(fit.wald(ALL_ZERO).pvalue, abs=0.1)


def test_clusters_of_very_unequal_size_are_warned_of():
    with pytest.warns(jp.DataWarning, match="48 clusters differ so much in size"):
        means(rows(0), np.where(np.arange(480) < 200, CLUSTER, 0))


def test_many_instruments_for_the_clusters_widen_the_intervals_and_are_warned_of():
    frame = jp.simulate.AutoregressiveDesign(n_units=600, n_periods=8)(seed=0).frame
    panel = jp.Panel(frame.assign(state=frame.unit % 30), "unit", "period")
    with pytest.warns(jp.DataWarning) as caught:
        fit = jp.arellano_bond(
            "y ~ L(y) + x", panel, gmm={"y": (2, None)}, iv=["x"], cluster="state"
        )
    assert any("too small by a factor of about 1.3" in str(each.message) for each in caught)
    assert (np.diff(fit.conf_int())[:, 0] > 2 * 2.9 * fit.std_errors).all()
