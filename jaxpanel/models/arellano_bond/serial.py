"""Arellano and Bond's tests for autocorrelation of the differenced errors."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpanel.core.objectives.linear_gmm import LinearGmm, projector
from jaxpanel.core.summaries.instruments import Equations, errors
from jaxpanel.core.summaries.sums import Scores, second_moment, weighted_mean
from jaxpanel.models.arellano_bond.moments import first_differences
from jaxpanel.models.arellano_bond.searched import linearised
from jaxpanel.results.hypothesis import TestResult, standard_normal
from jaxpanel.results.solved import Solved
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree


def _on_estimate(gmm: Any, theta: Array, summaries: PyTree) -> Scores:
    """The units' influences on the estimate, with its weight and Jacobian as given."""
    if isinstance(gmm, LinearGmm):
        weight, cross = gmm.weight(summaries), summaries.products.cross
        moments = gmm.scores(theta, summaries)
    else:
        weight, cross = gmm.weight_at(theta, summaries), linearised(gmm, theta, summaries)[0]
        moments = gmm.conditions.influences(theta, summaries)
    mapping = projector(weight, cross)[0]
    return lambda index: moments(index) @ mapping.T


@program(static=3, portable=True)
def _serial_sums(
    gmm: Any, periods: int, orders: int, theta: Array, summaries: PyTree
) -> tuple[Array, Array, Array]:
    """For each order, with d a unit's sum of products of differenced residuals that far apart:

    the mean of d; the mean of the regressors times the lagged residuals; and the second moment of
    d beside each unit's influence on the estimate.
    """
    xp = namespace(theta)
    sample, on_estimate = summaries.sample, _on_estimate(gmm, theta, summaries)
    lags = range(1, orders + 1)

    def sums(units: Equations, weights: Array) -> Array:
        changes = first_differences(units, periods)
        weighted = errors(theta, changes) * weights[:, None]
        return xp.stack([xp.tensordot(weighted[:, :-lag], changes[:, lag:], 2) for lag in lags])

    def scores(index: Array) -> Array:
        residuals = errors(theta, first_differences(sample.chunk(index), periods))
        products = [(residuals[:, lag:] * residuals[:, :-lag]).sum(axis=1) for lag in lags]
        return xp.column_stack([*products, on_estimate(index)])

    means = weighted_mean(sums, sample)
    return errors(theta, means), means[:, 1:], second_moment(scores, sample)


def serial_tests(solved: Solved, periods: int, orders: int) -> dict[str, TestResult]:
    """The tests of so many `orders`, from the variance without small-sample factors."""
    problem, size = solved.problem, solved.n_units
    covariance = solved.inference.covariance / solved.inflation
    if problem.sample.clusters is not None:
        covariance = covariance * (1 - 1 / problem.sample.groups)
    theta = solved.found.best.theta
    sums = _serial_sums(problem.criterion, periods, orders, theta, problem.summaries)
    means, slopes, second = jax.device_get(sums)
    tests = {}
    for at, order in enumerate(range(1, orders + 1)):
        null = f"The differenced errors have no autocorrelation of order {order}"
        variance = (second[at, at] - 2 * slopes[at] @ second[at, orders:]) / size
        variance += slopes[at] @ covariance @ slopes[at]
        if second[at, at] == 0:
            test = TestResult(
                null, reason=f"no unit has differenced residuals {order} periods apart"
            )
        elif not variance > 0:
            test = TestResult(null, reason="its estimated variance is not positive")
        else:
            test = standard_normal(null, means[at] / np.sqrt(variance))
        tests[f"ar{order}"] = test
    return tests
