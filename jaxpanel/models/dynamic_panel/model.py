"""The public estimator."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from jaxpanel.core.problem import Problem
from jaxpanel.data.panel import Panel
from jaxpanel.data.spacing import NoLags
from jaxpanel.errors import (
    DataError,
    JaxpanelWarning,
    ModelError,
    Use,
)
from jaxpanel.fitting.diagnostics import negative_variances
from jaxpanel.fitting.estimation import Description, conclude
from jaxpanel.fitting.fit_tests import MODEL_HOLDS
from jaxpanel.fitting.running import public_estimator
from jaxpanel.fitting.searching import Settings, search
from jaxpanel.fitting.sensitivity import covariance_units
from jaxpanel.models.dynamic_panel import formulas
from jaxpanel.models.dynamic_panel.by_calendar import ByCalendar, by_calendar
from jaxpanel.models.dynamic_panel.by_unit import by_unit
from jaxpanel.models.dynamic_panel.data import Aligned, Form, Regression, read
from jaxpanel.models.dynamic_panel.methods import (
    Setup,
    check_defined,
    disagreement,
    efficient_gmm,
    explicit,
)
from jaxpanel.models.dynamic_panel.parameters import Parameters
from jaxpanel.models.dynamic_panel.specification_tests import Likelihoods, specification_tests
from jaxpanel.options import check_choice
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.runtime.devices import DeviceChoice

METHODS = {
    "qml": "QML",
    "gmm": "efficient GMM",
    "sgmm": "sequential GMM",
    "root": "root estimator",
    "scoring": "scoring",
    "md": "minimum distance",
    "lsdv": "bias-corrected LSDV",
}
NO_FIT_TEST = TestResult(MODEL_HOLDS, reason='it needs align="calendar"')


def _aligned(regression: Regression, form: Form, align: str, method: str) -> Aligned:
    """With "auto", the calendar unless the data rule it out."""
    if align == "unit":
        return by_unit(regression, form)
    try:
        return by_calendar(regression, form, patient=align == "calendar" or method != "qml")
    except NoLags:
        raise
    except DataError as error:
        refusal = str(error)
    if align == "calendar" or method != "qml":
        raise DataError(f'{refusal} Or try align="unit", which has only method="qml".')
    try:
        return by_unit(regression, form)
    except DataError as error:
        raise DataError(f'{error} Nor does align="calendar" give a fit: {refusal}') from None


def _check_cov_type(data: Aligned, cov_type: str) -> None:
    if not isinstance(data, ByCalendar):
        check_choice(
            "With each unit at its own start, cov_type", cov_type, ("robust", "unadjusted")
        )
    elif cov_type == "unadjusted" and not data.stage.plain:
        raise ModelError(
            'cov_type="unadjusted" ignores the first stage that missing values need, and would be '
            'wrong here. Use "robust", or align="unit", which has no first stage.'
        )


def _setup(
    data: Aligned,
    method: str,
    weight: str,
    admissible: bool,
    starts: int,
    alerts: list[JaxpanelWarning],
) -> Setup:
    """The method's problem in the data's units, its starts, and the positions of its names."""
    structure, region = data.structure, data.structure.region(admissible)
    if method == "qml" or not isinstance(data, ByCalendar):
        problem = data.problem(structure, region)
        points, at = data.starts(structure, problem, starts), np.arange(len(region.lower))
    elif method in ("gmm", "sgmm"):
        sequential = method == "sgmm"
        problem, points, at = efficient_gmm(data.structure, data.stage, region, sequential, weight)
    else:
        problem, points, at = explicit(data.structure, data.stage, method, alerts)
    scale, affine = data.restoring()
    at = np.r_[at, len(region.lower) : len(scale)]
    affine = affine[np.ix_(at, np.append(0, 1 + at))]
    return problem._replace(scale=scale[at], affine=affine), points, at


def _with_mean_variance(problem: Problem, structure: Parameters) -> Problem:
    """Also report σ², the mean of the periods' variances, to which the ratios refer."""
    assert problem.affine is not None
    variances = problem.affine[structure.coefficients :][: structure.noises]
    return problem._replace(affine=np.vstack([problem.affine, variances.mean(axis=0)]))


def _variances(structure: Parameters, form: Form) -> str:
    """The summary's line on them."""
    if structure.noises > 1:
        return "by period"
    return "equal" if form.equal_variances else "equal: these data cannot tell them apart"


def _presented(data: Aligned, description: Description) -> Description:
    """Add what only one of the alignments has."""
    if not isinstance(data, ByCalendar):
        return replace(description, own_tests=lambda _: {"overidentification": NO_FIT_TEST})
    columns, means = data.columns, not data.structure.time_effects
    moments = partial(covariance_units, columns.wide.labels, columns.scales[1:], means)
    return replace(description, plain=data.stage.plain, moments=moments)


@public_estimator
def dynamic_panel(
    formula: str,
    panel: Panel,
    *,
    effects: str = "fixed",
    initial: str = "free",
    method: str = "qml",
    time_effects: bool = False,
    equal_variances: bool = False,
    align: str = "auto",
    projection: str = "by length",
    admissible: bool = True,
    weight: str = "normal",
    cov_type: str = "robust",
    subset: str | None = None,
    cluster: Hashable = None,
    unit_weights: Hashable = None,
    starts: int = 6,
    max_steps: int = 1000,
    device: DeviceChoice = None,
) -> Fit:
    """Fit a first-order dynamic regression by quasi-likelihood, or by GMM on its scores.

    The model of Jin, Lee and Yu (2019, equation A.6) is::

        y[i,t] = γ y[i,t-1] + β'x[i,t] + b'z[i] + c[i] + v[i,t]

    with strictly exogenous regressors, and errors v that are uncorrelated. The intervals and
    tests of "qml" come from the criterion: near a unit root the estimate is far from normal.

    Parameters
    ----------
    formula
        Such as ``"n ~ L(n) + k"``. A collinear regressor is left out, with a warning.
    panel
        A `Panel`, or files from `scan_parquet`.
    effects
        "fixed" lets c be correlated with the regressors. "random" does not, and also estimates b.
    initial
        "free" leaves the first observation's mean and variance free. "stationary" assumes that the
        process began in the infinite past. That restricts the variance only if it is equal in all
        periods.
    method
        "qml" maximises the Gaussian likelihood, and needs no normality. "gmm" is two-step GMM on
        the parts of its scores, and "sgmm" (sequential GMM) the same for the slopes alone. From an
        initial GMM estimate, "root" solves a quadratic in γ, "scoring" takes one Newton step, and
        "md" (minimum distance) is GLS. "lsdv" is the bias-corrected within estimator, as a
        baseline.
    time_effects
        Whether each period has a mean of its own. The estimates are in ``fit.nuisance``.
    equal_variances
        Whether v has one variance, as in the paper, and not one for each period. Methods other than
        "qml" imply it. So do fixed effects in 3 periods, unless a regressor identifies γ.
    align
        For unbalanced panels. "calendar" gives all units one initial period, and fills gaps by the
        EM algorithm. "unit" starts each at its own, as Stata's xtdpdqml does, and has only "qml".
        "auto" is "calendar" where the data allow it, and else "unit".
    projection
        Aligned by unit, what the first equation is projected on. "by length" gives each length of
        run its own projection, on all its periods, and pools lengths that have few units.
        "shortest" is xtdpdqml's: one for all, as far as the shortest run reaches. That biases the
        slopes if most runs are much longer.
    subset
        A condition, such as ``"year >= 1980"``, on the rows to explain. Lags and the initial value
        still read all rows.
    admissible
        Whether "qml" and "gmm" keep every part of the error at a variance of zero or more.
    weight
        For "gmm" and "sgmm", the moments' variance: by "normal" theory, or from the "sample".
        The standard errors need normality in neither case.
    cov_type
        "robust" (the sandwich), "expected" (the sandwich with the expected information) or
        "unadjusted" (normal theory). Methods other than "qml" have only "robust". Aligned by unit,
        "unadjusted" is the observed information, and there is no "expected".
    cluster
        A column that is constant within units, such as the industry. Inference then allows for any
        dependence among the units of a cluster.
    unit_weights
        A column of sampling weights that is constant within units.
    starts
        The number of starting values for the likelihood: the initial estimate, and a grid in γ.
    max_steps
        The most steps that the solver may take from one start.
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
    check_choice("align", align, ("auto", "calendar", "unit"))
    check_choice("equal_variances", equal_variances, (False, True))
    check_choice("projection", projection, ("by length", "shortest"))
    check_choice("admissible", admissible, (True, False))
    settings = Settings(cov_type, starts, max_steps=max_steps)
    if method != "qml":
        check_choice(f'With method="{method}", cov_type', cov_type, ("robust",))
        check_choice(f'With method="{method}", align', align, ("auto", "calendar"))
    form = Form(
        fixed=effects == "fixed",
        stationary=initial == "stationary",
        time_effects=time_effects,
        equal_variances=equal_variances or method != "qml",
        shortest=projection == "shortest",
    )
    regression = read(formula, panel, cluster, unit_weights, subset, form)
    data = _aligned(regression, form, align, method)
    structure, alerts = data.structure, list(data.alerts)
    check_defined(structure, method)
    _check_cov_type(data, cov_type)
    if weight != "normal" and method not in ("gmm", "sgmm"):
        alerts.append(JaxpanelWarning(f'weight has no effect with method="{method}".', use=Use.ALL))
    problem, points, at = _setup(data, method, weight, admissible, starts, alerts)
    found, likelihoods = search(problem, points, settings), Likelihoods(data, settings)

    names = tuple(np.array(data.names)[at].tolist())
    # The variances and the ratios follow the coefficients. Their bounds hold in any units.
    floors = np.full(len(data.names), -np.inf)
    bounds = structure.region(True).lower
    floors[structure.coefficients : structure.count] = bounds[structure.coefficients :]
    floors = floors[at]
    if structure.noises > 1:
        problem = _with_mean_variance(problem, structure)
        names = (*names, "error_variance")
        floors = np.append(floors, 0.0)
    # With time effects, the intercept is the base period's, and is reported with them.
    slopes = (*regression.design.names[1:], *["Intercept"] * (not time_effects))
    details = {
        "Formula": formula,
        **data.details,
        "Effects": effects + ", and time effects" * time_effects,
        "Initial value": initial
        if structure.stationary == form.stationary
        else "free: stationarity adds nothing here",
        "Error variances": _variances(structure, form),
    }
    own = found.best.theta if method == "qml" else None
    description = Description(
        f"Dynamic panel ({METHODS[method]})",
        names,
        data.usage,
        details | ({} if subset is None else {"Subset": subset}),
        primary=tuple(names.index(name) for name in slopes if name in names),
        assumes_normality=method == "qml",
        # Near a unit root the likelihood is far from quadratic, and Wald's intervals cover 80-86%.
        interval="criterion" if method == "qml" else "wald",
        dynamics=regression.design.dynamics,
        later_tests=partial(specification_tests, likelihoods, method in formulas.FORMULAS, own),
        floors=lambda: floors,
        alerts=alerts,
    )
    fit = conclude(problem, found, _presented(data, description), settings)
    if method == "qml" and fit.converged:
        fit = data.with_likelihood(fit)
    if method not in ("qml", "lsdv") and fit.converged:
        fit = fit.warned(disagreement(fit, regression.lag, method, likelihoods(structure)))
    # With fixed effects, the initial ratio is one plus that of a variance.
    below = np.flatnonzero(fit.estimates.values < floors)
    negative = [names[index] + " - 1" * bool(floors[index]) for index in below]
    return fit_of(fit.warned(negative_variances(negative, "admissible=True")))
