"""The public estimator."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpanel.data.columns import unknown_name
from jaxpanel.data.formula import evaluate_formula
from jaxpanel.data.panel import Grid, Panel
from jaxpanel.data.wide import Wide, make_wide
from jaxpanel.engine.blas import single_threaded_blas
from jaxpanel.engine.concentrated import Concentrated
from jaxpanel.engine.problem import Problem
from jaxpanel.errors import BoundWarning, ModelError, listing
from jaxpanel.models.estimation import (
    Description,
    Settings,
    conclude,
    negative_variances,
    search,
    with_warnings,
)
from jaxpanel.models.first_stage import first_stage
from jaxpanel.models.measurement_error import parameters
from jaxpanel.models.measurement_error.starts import starting_points
from jaxpanel.models.measurement_error.structure import Structure
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.fit import Fit
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.options import check_choice, check_count

Order = tuple[int, int]


def _order(name: str, order: Any) -> Order:
    if not isinstance(order, Sequence) or len(order) != 2:
        raise ModelError(
            f"{name} must be a pair of AR and MA orders such as (1, 0), not {order!r}."
        )
    return check_count(f"Each order in {name}", order[0], 0), check_count(
        f"Each order in {name}", order[1], 0
    )


def _orders(error_arma: Any, noise_arma: Any, noisy: list[str]) -> tuple[Order, ...]:
    if not isinstance(noise_arma, dict):
        noise_arma = dict.fromkeys(noisy, noise_arma)
    if set(noise_arma) != set(noisy):
        raise ModelError(f"noise_arma needs one entry for each of {noisy}, not {list(noise_arma)}.")
    return _order("error_arma", error_arma), *(_order("noise_arma", noise_arma[x]) for x in noisy)


def _count_moments(structure: Structure) -> int:
    """The entries of Var(ε) and Cov(z, ε). Var(z) adds as many parameters as moments."""
    periods = structure.periods
    return periods * (periods + 1) // 2 + (structure.mismeasured + structure.exact) * periods**2


def _check_order_condition(structure: Structure) -> None:
    periods, longest = structure.periods, max(map(sum, structure.orders))
    if longest >= periods:
        raise ModelError(
            f"The order condition fails: {longest} ARMA coefficients in one process need at least "
            f"{longest + 1} periods, and there are {periods}. Lower the orders, or add periods."
        )
    if structure.size > _count_moments(structure):
        raise ModelError(
            f"The order condition fails: {periods} periods give {_count_moments(structure)} "
            f"moments for {structure.size} parameters. Lower the ARMA orders, or add periods."
        )


def _load(
    formula: str, panel: Panel, mismeasured: Any, cluster: Hashable
) -> tuple[Wide, list[str], list[str]]:
    """The data with the mismeasured regressors first, their names, and the formula's order."""
    grid = Grid(panel)
    design = evaluate_formula(formula, grid)
    regressors = list(design.names[1:])
    wanted = [mismeasured] if isinstance(mismeasured, str) else list(mismeasured or ())
    if not wanted:
        raise ModelError("mismeasured must name at least one regressor.")
    for name in wanted:
        if name not in regressors:
            raise ModelError(f"mismeasured: {unknown_name(name, regressors, 'regressor')}")
    noisy = [name for name in regressors if name in wanted]
    variables = [design.names[0], *noisy, *(name for name in regressors if name not in wanted)]
    values = design.values[:, :, [design.names.index(name) for name in variables]]
    clusters = None if cluster is None else grid.clusters(cluster)
    return (
        make_wide(values, variables, grid.period_names, grid.has_row, clusters),
        noisy,
        regressors,
    )


def _standardise(wide: Wide) -> tuple[Wide, np.ndarray]:
    """Give each variable one scale in all periods, which leaves the structure as it is."""
    scales = np.sqrt(np.nanvar(wide.values, axis=0).mean(axis=1))
    scales = np.where(scales > 0, scales, 1.0)
    return wide._replace(values=wide.values / scales[:, None]), scales


def _latent_tests(estimates: Estimates, structure: Structure, wide: Wide) -> dict[str, TestResult]:
    """The tests of section 4.2: for all regressors, for each, and for each period."""
    at, tests = structure.positions, {}
    families = {
        "classical": (at.signal_noise, "the true value and the measurement error"),
        "uncorrelated_effects": (at.effect_covariance, "the true value and the unit effect"),
    }
    for family, (positions, pair) in families.items():
        tests[family] = estimates.all_zero(f"In all regressors, {pair} are uncorrelated", positions)
        for name, row in zip(wide.variables[1:], positions, strict=False):
            null = f"In {name}, {pair} are uncorrelated"
            tests[f"{family}.{name}"] = estimates.all_zero(null, row)
            for period, position in zip(wide.periods or (), row, strict=False):
                tests[f"{family}.{name}[{period}]"] = estimates.all_zero(
                    f"{null} in {period}", position
                )
    return tests


@single_threaded_blas()
def measurement_error(
    formula: str,
    panel: Panel,
    *,
    mismeasured: str | Sequence[str],
    error_arma: Order = (1, 0),
    noise_arma: Order | dict[str, Order] = (1, 1),
    method: str = "cumd",
    admissible: bool = True,
    cov_type: str = "robust",
    cluster: Hashable = None,
    starts: int = 32,
    seed: int = 0,
    max_steps: int = 1000,
) -> Fit:
    """Fit a panel regression in which some regressors are measured with error.

    The model of Hayakawa and Yamagata (2022, equations S.35 and S.36) is::

        y[i,t] = time effect + β'x*[i,t] + γ'w[i,t] + unit effect + error[i,t]
        x[i,t] = x*[i,t] + noise[i,t]

    The error and the noise are ARMA processes whose shocks have a variance for each period. The
    noise may be correlated with the true value, and all regressors with the unit effect.

    Parameters
    ----------
    formula
        Such as ``"ik ~ q + cf"``. Unit and time effects are always included.
    mismeasured
        The regressors that are measured with error.
    error_arma, noise_arma
        The (AR, MA) orders of the equation's error and of the noise. `noise_arma` may be a dict
        with a pair for each mismeasured regressor.
    method
        "cumd" (continuously updated minimum distance, equation 33) or "ml" (Gaussian).
    admissible
        Whether variances must not be negative and MA parts must be invertible. False gives the
        paper's unconstrained estimator.
    cov_type
        "robust" is the sandwich with the observed Hessian. "expected" and "unadjusted" are the two
        forms of Theorem 2, and are too small in finite samples.
    cluster
        A column that is constant within units.
    starts, seed, max_steps
        The number of starts, the seed that draws them from the data, and the most steps in a run.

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
    wide, noisy, regressors = _load(formula, panel, mismeasured, cluster)
    periods = wide.periods or ()
    orders = _orders(error_arma, noise_arma, noisy)
    structure = Structure((0,) * len(periods), orders, len(regressors) - len(noisy), admissible)
    _check_order_condition(structure)

    wide, scales = _standardise(wide)
    stage = first_stage(wide, _count_moments(structure))
    problem = Problem(
        stage.summary,
        Concentrated(structure, method),
        stage.sample,
        stage.moments,
        parameters.region(structure),
        parameters.Report(structure),
        parameters.units(structure, scales),
    )
    found = search(problem, starting_points(structure, stage.moments, starts, seed), settings)

    names = parameters.names(structure, wide.variables[1:], periods)
    processes = zip(["error", *(f"noise in {x}" for x in noisy)], orders, strict=True)
    details = {
        "Formula": formula,
        "Periods": f"{len(periods)}, {periods[0]} to {periods[-1]}",
        "ARMA orders": ", ".join(f"{name} {order}" for name, order in processes),
    }
    slopes = structure.positions.slopes[[wide.variables.index(name) - 1 for name in regressors]]
    description = Description(
        f"Measurement error ({method.upper()})",
        names,
        wide.usage,
        details,
        primary=tuple(slopes.ravel()),
        assumes_normality=True,
    )
    fit = conclude(problem, found, description, cov_type)
    fit = replace(fit, _tests=fit.tests | _latent_tests(fit._estimates, structure, wide))
    negative = (
        parameters.variances(structure) & (found.best.theta < 0) & ~fit._estimates.unidentified
    )
    alerts = negative_variances(np.array(names)[negative])
    if len(explosive := parameters.not_invertible(structure, fit._estimates.values)):
        alerts.append(
            BoundWarning(f"The MA part is not invertible: {listing(np.array(names)[explosive])}.")
        )
    return with_warnings(fit, alerts)
