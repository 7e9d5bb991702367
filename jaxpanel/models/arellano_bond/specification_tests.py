"""Sargan, Hansen, difference-in-Hansen and serial correlation tests, as xtabond2 defines them."""

import jax
import numpy as np

from jaxpanel.core.objectives.linear_gmm import LinearGmm
from jaxpanel.models.arellano_bond.moments import AR_ORDERS, serial_sums
from jaxpanel.models.steps.linear.instruments import Moment
from jaxpanel.models.steps.linear.solving import hansen, hansen_test, is_singular, quadratic_minimum
from jaxpanel.models.steps.references import moment_reference
from jaxpanel.results.hypothesis import TestResult, chi_square, standard_normal
from jaxpanel.results.solved import Solved


def _serial_tests(solved: Solved, gmm: LinearGmm, periods: int) -> dict[str, TestResult]:
    problem, size, covariance = solved.problem, solved.n_units, solved.inference.covariance
    if problem.sample.clusters is not None:
        covariance = covariance * (1 - 1 / problem.sample.groups)
    means, slopes, second = jax.device_get(
        serial_sums(gmm, periods, solved.found.best.theta, problem.summaries)
    )
    tests = {}
    for at, order in enumerate(AR_ORDERS):
        null = f"The differenced errors have no autocorrelation of order {order}"
        variance = (second[at, at] - 2 * slopes[at] @ second[at, len(AR_ORDERS) :]) / size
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


def _subset_tests(solved: Solved, moments: list[Moment], periods: int) -> dict[str, TestResult]:
    groups = np.array([moment.group for moment in moments])
    subsets = {name: groups == name for name in dict.fromkeys(groups.tolist()) if name}
    in_levels = np.array([moment.entries[0][0] >= periods for moment in moments]) & ~np.isin(
        groups, ["", "iv"]
    )
    subsets = ({"levels": in_levels} if in_levels.any() else {}) | subsets
    (whole, rank), tests = hansen(solved.problem), {}
    for name, subset in subsets.items():
        null, df = (
            f"The instruments of the group {name!r} are valid, if the others are",
            int(subset.sum()),
        )
        rest, left = hansen(solved.problem, ~subset) if (~subset).sum() >= rank else (np.nan, 0)
        if left < rank:
            test = TestResult(null, df=df, reason="the other instruments do not identify the model")
        elif is_singular(solved.problem):
            test = TestResult(null, df=df, reason="the moments' variance is singular")
        else:
            reference, used = moment_reference(solved.problem.sample), len(moments) - df - rank
            test = reference.uncentred_test(null, whole - rest, df, rest, used)
        tests[f"difference_in_hansen.{name}"] = test
    return tests


def specification_tests(
    gmm: LinearGmm, moments: list[Moment], periods: int, solved: Solved
) -> dict[str, TestResult]:
    """All tests, by name."""
    summaries, robust = solved.problem.summaries, hansen_test(solved.problem)
    white = np.asarray(summaries.first_weight) @ np.asarray(summaries.products.cross)
    null = "All instruments are valid, and the errors are independent with one variance"
    tests = {
        "overidentification": robust,
        "sargan": chi_square(null, solved.n_units * quadratic_minimum(white)[0], robust.df or 0),
    }
    return tests | _serial_tests(solved, gmm, periods) | _subset_tests(solved, moments, periods)
