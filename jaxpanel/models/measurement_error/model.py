"""The public estimator."""

from collections.abc import Hashable, Sequence
from functools import partial
from math import comb
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.core.objectives.concentrated import Concentrated
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search
from jaxpanel.data.panel import Panel
from jaxpanel.data.wide import Wide
from jaxpanel.errors import BoundWarning, JaxpanelWarning, Use, listing
from jaxpanel.fitting.covariance_tables import covariance_tables
from jaxpanel.fitting.diagnostics import negative_variances
from jaxpanel.fitting.estimation import Description, conclude
from jaxpanel.fitting.first_stage import first_stage
from jaxpanel.fitting.likelihoods import with_gaussian_likelihood
from jaxpanel.fitting.prediction.coefficients import Coefficients, Equation, through_means
from jaxpanel.fitting.running import public_estimator
from jaxpanel.fitting.searching import Settings, search
from jaxpanel.fitting.sensitivity import covariance_units
from jaxpanel.models.measurement_error import latent, parameters
from jaxpanel.models.measurement_error.data import load, standardise
from jaxpanel.models.measurement_error.outliers import outlier_warnings
from jaxpanel.models.measurement_error.selection import select
from jaxpanel.models.measurement_error.specification import Order, candidates
from jaxpanel.models.measurement_error.starts import (
    FIRST_ROUND,
    complete,
    draw_coefficients,
    further_coefficients,
)
from jaxpanel.models.measurement_error.structure import Structure
from jaxpanel.options import check_choice
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.results.tables import Table
from jaxpanel.runtime.devices import DeviceChoice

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


def _search(
    problem: Problem, structure: Structure, settings: Settings, known: list[np.ndarray]
) -> Search:
    """Search from drawn starts, and from those that are `known` from a choice by BIC."""
    moments, dates = problem.summaries, np.array(structure.breaks, float)

    def further(found: Search, rng: np.random.Generator) -> np.ndarray:
        drawn = further_coefficients(structure, moments, found.runs.theta[found.optima], rng)
        return complete(structure, drawn, moments, dates)

    first = draw_coefficients(structure, moments, settings.first_round(FIRST_ROUND), settings.seed)
    points = np.vstack([complete(structure, first, moments, dates), *known])
    return search(problem, points, settings, further)


def _coefficients(
    structure: Structure, wide: Wide, means: np.ndarray, regressors: list[str], params: pd.Series
) -> Coefficients:
    """Each period's slopes, and the effects that fit the first stage's `means`."""
    table = pd.DataFrame(means.T, wide.periods, wide.variables)[[wide.variables[0], *regressors]]
    regimes = np.searchsorted(structure.breaks, np.arange(wide.width), "right")
    return through_means(table, params.to_numpy().reshape(len(regressors), -1).T[regimes])


def _time_effects(coefficients: Coefficients) -> pd.DataFrame:
    return coefficients.intercepts.rename_axis("period").to_frame("estimate")


@public_estimator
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
    cov_type: str = "robust",
    subset: str | None = None,
    cluster: Hashable = None,
    unit_weights: Hashable = None,
    starts: int | None = None,
    seed: int = 0,
    max_steps: int = 1000,
    progress: bool = True,
    device: DeviceChoice = None,
) -> Fit:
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
    subset
        A condition on the rows to use, such as ``"year >= 2009 & size == 1"``.
    cluster
        A column that is constant within units, such as the industry. Inference then allows for any
        dependence among the units of a cluster.
    unit_weights
        A column of sampling weights that is constant within units.
    starts, seed, max_steps
        The number of starts, the seed that draws them from the data, and the most steps in a run.
        By default 32 starts run, and more until there is evidence that no optimum is lower.
    progress
        Whether a choice by BIC shows a progress bar.
    device
        "cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX's default device.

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
    settings = Settings(cov_type, starts, seed, max_steps)
    wide, noisy, regressors = load(formula, panel, mismeasured, subset, cluster, unit_weights)
    periods = wide.periods or ()
    exact = len(regressors) - len(noisy)
    structures = candidates(error_arma, noise_arma, breaks, noisy, exact, periods, admissible)
    wide, scales = standardise(wide)
    stage = first_stage(wide, structures[0].moments, downweight, cov_type)

    structure, chosen, tables = structures[0], [], dict[str, Table]()
    if len(structures) > 1:
        size = wide.usage.n_units
        structure, theta, table = select(
            structures, stage, method, settings, periods, size, progress
        )
        chosen, tables = [theta], {"candidates": table.copy}
    problem = stage.problem(
        Concentrated(structure, method),
        parameters.region(structure),
        report=parameters.Report(structure),
        scale=parameters.units(structure, scales),
    )
    found = _search(problem, structure, settings, chosen)

    tables |= covariance_tables(problem, found.best.theta, wide, scales)
    tables["variance_decomposition"] = lambda: latent.variance_decomposition(
        structure, fit.estimates, wide, tables
    )
    means = np.reshape(np.asarray(stage.moments.mean), (len(scales), -1)) * scales[:, None]
    coefficients = partial(_coefficients, structure, wide, means, regressors)
    tables["time_effects"] = lambda: _time_effects(coefficients(fit.params))
    processes = zip(["error", *(f"noise in {x}" for x in noisy)], structure.orders, strict=True)
    details = {
        "Formula": formula,
        "Periods": f"{len(periods)}, {periods[0]} to {periods[-1]}",
        "ARMA orders": ", ".join(f"{name} {order}" for name, order in processes),
    }
    if chosen:
        details["Chosen by BIC"] = (
            f"among {len(structures)} candidates; inference ignores the choice"
        )
    slopes = structure.positions.slopes
    outliers = partial(outlier_warnings, stage, wide.variables[: 1 + len(noisy)], len(periods))
    description = Description(
        f"Measurement error ({method.upper()})",
        parameters.names(structure, wide.variables[1:], periods),
        wide.usage,
        details | stage.details,
        primary=tuple(slopes[[wide.variables.index(name) - 1 for name in regressors]].ravel()),
        assumes_normality=True,
        plain=stage.plain,
        wald_tests=partial(latent.wald_tests, structure, wide.variables[1:], periods),
        tables=tables,
        delicate=slopes[: len(noisy), 0].tolist(),
        floors=lambda: np.where(parameters.variances(structure), 0, -np.inf),
        moments=lambda: covariance_units(wide.labels, np.repeat(scales, len(periods))),
        interval="criterion",
        alerts=stage.alerts,
        checks=None if downweight else outliers,
        equation=Equation(coefficients),
    )
    fit = conclude(problem, found, description, settings)
    if method == "ml":
        # The covariance of the regressors in all periods is free, and concentrated out.
        free = comb(len(regressors) * len(periods) + 1, 2)
        fit = with_gaussian_likelihood(fit, stage, np.repeat(scales, len(periods)), free)
    if structure.breaks:
        fit = latent.with_break_test(structure, fit)
    alerts = _inadmissible(structure, fit.estimates)
    if fit.converged:
        alerts += latent.impossible_moments(structure, fit.estimates, wide, tables)
    return fit_of(fit.warned(alerts))
