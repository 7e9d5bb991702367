"""The default of `fit_moments`, against a loop that leaves out each observation in turn."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from tests.helpers import quietly

N = 120
Y = np.random.default_rng(0).gamma(6.0, 0.5, N)
START = np.array([3.0, 0.5])
DESIGN = {"cluster": np.arange(N) ** 2 % 101, "unit_weights": 1.0 + np.arange(N) % 3}


def gamma_moments(p, y):
    mean, scale = p
    second = mean * (mean + scale)
    return [y - mean, y**2 - second, y**3 - second * (mean + 2 * scale), (mean - scale) / y - 1]


def slopes(function, point):
    steps = 1e-30j * np.eye(len(point))
    return np.column_stack([function(point + step).imag / 1e-30 for step in steps])


def left_out(theta, counts, members):
    """The sum of each observation's estimate of theta's error, under the others' weight."""

    def totals(at):
        return members @ np.column_stack(gamma_moments(at, Y))

    rows, jacobian = totals(theta), slopes(lambda at: counts @ totals(at), theta)
    whole, total = rows.T * counts @ rows, 0.0
    for count, row in zip(counts, rows, strict=True):
        weighted = np.linalg.solve(whole - count * np.outer(row, row), jacobian).T
        total += count * np.linalg.solve(weighted @ jacobian, weighted @ row)
    return total


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.column_stack([function(point + s) - function(point - s) for s in moves]) / (2 * step)


@pytest.mark.parametrize("design", [{}, DESIGN], ids=["units", "weighted clusters"])
def test_the_estimate_and_its_errors_are_those_of_leaving_each_observation_out(design):
    fit = jp.fit_moments(gamma_moments, Y, START, starts=1, **design)
    labels = design.get("cluster", np.arange(N))
    members = (np.unique(labels)[:, None] == labels) * design.get("unit_weights", 1.0)
    theta, ones = fit.params.to_numpy(), np.ones(len(members))
    assert_allclose(left_out(theta, ones, members), 0, atol=1e-6)

    in_theta = differences(lambda at: left_out(at, ones, members), theta)
    in_counts = differences(lambda counts: left_out(theta, counts, members), ones)
    influences = np.linalg.solve(in_theta, in_counts)
    factor = len(ones) / (len(ones) - 1) if design else 1.0
    assert_allclose(fit.cov, factor * influences @ influences.T, rtol=1e-4)

    # The copies of an observation in a draw leave together.
    counts = 1.0 + np.arange(len(ones)) % 2
    drawn = np.asarray(fit.problem.estimate(counts @ (members > 0)))
    assert_allclose(left_out(drawn, counts, members), 0, atol=1e-6)


def products(p, y):
    return (jnp.outer(y, y) - p["permanent"] - p["noise"] * jnp.eye(10))[np.triu_indices(10)]


def test_55_autocovariances_are_covered_and_their_test_has_size_and_power():
    def fit(seed, ma=0.0):
        shocks = np.random.default_rng(seed).standard_t(5, (1000, 11)) * np.sqrt(3 / 5)
        rows = shocks[:, :1] + shocks[:, 1:] + ma * np.roll(shocks[:, 1:], 1, axis=1)
        return jp.fit_moments(products, rows, {"permanent": 0.5, "noise": 0.5}, starts=1)

    def rejections(fits):
        return np.mean([each.tests["overidentification"].pvalue < 0.05 for each in fits])

    fits = [fit(seed) for seed in range(40)]
    covered = np.mean([abs(each.params - 1) < 1.96 * each.std_errors for each in fits], axis=0)
    # Three simulation errors from 95% and 5%. The iterated weight covers the noise in 26%.
    assert covered.min() > 0.845
    assert rejections(fits) < 0.155
    assert rejections(fit(seed, ma=0.1) for seed in range(5)) >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cross-fitted", "two-step", "cue"])
def test_the_errors_follow_a_centre_that_weighted_clusters_move(method):
    """The model is wrong, so the centre is far from zero."""
    labels = DESIGN["cluster"]
    with quietly():
        whole = jp.fit_moments(
            gamma_moments, Y**1.2, START, method=method, center=True, starts=1, **DESIGN
        )
    members = np.unique(labels)[:, None] == labels
    # The step is large beside the tolerance of the solver.
    influences = differences(
        lambda counts: whole.problem.estimate(counts @ members), np.ones(len(members)), 1e-2
    )
    factor = len(members) / (len(members) - 1)
    assert_allclose(whole.cov, factor * influences @ influences.T, rtol=1e-3)


@pytest.mark.slow
def test_a_sample_too_large_for_numpy_gives_the_same_numbers():
    """Each unit's copies form one cluster, which counts as the unit did."""
    copies = 150
    options = {"center": True, "starts": 1}
    small = jp.fit_moments(gamma_moments, Y, START, cluster=np.arange(N), **options)
    labels = np.repeat(np.arange(N), copies)
    large = jp.fit_moments(gamma_moments, np.repeat(Y, copies), START, cluster=labels, **options)
    assert_allclose(large.params, small.params, rtol=1e-6)
    assert_allclose(large.cov, small.cov, rtol=1e-5)
