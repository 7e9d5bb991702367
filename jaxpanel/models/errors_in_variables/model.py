"""The public function."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import compress
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxpanel.core.summaries.sample import Sample
from jaxpanel.errors import BoundWarning, Use, listing, silenced
from jaxpanel.fitting.estimation import estimate
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.parameters import Parameters
from jaxpanel.fitting.prediction.coefficients import Coefficients, Equation, through_means
from jaxpanel.fitting.running import load_sample
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.errors_in_variables import tables
from jaxpanel.models.errors_in_variables.conditions import Design, Partialled, Variables
from jaxpanel.models.errors_in_variables.data import (
    Rows,
    check_periods,
    chosen_regressors,
    read_rows,
)
from jaxpanel.models.errors_in_variables.interactions import check_method
from jaxpanel.models.errors_in_variables.pooling import constancy_tests, pool
from jaxpanel.models.errors_in_variables.solving import Method, read_bandwidth, read_statistic
from jaxpanel.options import Options, check_choice
from jaxpanel.results.fit import record_of
from jaxpanel.results.record import Record


def _coefficients(means: pd.DataFrame, outcome: str, params: pd.Series) -> Coefficients:
    """A period's own intercept goes with its own slopes, so the pooled slopes need others."""
    slopes = params.drop("Intercept", errors="ignore")
    return through_means(means[[outcome, *slopes.index]], slopes.to_numpy())


def _equation(rows: Rows) -> Equation:
    """From the columns' means in each period."""
    means = rows.usage.mean(rows.units.map(lambda b: np.where(b[1][..., None], b[0], np.nan)))
    means = (means + rows.design.origins) * rows.design.scales
    table = pd.DataFrame(means, list(rows.periods or ()), list(rows.columns))
    return Equation(partial(_coefficients, table, rows.columns[len(rows.mismeasured)]))


def _variables(rows: Rows, correlated_errors: bool | Sequence[str]) -> Variables:
    """The regressors whose errors may depend on each other share one block."""
    if isinstance(correlated_errors, bool):
        linked = set(rows.mismeasured if correlated_errors else ())
    else:
        linked = set(chosen_regressors("correlated_errors", correlated_errors, rows.mismeasured))
    linked |= rows.linked
    size = len(rows.mismeasured)
    blocks = (-1 if name in linked else at for at, name in enumerate(rows.mismeasured))
    return Variables(size, (*blocks, size))


def _describe(rows: Rows, method: Method) -> Model:
    """What the fits to any rows have in common. It has no problem yet."""
    size = len(rows.mismeasured)
    scales = rows.design.scales
    slopes = [*rows.mismeasured, *rows.columns[size + 1 :]]
    table = Parameters(slopes, scale=scales[size] / np.delete(scales, size), shown=rows.regressors)
    details = {"Formula": rows.formula, "Mismeasured": listing(rows.mismeasured, 12)}
    details |= method.details
    if method.conditions.intercept:
        table += Parameters("Intercept", scale=scales[size])
    else:
        details["Transformation"] = "within units"
    separate = method.conditions.statistic.variables.separate
    table += Parameters(["rho2", *(f"tau2.{rows.mismeasured[at]}" for at in separate)], shown=False)
    name = f"Errors in variables ({method.name})"
    return Model(name, None, table, details=details, usage=rows.usage)


def _with_share_warnings(fit: Record) -> Record:
    """Warn of a ρ² or τ² that lies significantly outside the unit interval."""
    every = fit.estimates
    far = np.abs(every.values - 0.5) - 0.5 > 1.96 * every.std_errors
    outside = [
        name for name in compress(every.names, far) if re.fullmatch(r"rho2|tau2\..*[^\]]", name)
    ]
    if not outside:
        return fit
    text = "outside 0 to 1, which implies a negative variance. The model may be misspecified."
    alert = BoundWarning(f"{listing(outside)} lies significantly {text}", use=Use.IF_ROBUST)
    return fit.warned([alert])


def _each_period(
    rows: Rows, sample: Sample, method: Method, design: Design, checked: bool
) -> dict[str, Record]:
    """Their warnings matter only if they are pooled."""
    model = _describe(rows, method)
    fits = {}
    for at, period in enumerate(rows.periods or ()):
        own = design._replace(periods=np.array([[at]]))
        with silenced():
            solved = method.solved(model, sample, own, f" in {period}")
            if not checked:
                solved = replace(solved, checks=None)
            fits[period] = estimate(solved, method.settings)
    return fits


def _model(rows: Rows, sample: Sample, method: Method, pooling: str, design: Design) -> Model:
    names = rows.mismeasured
    every = np.arange(len(rows.periods or [None]))

    def at_multiple(stretch: float) -> Record:
        model = _model(rows, sample, method, pooling, design._replace(stretch=stretch))
        return estimate(model, method.settings)

    own = {"criterion": lambda fit: tables.criterion_table({"all": record_of(fit)}, names)}
    if not method.conditions.linear:
        own["bandwidth"] = lambda _: tables.bandwidth_table(at_multiple, names)
    model = _describe(rows, method)
    if pooling == "stacked":
        return method.solved(
            replace(model, tables=own), sample, design._replace(periods=every[None])
        )

    periods = cache(partial(_each_period, rows, sample, method, design, pooling == "distance"))
    own["periods"] = lambda _: tables.period_table(periods())
    if pooling == "distance":
        own["criterion"] = lambda _: tables.criterion_table(periods(), names)
        return pool(replace(model, tables=own, equation=_equation(rows)), periods())
    averaged = replace(
        model,
        details={**model.details, "Pooling": f"average conditions of {len(every)} periods"},
        tests=lambda _: constancy_tests(model.parameters, periods),
        tables=own,
        equation=_equation(rows),
    )
    return method.solved(averaged, sample, design._replace(periods=every[:, None]))


@estimator("subset", "starts", "seed", "max_steps")
def errors_in_variables(
    formula: str,
    data: Any,
    *,
    mismeasured: str | Sequence[str],
    method: str = "logcf",
    order: int | None = None,
    weight: str | None = None,
    bandwidth: float | None = None,
    correlated_errors: bool | Sequence[str] = False,
    pooling: str = "average",
    within: bool = False,
    **options: Unpack[Options],
) -> Model:
    """Regress on mismeasured variables without instruments. The true regressors must not be normal.

    Parameters
    ----------
    formula
        Such as ``"ik ~ q + cf"``.
    data
        A table with independent rows, a `Panel`, or files from `scan_parquet`.
    mismeasured
        The regressors with classical measurement error. The others are partialled out.
    method
        "logcf" uses derivatives of the log characteristic function (Ben-Moshe, 2016, equation 11).
        "cumulant" uses third and higher cumulants (Erickson, Jiang and Whited, 2014).
    order
        For "logcf" the highest derivative: 2 (the default), or 3 for symmetric regressors. For
        "cumulant" the highest cumulant, from 3 (the default) to 8.
    weight
        How the conditions are weighted. "standardised": Ben-Moshe's weights, on variables with unit
        variance. "paper": the same in the data's units. "efficient": by their inverse variance, in
        a second step. The default is "standardised" for "logcf" of order 2, and otherwise
        "efficient".
    bandwidth
        The highest frequency at which the characteristic function is used, in one over the
        outcome's units. By default, 0.75 over the root mean square of the OLS residuals, in which
        outlying rows count for more.
    correlated_errors
        True if the measurement errors may depend on each other, or a list of those that may. Terms
        that hold the same noise, as q and q:d do, are always among them.
    pooling
        On a Panel, "average" makes one estimate from the average of the periods' conditions, so
        each period has its own intercept and distributions. "stacked" takes all rows as one
        cross-section, clustered by unit. "distance" estimates each period and pools by minimum
        distance, as Erickson and Whited (2000) do; its standard errors are too small.
    within
        Whether to subtract each unit's means first.
    cov_type
        Only "robust", the sandwich.
    starts, seed
        The number of starting values, and the seed that draws them between the direct and the
        reverse regressions. By default 8 run, and more if they disagree.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> frame = jp.simulate.ErrorsInVariablesDesign(n_units=50_000)(seed=0)
    >>> fit = jp.errors_in_variables("y ~ x1 + x2", frame, mismeasured=["x1", "x2"])
    >>> fit.params[["x1", "x2"]].round(1).tolist()
    [1.0, 1.0]
    """
    check_choice("pooling", pooling, ("average", "stacked", "distance"))
    check_choice("within", within, (False, True))
    rows = read_rows(formula, data, mismeasured, within, options)
    statistic, weight = read_statistic(method, order, weight, _variables(rows, correlated_errors))
    check_method(rows.products, method, order)
    design = rows.design._replace(bandwidth=read_bandwidth(bandwidth, method))
    if len(rows.periods or ()) < 2:
        pooling = "stacked"
    if pooling != "stacked":
        check_periods(rows)
    conditions = Partialled(statistic, reports=True, intercept=not within)
    chosen = Method(conditions, weight, Settings.of(options))
    model = _model(rows, load_sample(rows.units, rows.usage), chosen, pooling, design)
    return replace(model, finish=_with_share_warnings)
