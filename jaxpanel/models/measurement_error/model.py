"""The public estimator."""

from collections.abc import Sequence
from functools import partial
from math import comb
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from jaxpanel.core import edge
from jaxpanel.core.infer import COV_TYPES
from jaxpanel.core.problem import Problem
from jaxpanel.data.panel import Panel
from jaxpanel.data.wide import Wide
from jaxpanel.errors import BoundWarning, JaxpanelWarning, Use, listing
from jaxpanel.fitting.diagnostics import negative_variances
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.first_stage import first_stage
from jaxpanel.fitting.likelihoods import with_gaussian_likelihood
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.prediction.coefficients import Coefficients, Equation, through_means
from jaxpanel.fitting.searching import Settings
from jaxpanel.fitting.sensitivity import covariance_units
from jaxpanel.models.measurement_error import latent, parameters
from jaxpanel.models.measurement_error.data import load, standardise
from jaxpanel.models.measurement_error.outliers import outlier_warnings
from jaxpanel.models.measurement_error.selection import select
from jaxpanel.models.measurement_error.specification import Order, candidates
from jaxpanel.models.measurement_error.starts import solve
from jaxpanel.models.measurement_error.structure import Structure
from jaxpanel.options import Options, check_choice
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.fit import record_of
from jaxpanel.results.record import Record

Orders = Order | Sequence[Order] | str


def _inadmissible(structure: Structure, estimates: Estimates) -> list[JaxpanelWarning]:
    names, values = np.array(estimates.names), estimates.values
    negative = parameters.variances(structure) & (values < 0) & ~estimates.unidentified
    alerts = negative_variances(names[negative], "admissible=True")
    if len(explosive := parameters.not_invertible(structure, values)):
        alerts.append(
            BoundWarning(
                f"The MA part is not invertible: {listing(names[explosive])}.", use=Use.IF_ROBUST
            )
        )
    return alerts


def _covariances(
    problem: Problem, theta: np.ndarray, wide: Wide, units: np.ndarray
) -> dict[str, pd.DataFrame]:
    """The sample's and the fitted one, in the data's `units`."""
    moments = jax.device_get(problem.summaries)
    regression = edge.value_of(edge.structure_of(problem.criterion), theta)
    criterion: Any = edge.with_entries(problem.criterion, regression)
    with np.errstate(all="ignore"):
        fitted = criterion.fitted(theta, moments)
    index = wide.column_index
    return {
        name: pd.DataFrame(matrix * np.outer(units, units), index, index)
        for name, matrix in [
            ("sample_covariance", moments.covariance),
            ("fitted_covariance", fitted),
        ]
    }


def _coefficients(
    structure: Structure, wide: Wide, means: np.ndarray, regressors: list[str], params: pd.Series
) -> Coefficients:
    """Each period's slopes, and the effects that fit the first stage's `means`."""
    table = pd.DataFrame(means.T, wide.periods, wide.variables)[[wide.variables[0], *regressors]]
    return through_means(table, params.to_numpy().reshape(len(regressors), -1).T[structure.regimes])


def _time_effects(coefficients: Coefficients) -> pd.DataFrame:
    return coefficients.intercepts.rename_axis("period").to_frame("estimate")


@estimator("subset", "starts", "seed", "max_steps", cov_types=COV_TYPES)
def measurement_error(
    formula: str,
    panel: Panel,
    *,
    mismeasured: str | Sequence[str],
    error_arma: Orders = (1, 0),
    noise_arma: Orders | dict[str, Orders] = (1, 1),
    method: str = "cumd",
    downweight: float = 0.0,
    breaks: Any = (),
    admissible: bool = True,
    progress: bool = True,
    **options: Unpack[Options],
) -> Model:
    """Fit a panel regression in which some regressors are measured with error.

    The model of Hayakawa and Yamagata (2022, equations S.35 and S.36) is::

        y[i,t] = time effect + β'x*[i,t] + γ'w[i,t] + unit effect + error[i,t]
        x[i,t] = x*[i,t] + noise[i,t]

    The error and the noise are ARMA processes whose shocks have a variance for each period. The
    noise may be correlated with the true value, and all regressors with the unit effect.
    Intervals, p-values and tests of the slopes come from the criterion, because the estimate plus
    or minus two standard errors covers the truth too rarely.

    Parameters
    ----------
    formula
        Such as ``"ik ~ q + cf"``. Unit and time effects are always included.
    panel
        A `Panel`, or files from `scan_parquet`. Every unit with any data is used: with missing
        values, the EM algorithm estimates the covariances.
    mismeasured
        The regressors that are measured with error.
    error_arma, noise_arma
        The (AR, MA) orders of the equation's error and of the noise. `noise_arma` may be a dict
        with a pair for each mismeasured regressor. A list of pairs, or "bic" for a standard list,
        chooses by BIC; ``fit.tables["candidates"]`` shows the comparison.
    downweight
        Limits the pull of outliers on the covariances that are fitted. It is the share of units
        that would lose weight if the data were normal: the paper's ω, which is 0.15 there. Above
        zero, the "sample" variances in the fit's tables and plots are the downweighted ones, which
        heavy tails leave far below the raw ones. With missing values they are EM estimates.
    breaks
        The first period of each new regime of the slopes. "bic" chooses between no break and each
        single one, and a list of tuples between those sets of breaks.
    method
        "cumd" (continuously updated minimum distance, equation 33) or "ml" (Gaussian).
    admissible
        Whether variances must not be negative and MA parts must be invertible. False gives the
        paper's unconstrained estimator.
    cov_type
        "robust" is the sandwich with the observed Hessian. "expected" (the sandwich with the
        expected information) and "unadjusted" (normal theory) are the two forms of the paper's
        Theorem 2, and are too small in finite samples.
    starts
        The number of starts, which are drawn from the data. By default 32 run, and more until there
        is evidence that no optimum is lower.
    progress
        Whether a choice by BIC shows a progress bar.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> panel = jp.simulate.MeasurementErrorDesign(n_units=20000, n_periods=5)(seed=0)
    >>> fit = jp.measurement_error("y ~ x + w", panel, mismeasured="x")
    >>> list(fit.params.index), fit.tests["overidentification"].df
    (['x', 'w'], 35)
    """
    check_choice("method", method, ("cumd", "ml"))
    check_choice("admissible", admissible, (True, False))
    settings = Settings.of(options)
    wide, noisy, regressors = load(formula, panel, mismeasured, options)
    periods = wide.periods or ()
    exact = len(regressors) - len(noisy)
    structures = candidates(error_arma, noise_arma, breaks, noisy, exact, periods, admissible)
    wide, scales = standardise(wide)
    units = np.repeat(scales, len(periods))
    stage = first_stage(wide, structures[0].moments, downweight, settings.cov_type)

    structure = structures[0]
    found = None
    tables: dict[str, Any] = {}
    if len(structures) > 1:
        structure, found, tables["candidates"] = select(
            structures, stage, method, settings, periods, progress
        )
    problem = parameters.problem_of(structure, stage, method)
    found = found or solve(structure, problem, settings)

    covariances = _covariances(problem, found.best.theta, wide, units)
    means = np.reshape(np.asarray(stage.moments.mean) * units, (len(scales), -1))
    coefficients = partial(_coefficients, structure, wide, means, regressors)
    tables |= covariances
    tables["variance_decomposition"] = lambda fit: latent.variance_decomposition(
        structure, record_of(fit).estimates, wide, covariances
    )
    tables["time_effects"] = lambda fit: _time_effects(coefficients(fit.params))
    processes = zip(["error", *(f"noise in {x}" for x in noisy)], structure.orders, strict=True)
    details = {
        "Formula": formula,
        "Periods": f"{len(periods)}, {periods[0]} to {periods[-1]}",
        "ARMA orders": ", ".join(f"{name} {order}" for name, order in processes),
    }
    if len(structures) > 1:
        choice = f"among {len(structures)} candidates; inference ignores the choice"
        details["Chosen by BIC"] = choice

    def finish(fit: Record) -> Record:
        if method == "ml":
            # The covariance of the regressors in all periods is free, and concentrated out.
            free = comb(len(regressors) * len(periods) + 1, 2)
            fit = with_gaussian_likelihood(fit, stage, units, free)
        if structure.breaks:
            fit = latent.with_break_test(structure, fit)
        alerts = _inadmissible(structure, fit.estimates)
        if fit.converged:
            alerts += latent.impossible_moments(structure, fit.estimates, wide, covariances)
        return fit.warned(alerts)

    table = parameters.table(structure, wide, scales, regressors)
    outliers = partial(outlier_warnings, stage, wide.variables[: 1 + len(noisy)], len(periods))
    return Model(
        f"Measurement error ({method.upper()})",
        problem,
        table,
        usage=wide.usage,
        starts=found,
        details=details | stage.details,
        tables=tables,
        interval="criterion",
        assumes_normality=True,
        plain=stage.plain,
        wald_tests=partial(latent.wald_tests, structure, wide.variables[1:], periods),
        delicate=[table.names[at] for at in structure.positions.slopes[: len(noisy), 0]],
        moments=partial(covariance_units, wide.labels, units),
        alerts=stage.alerts,
        checks=None if downweight else outliers,
        equation=Equation(coefficients),
        finish=finish,
    )
