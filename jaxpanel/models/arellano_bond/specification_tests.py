"""Sargan's, Hansen's and difference-in-Hansen tests as in xtabond2, and criteria built on them."""

import jax
import numpy as np
import pandas as pd

from jaxpanel.core.objectives.linear_gmm import LinearGmm
from jaxpanel.core.problem import Problem
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.fitting.references import moment_reference
from jaxpanel.models.arellano_bond.searched import linearised
from jaxpanel.models.linear.instruments import Moment
from jaxpanel.models.linear.solving import efficient_minimum, is_singular, quadratic_minimum
from jaxpanel.results.hypothesis import TestResult, chi_square
from jaxpanel.results.solved import Solved

# Andrews and Lu's factor on log log N. Any above two is consistent.
HANNAN_QUINN = 2.1


class Hansen:
    """J for any of a fit's moments, under the variance of all. Nonlinear ones are linearised."""

    def __init__(self, solved: Solved) -> None:
        problem = solved.problem
        self.size, self.reference = solved.n_units, moment_reference(problem.sample)
        if isinstance(problem.criterion, LinearGmm):
            parts = problem.summaries.products.cross, problem.summaries.variance
            self.singular = is_singular(problem)
        else:
            parts = linearised(problem.criterion, solved.found.best.theta, problem.summaries)
            self.singular = not independent_columns(np.asarray(parts[1])).all()
        self.cross, self.variance = jax.device_get(parts)
        self.stat, self.rank = self.of(np.ones(len(self.cross), bool))
        if problem.criterion.efficient and not problem.criterion.quadratic:
            self.stat = self.size * float(solved.found.best.value)
        self.df = len(self.cross) - self.rank

    def of(self, subset: np.ndarray) -> tuple[float, int]:
        """J, and the rank of the Jacobian."""
        value, rank = efficient_minimum(self.cross[subset], self.variance[np.ix_(subset, subset)])
        return self.size * value, rank

    def difference(self, name: str, subset: np.ndarray) -> TestResult:
        """The test of some moments, given the others."""
        null = f"The instruments of the group {name!r} are valid, if the others are"
        df = int(subset.sum())
        rest, rank = self.of(~subset) if df <= self.df else (np.nan, 0)
        if rank < self.rank:
            return TestResult(null, df=df, reason="the other instruments do not identify the model")
        if self.singular:
            return TestResult(null, df=df, reason="the moments' variance is singular")
        return self.reference.uncentred_test(null, self.stat - rest, df, rest, self.df - df)


def _groups(moments: list[Moment], periods: int) -> dict[str, np.ndarray]:
    groups = np.array([moment.group for moment in moments])
    subsets = {name: groups == name for name in dict.fromkeys(groups.tolist()) if name}
    in_levels = np.array([any(row >= periods for row, _ in each.entries) for each in moments])
    in_levels &= ~np.isin(groups, ["", "iv"])
    return ({"levels": in_levels} if in_levels.any() else {}) | subsets


def hansen_tests(solved: Solved, moments: list[Moment], periods: int) -> dict[str, TestResult]:
    """Hansen's test, which takes the second step also for a one-step fit, and its differences."""
    hansen = Hansen(solved)
    whole = hansen.reference.uncentred_test("All instruments are valid", hansen.stat, hansen.df)
    return {"overidentification": whole} | {
        f"difference_in_hansen.{name}": hansen.difference(name, subset)
        for name, subset in _groups(moments, periods).items()
    }


def sargan_test(problem: Problem, df: int, obstacle: str | None) -> TestResult:
    """The first step's criterion. An `obstacle` says why its weight is not the right one."""
    null = "All instruments are valid, and the errors are independent with one variance"
    if obstacle and df:
        return TestResult(null, df=df, reason=obstacle)
    cross, weight = jax.device_get(
        (problem.summaries.products.cross, problem.summaries.first_weight)
    )
    return chi_square(null, problem.sample.n_units * quadratic_minimum(cross, weight)[0], df)


def selection_criteria(solved: Solved) -> pd.DataFrame:
    """Andrews and Lu's (2001) criteria for choosing moments and lags. Lower is better."""
    hansen, size = Hansen(solved), float(solved.problem.sample.groups)
    penalties = {"aic": 2.0, "bic": np.log(size), "hqic": HANNAN_QUINN * np.log(np.log(size))}
    values = {name: hansen.stat - hansen.df * penalty for name, penalty in penalties.items()}
    return pd.DataFrame({"value": values}).rename_axis("criterion")
