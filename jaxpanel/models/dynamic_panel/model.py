"""The public estimator."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from jaxpanel.core.infer import COV_TYPES
from jaxpanel.data.panel import Panel
from jaxpanel.data.spacing import NoLags
from jaxpanel.errors import DataError, JaxpanelWarning, ModelError, Use
from jaxpanel.fitting.diagnostics import negative_variances
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.fit_tests import MODEL_HOLDS
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.searching import Settings
from jaxpanel.fitting.sensitivity import covariance_units
from jaxpanel.models.dynamic_panel import methods
from jaxpanel.models.dynamic_panel.by_calendar import ByCalendar, by_calendar
from jaxpanel.models.dynamic_panel.by_unit import ByUnit, by_unit
from jaxpanel.models.dynamic_panel.data import Form, Regression, read
from jaxpanel.models.dynamic_panel.specification_tests import (
    STARTS,
    Likelihoods,
    specification_tests,
)
from jaxpanel.models.dynamic_panel.variants import Variant
from jaxpanel.options import Options, check_choice
from jaxpanel.results.fit import Fit, record_of
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.record import Record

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


def _aligned(regression: Regression, form: Form, align: str, method: str) -> ByCalendar | ByUnit:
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


def _check_cov_type(data: ByCalendar | ByUnit, cov_type: str) -> None:
    if not isinstance(data, ByCalendar):
        check_choice(
            "With each unit at its own start, cov_type", cov_type, ("robust", "unadjusted")
        )
    elif cov_type == "unadjusted" and not data.stage.plain:
        raise ModelError(
            'cov_type="unadjusted" ignores the first stage that missing values need, and would be '
            'wrong here. Use "robust", or align="unit", which has no first stage.'
        )


def _details(structure: Variant, form: Form) -> dict[str, str]:
    """The summary's lines on the model."""
    effects = "fixed" if form.fixed else "random"
    initial = "stationary" if structure.stationary else "free"
    if form.stationary and not structure.stationary:
        initial += ": stationarity adds nothing here"
    variances = "by period" if structure.noises > 1 else "equal"
    if structure.noises == 1 and not form.equal_variances:
        variances += ": these data cannot tell them apart"
    return {
        "Effects": effects + ", and time effects" * form.time_effects,
        "Initial value": initial,
        "Error variances": variances,
    }


def _with_negative_variances(fit: Record, floors: np.ndarray) -> Record:
    # With fixed effects, the initial ratio is one plus that of a variance.
    below = np.flatnonzero(fit.estimates.values < floors)
    negative = [fit.estimates.names[index] + " - 1" * bool(floors[index]) for index in below]
    return fit.warned(negative_variances(negative, "admissible=True"))


def _quasi_likelihood(likelihoods: Likelihoods, admissible: bool) -> Model:
    data = likelihoods.data
    structure = data.structure
    table = data.table()
    if structure.noises > 1:
        # The ratios refer to σ², the mean of the periods' variances.
        periods = table.names[structure.coefficients :][: structure.noises]
        mean = dict.fromkeys(periods, 1 / structure.noises)
        table = table.with_sum("error_variance", mean, shown=False, floor=0.0)

    def tests(fit: Fit) -> dict[str, TestResult]:
        solved = record_of(fit).solution
        if admissible and solved.cov_type == "robust":
            likelihoods.fits[structure] = solved.found.best.theta, solved.inference
        return specification_tests(likelihoods, False, solved.found.best.theta)

    def finish(fit: Record) -> Record:
        if fit.converged:
            fit = data.with_likelihood(fit)
        return _with_negative_variances(fit, table.floor)

    problem = likelihoods.problem(structure, admissible)
    return Model(
        "Dynamic panel (QML)",
        problem,
        table,
        starts=likelihoods.starts(structure, problem),
        assumes_normality=True,
        # Near a unit root the likelihood is far from quadratic, and Wald's intervals cover 80-86%.
        interval="criterion",
        tests=tests,
        finish=finish,
    )


@np.errstate(all="ignore")
def _from_initial_estimate(
    likelihoods: Likelihoods, method: str, admissible: bool, weight: str
) -> Model:
    data = likelihoods.data
    assert isinstance(data, ByCalendar)
    structure = data.structure
    alerts: list[JaxpanelWarning] = []
    starts = None
    if method in methods.FORMULAS:
        problem, alerts = methods.explicit(data.stage, methods.Formula(structure, method))
        positions = np.arange(len(problem.region.lower))
    else:
        conditions = methods.GmmConditions(structure, sequential=method == "sgmm")
        region = structure.region(admissible)
        problem, starts = methods.efficient_gmm(data.stage, conditions, region, weight)
        positions = conditions.positions
    names = data.names
    table = data.table().only([*(names[at] for at in positions), *names[structure.count :]])

    def finish(fit: Record) -> Record:
        if fit.converged and method != "lsdv":
            lag = data.regression.lag
            fit = fit.warned(methods.disagreement(fit, lag, method, likelihoods(structure)))
        return _with_negative_variances(fit, table.floor)

    return Model(
        f"Dynamic panel ({METHODS[method]})",
        problem,
        table,
        starts=starts,
        alerts=alerts,
        tests=lambda _: specification_tests(likelihoods, method in methods.FORMULAS, None),
        finish=finish,
    )


@estimator("subset", "max_steps", starts=STARTS, cov_types=COV_TYPES)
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
    **options: Unpack[Options],
) -> Model:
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
    starts
        The number of starting values for the likelihood: the initial estimate, and a grid in γ.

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
    cov_type = options["cov_type"]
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
    regression = read(formula, panel, form, options)
    data = _aligned(regression, form, align, method)
    methods.check_defined(data.structure, method)
    _check_cov_type(data, cov_type)
    alerts = data.alerts
    if weight != "normal" and method not in ("gmm", "sgmm"):
        alerts.append(JaxpanelWarning(f'weight has no effect with method="{method}".', use=Use.ALL))

    likelihoods = Likelihoods(data, Settings.of(options))
    if method == "qml":
        model = _quasi_likelihood(likelihoods, admissible)
    else:
        model = _from_initial_estimate(likelihoods, method, admissible, weight)
    details = {"Formula": formula} | data.details | _details(data.structure, form)
    if options["subset"] is not None:
        details["Subset"] = options["subset"]
    model = replace(
        model,
        usage=data.usage,
        details=details,
        dynamics=regression.design.dynamics,
        alerts=[*alerts, *model.alerts],
    )
    if isinstance(data, ByUnit):
        return replace(model, own_tests=lambda _: {"overidentification": NO_FIT_TEST})
    labels, scales = data.columns.wide.labels, data.columns.scales[1:]
    moments = partial(covariance_units, labels, scales, not time_effects)
    return replace(model, plain=data.stage.plain, moments=moments)
