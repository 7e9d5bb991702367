"""The methods that build on the initial estimate, and need units that share their periods."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array

from jaxpanel.core.infer import Inference
from jaxpanel.core.objectives.summary_gmm import ConditionWeight
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    JaxpanelWarning,
    ModelError,
    Use,
)
from jaxpanel.fitting.first_stage import FirstStage
from jaxpanel.models.dynamic_panel import formulas
from jaxpanel.models.dynamic_panel.by_products import TimedFormula, TimedGmm
from jaxpanel.models.dynamic_panel.conditions import GmmConditions
from jaxpanel.models.dynamic_panel.parameters import Parameters
from jaxpanel.models.dynamic_panel.structure import Structure
from jaxpanel.results.record import Record
from jaxpanel.runtime.programs import program

# In standard errors.
FAR_APART = 4.0
# A problem, its starts, and where its parameters stand among the structure's.
Setup = tuple[Problem, np.ndarray, np.ndarray]


def check_defined(structure: Parameters, method: str) -> None:
    """Refuse a method that this model does not have."""
    if method == "sgmm" and structure.tied:
        reason = "stationarity ties the variances to the lag's coefficient, so none can be held"
    elif method == "root" and structure.stationary:
        reason = "the lag's coefficient enters the covariance, so its equation is not a quadratic"
    elif method == "lsdv" and not structure.fixed:
        reason = "it removes the unit effects, so it is a fixed-effects estimator"
    else:
        return
    raise ModelError(f'method="{method}" is not defined here: {reason}. Use "qml" or "scoring".')


@program()
def _first_step(gmm: ConditionWeight, moments: Moments) -> tuple[Array, Array]:
    return gmm.conditions.initial(moments), gmm.variance(None, moments)


def efficient_gmm(
    structure: Structure, stage: FirstStage, region: Region, sequential: bool, weight: str
) -> Setup:
    """GMM from the consistent start. Its equations hold at every turning point of the likelihood,
    so their lowest minimum need not be the right one."""
    conditions = GmmConditions(structure, sequential)
    gmm = ConditionWeight(stage.summary, conditions, normal=True)
    start, variance = jax.device_get(_first_step(gmm, stage.moments))
    kept = tuple(np.flatnonzero(independent_columns(variance)).tolist())
    gmm = replace(gmm, conditions=replace(conditions, kept=kept), normal=weight == "normal")
    moments, regular = summarise(gmm, stage.sample, stage.moments)
    if not regular:
        raise ModelError(f'The variance of the {len(kept)} moments is singular. Use method="qml".')
    own = Region(*(part[conditions.positions] for part in region))
    criterion = TimedGmm(gmm.conditions, optimal=not gmm.normal, structure=structure)
    return Problem(gmm, criterion, stage.sample, moments, own), start[None], conditions.positions


def explicit(
    structure: Structure, stage: FirstStage, method: str, alerts: list[JaxpanelWarning]
) -> Setup:
    """An estimator with a formula. Its caveats join the `alerts`."""
    formula = formulas.Formula(structure, method)
    theta, regular = jax.device_get(formulas.evaluate(formula, stage.moments))
    if not regular:
        alerts.append(
            ConvergenceWarning(
                f'{formulas.CAVEATS[method]} Prefer method="qml".', use=Use.IF_STABLE
            )
        )
    if method == "lsdv":
        text = (
            "A bias of order 1/T² remains in corrected LSDV, and its intervals do not allow for it."
        )
        alerts.append(DataWarning(text, use=Use.IF_LONG))
    problem = stage.problem(TimedFormula(formula, structure), Region.unbounded(len(theta)))
    return problem, theta[None], np.arange(len(theta))


def disagreement(
    fit: Record, lag: str, method: str, likelihood: tuple[np.ndarray, Inference] | None
) -> list[JaxpanelWarning]:
    """Warn if a method that builds on the initial estimate ends far from the quasi-likelihood.

    Where the model holds and that estimate is good, they all agree with it to first order, except
    that minimum distance is less precise.
    """
    if likelihood is None:
        return []
    gamma, error = likelihood[0][0], np.sqrt(likelihood[1].covariance[0, 0])
    scale = np.fmax(error, fit.std_errors[lag]) if method == "md" else error
    if not abs(fit.params[lag] - gamma) > FAR_APART * scale:
        return []
    text = (
        f'method="{method}" gives {lag} = {fit.params[lag]:.3g}, but "qml" gives {gamma:.3g} '
        f"({error:.2g}) with equal variances. Either the initial estimate that this method builds "
        'on is poor, or the model does not hold. Take method="qml", and read its test of fit.'
    )
    return [IdentificationWarning(text, use=Use.NOTHING)]
