"""The global search of the quasi-likelihood, and the robust tests that come from its fits."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpanel.core.infer import Inference, infer
from jaxpanel.core.inference.profile import Held, solve_held
from jaxpanel.core.linalg import jacobian_and_value
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import Leaf
from jaxpanel.core.solvers.levenberg import TOLERANCE
from jaxpanel.fitting.convergence import failure_to_converge
from jaxpanel.fitting.fit_tests import MODEL_HOLDS, robust_fit_test
from jaxpanel.fitting.references import sandwich_reference
from jaxpanel.fitting.searching import Settings, search
from jaxpanel.models.dynamic_panel.by_calendar import ByCalendar
from jaxpanel.models.dynamic_panel.by_unit import ByUnit
from jaxpanel.models.dynamic_panel.variants import Variant
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.hypothesis import TestResult, chi_square
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.programs import program

STARTS, GRID_STEPS = 6, 6
NOT_CONVERGED = "its quasi-likelihood fit did not converge"


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """Quasi-likelihood fits of the same data, each made once."""

    data: ByCalendar | ByUnit
    settings: Settings
    fits: dict[Variant, tuple[np.ndarray, Inference] | None] = field(default_factory=dict)

    def problem(self, structure: Any, admissible: bool = True, serial: bool = False) -> Problem:
        """That of one variant."""
        return self.data.problem(structure, structure.region(admissible), serial)

    @np.errstate(all="ignore")
    def starts(self, structure: Any, problem: Problem) -> np.ndarray:
        """A first estimate, and then a grid in γ that reaches the mode near one too.

        The other parameters are first fitted at each γ of the grid, so that a run stays in that
        γ's basin.
        """
        count = self.settings.first_round(STARTS)
        grid = np.linspace(-0.5, 0.95 if structure.stationary else 1.5, count - 1)
        points = self.data.starts(structure, grid)
        if len(grid):
            runs = [Held(point, 0, TOLERANCE, GRID_STEPS) for point in points[1:]]
            points[1:] = [theta for theta, _ in solve_held(problem, runs)]
        return points

    def __call__(self, structure: Variant) -> tuple[np.ndarray, Inference] | None:
        """The admissible estimate and its robust inference; None if the fit does not converge."""
        if structure not in self.fits:
            problem = self.problem(structure)
            settings = replace(self.settings, cov_type="robust")
            found = search(problem, self.starts(structure, problem), settings)
            inference = infer(problem, found.best.theta, "robust")
            failed = failure_to_converge(found, inference, problem)
            self.fits[structure] = None if failed else (found.best.theta, inference)
        return self.fits[structure]


def _restrictions(structure: Variant, theta: Leaf) -> Leaf:
    """What stationarity sets to zero when the initial value is free."""
    gamma, shapes = theta[0], structure.shapes(theta)
    if structure.fixed:
        restrictions = []
        variance = (1 + gamma) * shapes[:, 0] - 2
    else:
        initial, slope, rest = shapes.T
        covariance = slope * initial
        restrictions = [(1 - gamma) * covariance - rest - slope * covariance]
        variance = (1 + gamma) * ((1 - gamma) * initial - covariance) - 1
    if not structure.varying:
        restrictions.append(structure.mean_restrictions(theta))
        # If the variance differs by period, the sample does not tell what it was before.
        if structure.noises == 1:
            restrictions.append(variance)
    return namespace(theta).concatenate(restrictions)


@program()
def _linearised(structure: Variant, theta: Array) -> tuple[Array, Array]:
    return jacobian_and_value(partial(_restrictions, structure), theta)


def _estimates(values: np.ndarray, inference: Inference, problem: Problem) -> Estimates:
    """The parameters, and as many by-products as `values` has."""
    count, reference = len(values), sandwich_reference(problem.sample)
    covariance, flat = inference.covariance[:count, :count], inference.flat[:count]
    return Estimates(
        ("its restrictions",) * count, values, covariance, flat, np.zeros(count, bool), reference
    )


def _fit_test(likelihoods: Likelihoods) -> TestResult:
    if (fit := likelihoods(likelihoods.data.structure)) is None:
        return TestResult(MODEL_HOLDS, reason=NOT_CONVERGED)
    inference = fit[1]
    return robust_fit_test(inference.misfit()) if inference.df else chi_square(MODEL_HOLDS, 0.0, 0)


def _serial_test(likelihoods: Likelihoods, theta: np.ndarray | None) -> TestResult:
    """A unit's T residuals, less their mean, have products with their lags that add to -(T - 1)σ²/T
    on average, and squares that add to (T - 1)σ². So one moment is zero, whatever the distribution.
    With a variance for each period, its mean follows from those.

    Its variance allows for the estimate `theta`, which is the quasi-likelihood's.
    """
    null, data = "The errors are not correlated with their first lag", likelihoods.data
    if data.longest < 3:
        return TestResult(null, reason="it takes 4 periods")
    if data.longest == 3 and data.structure.noises > 1:
        # Three variances fit any covariance of two changes.
        return TestResult(null, reason="it takes 5 periods, or equal_variances=True")
    if theta is None:
        if (fit := likelihoods(data.structure)) is None:
            return TestResult(null, reason=NOT_CONVERGED)
        theta = fit[0]
    problem = likelihoods.problem(data.structure, serial=True)
    inference = infer(problem, theta, "robust")
    # The variance lets a parameter leave its bound, so the moment takes that Newton step too.
    moment = inference.released_response[-1] @ inference.equations.values
    every = _estimates(np.append(theta, moment), inference, problem)
    test = every.all_zero(null, [len(theta)])
    if test.reason:
        return replace(test, df=None)
    reference = every.reference.name if every.reference.clustered else None
    return replace(test, stat=float(np.sign(moment) * test.stat**0.5), df=None, reference=reference)


def _random_effects_test(likelihoods: Likelihoods) -> TestResult:
    null = "The unit effect is uncorrelated with the regressors' means over time"
    if not likelihoods.data.structure.varying:
        return TestResult(null, reason="there is no time-varying regressor")
    if not (wider := likelihoods.data.mundlak()).mundlak:
        return TestResult(null, reason="the regressors' means over time are collinear with them")
    if (fit := likelihoods(wider)) is None:
        return TestResult(null, reason=NOT_CONVERGED)
    means = range(wider.slopes - len(wider.mundlak), wider.slopes)
    return _estimates(*fit, likelihoods.problem(wider)).all_zero(null, means)


def _stationarity_test(likelihoods: Likelihoods) -> TestResult:
    null, structure = "The process began in the infinite past", likelihoods.data.structure
    if structure.fixed and structure.varying:
        reason = "with fixed effects and time-varying regressors it restricts nothing"
        return TestResult(null, reason=reason)
    free = likelihoods.data.free()
    if not _restrictions(free, np.zeros(free.count)).size:
        return TestResult(null, reason="it restricts nothing here, unless equal_variances=True")
    if (fit := likelihoods(free)) is None:
        return TestResult(null, reason=NOT_CONVERGED)
    jacobian, values = jax.device_get(_linearised(free, fit[0]))
    every = _estimates(*fit, likelihoods.problem(free))
    restrictions = every.transformed(every.names[: len(values)], values, jacobian)
    return restrictions.all_zero(null, range(len(values)))


def specification_tests(
    likelihoods: Likelihoods, with_fit: bool, theta: np.ndarray | None
) -> dict[str, TestResult]:
    """The tests of single assumptions, and `with_fit` that of the whole model.

    `theta` is the quasi-likelihood's estimate, if that is at hand.
    """
    return ({"overidentification": _fit_test(likelihoods)} if with_fit else {}) | {
        "random_effects": _random_effects_test(likelihoods),
        "stationarity": _stationarity_test(likelihoods),
        "serial_correlation": _serial_test(likelihoods, theta),
    }
