"""Robust tests of the model. Each comes from a quasi-likelihood fit, whatever the method."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.inference.sandwich import Inference, infer
from jaxpanel.models.dynamic_panel.likelihood import QuasiLikelihood, starting_points
from jaxpanel.models.dynamic_panel.structure import Structure
from jaxpanel.models.steps.convergence import failure_to_converge
from jaxpanel.models.steps.first_stage import FirstStage
from jaxpanel.models.steps.fit_tests import MODEL_HOLDS, robust_fit_test
from jaxpanel.models.steps.references import sandwich_reference
from jaxpanel.models.steps.searching import Settings, search
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.hypothesis import TestResult, chi_square
from jaxpanel.runtime.programs import program

NOT_CONVERGED = "its quasi-likelihood fit did not converge"


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """Quasi-likelihood fits of the same data, each made once."""

    stage: FirstStage
    settings: Settings
    _fits: dict[Structure, tuple[np.ndarray, Inference] | None] = field(default_factory=dict)

    def __call__(self, structure: Structure) -> tuple[np.ndarray, Inference] | None:
        """The estimate and its robust inference, or None if the fit does not converge."""
        if structure not in self._fits:
            problem = self.stage.problem(QuasiLikelihood(structure), structure.region(True))
            settings = replace(self.settings, cov_type="robust")
            found = search(
                problem, starting_points(structure, problem, settings.first_round(6)), settings
            )
            inference = infer(problem, found.best.theta, "robust")
            failed = failure_to_converge(found, inference, problem)
            self._fits[structure] = None if failed else (found.best.theta, inference)
        return self._fits[structure]


def _restrictions(structure: Structure, theta: Array) -> Array:
    """What stationarity sets to zero when the initial value is free; or Mundlak's slopes."""
    if structure.mundlak:
        return theta[structure.slopes - len(structure.varying) : structure.slopes]
    gamma, projection = theta[0], theta[structure.slopes : structure.coefficients]
    if structure.fixed:
        return jnp.append(projection, (1 + gamma) * theta[-1] - 2)
    initial, slope, rest = theta[-3:]
    covariance = slope * initial
    effect = (1 - gamma) * covariance - rest - slope * covariance
    if structure.varying:
        return effect[None]
    levels = theta[1 : structure.slopes] @ structure.levels[2:, 0][:, structure.exogenous]
    variance = (1 + gamma) * ((1 - gamma) * initial - covariance) - 1
    return jnp.append((1 - gamma) * projection - levels, jnp.array([effect, variance]))


@program()
def _linearised(structure: Structure, theta: Array) -> tuple[Array, Array]:
    return _restrictions(structure, theta), jax.jacfwd(_restrictions, 1)(structure, theta)


def _wald(null: str, structure: Structure, likelihoods: Likelihoods) -> TestResult:
    if (fit := likelihoods(structure)) is None:
        return TestResult(null, reason=NOT_CONVERGED)
    theta, inference = fit
    values, jacobian = jax.device_get(_linearised(structure, theta))
    every = Estimates(
        ("",) * len(theta),
        theta,
        inference.covariance,
        inference.rank.null,
        np.zeros(len(theta), bool),
        sandwich_reference(likelihoods.stage.sample),
    )
    return every.transformed(("its restrictions",) * len(values), values, jacobian).all_zero(
        null, range(len(values))
    )


def _fit_test(structure: Structure, likelihoods: Likelihoods) -> TestResult:
    if (fit := likelihoods(structure)) is None:
        return TestResult(MODEL_HOLDS, reason=NOT_CONVERGED)
    inference = fit[1]
    return robust_fit_test(inference.misfit()) if inference.df else chi_square(MODEL_HOLDS, 0.0, 0)


def specification_tests(
    structure: Structure, likelihoods: Likelihoods, with_fit: bool
) -> dict[str, TestResult]:
    """The tests of random effects and of stationarity, and `with_fit` that of the whole model."""
    tests, free = {}, replace(structure, stationary=False)
    if with_fit:
        tests["overidentification"] = _fit_test(structure, likelihoods)
    null = "The unit effect is uncorrelated with the regressors' means over time"
    tests["random_effects"] = TestResult(null, reason="there is no time-varying regressor")
    if structure.varying:
        # A fixed effect has a mean of its own, so the random one must have one too.
        constant = (0,) * (
            structure.fixed and not structure.time_effects and 0 not in structure.invariant
        )
        wider = replace(free, fixed=False, mundlak=True, invariant=structure.invariant + constant)
        tests["random_effects"] = _wald(null, wider, likelihoods)

    null = "The process began in the infinite past"
    if structure.fixed and structure.varying:
        reason = "with fixed effects and time-varying regressors it restricts nothing"
        return tests | {"stationarity": TestResult(null, reason=reason)}
    return tests | {"stationarity": _wald(null, free, likelihoods)}
