"""The public estimator."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxpanel.core.inference.sandwich import Inference
from jaxpanel.core.objectives.closed_form import ClosedForm
from jaxpanel.core.objectives.summary_gmm import ConditionWeight, SummaryGmm
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.data.panel import Panel
from jaxpanel.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    JaxpanelWarning,
    ModelError,
    listing,
)
from jaxpanel.models.dynamic_panel import formulas
from jaxpanel.models.dynamic_panel.conditions import GmmConditions
from jaxpanel.models.dynamic_panel.data import load
from jaxpanel.models.dynamic_panel.likelihood import QuasiLikelihood, starting_points
from jaxpanel.models.dynamic_panel.specification_tests import Likelihoods, specification_tests
from jaxpanel.models.dynamic_panel.structure import Structure
from jaxpanel.models.steps.diagnostics import negative_variances
from jaxpanel.models.steps.estimation import Description, conclude
from jaxpanel.models.steps.first_stage import FirstStage, first_stage
from jaxpanel.models.steps.running import public_estimator
from jaxpanel.models.steps.searching import Settings, search
from jaxpanel.models.steps.sensitivity import covariance_units
from jaxpanel.options import check_choice
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.results.record import Record
from jaxpanel.runtime.devices import DeviceChoice
from jaxpanel.runtime.programs import program

METHODS = {
    "qml": "QML",
    "gmm": "efficient GMM",
    "sgmm": "sequential GMM",
    "root": "root estimator",
    "scoring": "scoring",
    "md": "minimum distance",
    "lsdv": "bias-corrected LSDV",
}
# In standard errors.
FAR_APART = 4.0
# A problem, its starts, and where its parameters stand among the structure's.
Setup = tuple[Problem, np.ndarray, np.ndarray]


def _check_defined(structure: Structure, method: str) -> None:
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


def _gmm(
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
    criterion = SummaryGmm(gmm.conditions, optimal=not gmm.normal)
    return Problem(gmm, criterion, stage.sample, moments, own), start[None], conditions.positions


def _explicit(
    structure: Structure, stage: FirstStage, method: str, alerts: list[JaxpanelWarning]
) -> Setup:
    formula = formulas.Formula(structure, method)
    theta, regular = jax.device_get(formulas.evaluate(formula, stage.moments))
    if not regular:
        alerts.append(ConvergenceWarning(f'{formulas.CAVEATS[method]} Prefer method="qml".'))
    if method == "lsdv":
        text = (
            "A bias of order 1/T² remains in corrected LSDV, and its intervals do not allow for it."
        )
        alerts.append(DataWarning(text))
    problem = stage.problem(ClosedForm(formula), Region.unbounded(len(theta)))
    return problem, theta[None], np.arange(len(theta))


def _disagreement(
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
        f"({error:.2g}). Either the initial estimate that this method builds on is poor, or the "
        'model does not hold. Do not use these slopes: take method="qml", and read its test of fit.'
    )
    return [IdentificationWarning(text)]


@public_estimator
def dynamic_panel(
    formula: str,
    panel: Panel,
    *,
    effects: str = "fixed",
    initial: str = "free",
    method: str = "qml",
    time_effects: bool = False,
    admissible: bool = True,
    weight: str = "normal",
    cov_type: str = "robust",
    cluster: Hashable = None,
    unit_weights: Hashable = None,
    starts: int = 6,
    max_steps: int = 1000,
    device: DeviceChoice = None,
) -> Fit:
    """Fit a first-order dynamic regression by quasi-likelihood, or by GMM on its scores.

    The model of Jin, Lee and Yu (2019, equation A.6) is::

        y[i,t] = γ y[i,t-1] + β'x[i,t] + b'z[i] + c[i] + v[i,t]

    with strictly exogenous regressors, and errors v that are uncorrelated and of one variance.

    Parameters
    ----------
    formula
        Such as ``"n ~ L(n) + k"``. Missing values and gaps are handled by the EM algorithm.
    effects
        "fixed" lets c be correlated with the regressors. "random" does not, and also estimates b.
    initial
        "free" leaves the first observation's mean and variance free. "stationary" assumes that the
        process began in the infinite past.
    method
        "qml", "gmm", "sgmm" (sequential GMM), "root", "scoring", "md" (minimum distance), or the
        baseline "lsdv" (bias-corrected within).
    time_effects
        Whether each period has a mean of its own.
    admissible
        Whether "qml" and "gmm" keep every part of the error at a variance of zero or more.
    weight
        For "gmm" and "sgmm", the moments' variance: by "normal" theory, or from the "sample".
        The standard errors need normality in neither case.
    cov_type, cluster, unit_weights
        As in `measurement_error`. Methods other than "qml" have only "robust".
    starts, max_steps
        The quasi-likelihood's starts, which are the initial estimate and a grid in γ, and the
        most steps in a run.
    device
        "cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX's default device.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> panel = jp.simulate.DynamicDesign(n_units=1000, n_periods=4, regressor="fixed")(seed=0)
    >>> list(jp.dynamic_panel("y ~ L(y) + x", panel).params.index)
    ['L1.y', 'x']
    """
    check_choice("effects", effects, ("fixed", "random"))
    check_choice("initial", initial, ("free", "stationary"))
    check_choice("method", method, list(METHODS))
    check_choice("weight", weight, ("normal", "sample"))
    check_choice("time_effects", time_effects, (False, True))
    check_choice("admissible", admissible, (True, False))
    settings = Settings(cov_type, starts, max_steps=max_steps)
    if method != "qml":
        check_choice(f'With method="{method}", cov_type', cov_type, ("robust",))
    data = load(
        formula,
        panel,
        cluster,
        unit_weights,
        effects == "fixed",
        initial == "stationary",
        time_effects,
    )
    structure, region = data.structure, data.structure.region(admissible)
    _check_defined(structure, method)
    equations = structure.design.shape[1]
    stage = first_stage(
        data.wide, equations * (equations // 2 + 1 + len(structure.exogenous)), 0.0, cov_type
    )

    alerts = list(stage.alerts)
    if weight != "normal" and method not in ("gmm", "sgmm"):
        alerts.append(JaxpanelWarning(f'weight has no effect with method="{method}".'))
    if structure.fixed and (absorbed := [name for name in data.invariant if name != "Intercept"]):
        text = f"Fixed effects absorb the time-invariant {listing(absorbed)}: no coefficient."
        alerts.append(IdentificationWarning(text))
    if method == "qml":
        problem = stage.problem(QuasiLikelihood(structure), region)
        points, at = starting_points(structure, problem, starts), np.arange(len(region.lower))
    elif method in ("gmm", "sgmm"):
        problem, points, at = _gmm(structure, stage, region, method == "sgmm", weight)
    else:
        problem, points, at = _explicit(structure, stage, method, alerts)
    scale, affine = data.restoring()
    problem = problem._replace(scale=scale[at], affine=affine[np.ix_(at, np.append(0, 1 + at))])

    names = tuple(np.array(data.names)[at].tolist())
    details = {
        "Formula": formula,
        "Periods": f"{len(data.periods)}, {data.periods[0]} to {data.periods[-1]}",
        "Effects": effects + ", and time effects" * time_effects,
        "Initial value": initial
        if structure.stationary == (initial == "stationary")
        else "free: stationarity adds nothing here",
    }
    likelihoods = Likelihoods(stage, settings)
    # The ratios follow the coefficients and the error's variance, and have the data's own units.
    floors = np.where(at > structure.coefficients, structure.region(True).lower[at], -np.inf)
    description = Description(
        f"Dynamic panel ({METHODS[method]})",
        names,
        data.wide.usage,
        details | stage.details,
        primary=tuple(
            names.index(name) for name in (*data.regressors, "Intercept") if name in names
        ),
        assumes_normality=method == "qml",
        plain=stage.plain,
        dynamics=data.dynamics,
        later_tests=partial(
            specification_tests, structure, likelihoods, method in formulas.FORMULAS
        ),
        moments=lambda: covariance_units(data.wide.labels, data.scales[1:], not time_effects),
        floors=lambda: floors,
        alerts=alerts,
    )
    fit = conclude(problem, search(problem, points, settings), description, settings)
    if method not in ("qml", "lsdv") and fit.converged:
        fit = fit.warned(_disagreement(fit, data.lag, method, likelihoods(structure)))
    below = fit.estimates.values < floors
    # With fixed effects, the initial ratio is one plus that of a variance.
    negative = [name + " - 1" * structure.fixed for name in np.array(names)[below]]
    return fit_of(fit.warned(negative_variances(negative, "admissible=True")))
