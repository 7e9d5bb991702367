import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from jaxpanel.core.solvers.fixed_point import Move, fixed_point
from jaxpanel.core.summaries.incomplete import IncompleteMoments, Rows, huber_constants
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.core.summaries.sample import make_sample
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.runtime.lapack import has_batched_lapack


def data():
    """Heavy tails, and values that are missing more often when the first one is high."""
    rng = np.random.default_rng(0)
    rows = rng.standard_t(4, (200, 3)) @ np.array([[1, 0.8, 0.5], [0, 1, 0.7], [0, 0, 1]]) + 5
    rows[:, 1:][rng.random((200, 2)) < np.where(rows[:, :1] > 5, 0.5, 0.1)] = np.nan
    return rows


def estimate(rows, downweight, weights=None):
    pattern = np.unique(np.isnan(rows), axis=0, return_inverse=True)[1].ravel()
    huber = huber_constants(rows, downweight) if downweight else None
    summary, sample = IncompleteMoments(4, downweight > 0), make_sample(Rows(rows, pattern, huber))
    if weights is not None:
        sample = sample._replace(weights=weights)
    moments, converged = summarise(summary, sample, Moments(np.full(3, 5.0), np.eye(3)))
    assert converged
    return summary, sample, moments


def textbook(rows, downweight):
    """Fill in each unit's conditional mean, and add its conditional variance."""
    mean, covariance = np.zeros(3), np.eye(3)
    for _ in range(150):
        filled, weights, square, extra = rows.copy(), [], [], np.zeros((3, 3))
        for row in filled:
            seen = ~np.isnan(row)
            gap, inverse = (row - mean)[seen], np.linalg.inv(covariance[np.ix_(seen, seen)])
            row[:] = mean + covariance[:, seen] @ inverse @ gap
            extra += covariance - covariance[:, seen] @ inverse @ covariance[seen]
            weights.append(min(1, np.sqrt(LIMITS[downweight][len(gap)] / (gap @ inverse @ gap))))
            square.append(weights[-1] ** 2 / KAPPAS[downweight][len(gap)])
        mean = np.average(filled, axis=0, weights=weights)
        covariance = ((filled - mean).T * square @ (filled - mean) + extra) / len(rows)
    return mean, covariance


LIMITS = {0.0: dict.fromkeys((1, 2, 3), np.inf), 0.2: {k: chi2.isf(0.2, k) for k in (1, 2, 3)}}
KAPPAS = {
    0.0: dict.fromkeys((1, 2, 3), 1.0),
    0.2: {k: chi2(k).expect(lambda q, top=top: min(q, top)) / k for k, top in LIMITS[0.2].items()},
}


@pytest.mark.parametrize("downweight", [0.0, 0.2])
def test_the_fixed_point_is_the_textbook_algorithms(downweight):
    moments, expected = estimate(data(), downweight)[2], textbook(data(), downweight)
    assert_allclose(moments.mean, expected[0], rtol=1e-7)
    assert_allclose(moments.covariance, expected[1], rtol=1e-7)


@pytest.mark.parametrize("downweight", [0.0, 0.2])
def test_the_influence_is_the_derivative_in_a_units_weight(downweight):
    summary, sample, moments = estimate(data(), downweight)
    influence = jax.jit(
        lambda: summary.influence(np.eye(12).reshape(12, 4, 3), sample, moments)(0)
    )()
    for unit in range(10):
        nudge = 1e-3 * (np.arange(256) == unit)
        up, down = (estimate(data(), downweight, sample.weights + s * nudge)[2] for s in (1, -1))
        change = summary.coordinates(up) - summary.coordinates(down)
        assert_allclose(influence[unit], 200 * change.ravel() / 2e-3, rtol=1e-4, atol=1e-5)


def test_no_batched_lapack_call_can_deadlock_parallel_draws():
    assert has_batched_lapack(
        jax.jit(jax.numpy.linalg.cholesky).lower(np.ones((4, 3, 3))).as_text()
    )
    summary, sample, moments = estimate(data(), 0.2)
    assert not has_batched_lapack(summarise.lower(summary, sample, moments).as_text())


def test_acceleration_solves_in_tens_of_steps_what_takes_thousands():
    rates = np.array([0.999, 0.99, 0.9, 0.5])

    def update(x):
        ascent = rates * x + 1 - x
        return Move(x + ascent, jax.numpy.abs(ascent).max(), ascent)

    solution, converged = fixed_point(update, jax.numpy.zeros(4), 40)
    assert converged
    assert_allclose(solution, 1 / (1 - rates))
    assert not fixed_point(update, jax.numpy.zeros(4), 2)[1]
