"""The public function."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.core.objectives.groups import one_group
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.errors import BoundWarning, JaxpanelWarning, Use, listing, silenced
from jaxpanel.fitting.estimation import Description
from jaxpanel.fitting.prediction.coefficients import Coefficients, Equation, through_means
from jaxpanel.fitting.running import load_sample, public_estimator
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.errors_in_variables import tables
from jaxpanel.models.errors_in_variables.data import (
    Rows,
    check_periods,
    chosen_regressors,
    read_rows,
)
from jaxpanel.models.errors_in_variables.interactions import check_method
from jaxpanel.models.errors_in_variables.pooling import constancy_tests, pool
from jaxpanel.models.errors_in_variables.solving import Method, read_bandwidth, read_method
from jaxpanel.models.errors_in_variables.statistics import Cumulants, Design
from jaxpanel.options import check_choice
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.results.record import Record
from jaxpanel.results.tables import Table
from jaxpanel.runtime.devices import DeviceChoice


def _coefficients(means: pd.DataFrame, outcome: str, params: pd.Series) -> Coefficients:
    """A period's own intercept goes with its own slopes, so the pooled slopes need others."""
    slopes = params.drop("Intercept", errors="ignore")
    return through_means(means[[outcome, *slopes.index]], slopes.to_numpy())


def _equation(rows: Rows, means: np.ndarray) -> Equation:
    """From the standardised columns' `means` in each period."""
    means = (means + rows.design.origins) * rows.design.scales
    table = pd.DataFrame(means, list(rows.periods or ()), list(rows.columns))
    return Equation(partial(_coefficients, table, rows.columns[len(rows.mismeasured)]))


def _describe(rows: Rows, method: Method) -> tuple[Description, np.ndarray]:
    """The reported names, and the factors that restore the data's units."""
    statistic, size = method.statistic, len(rows.mismeasured)
    slopes = [*rows.mismeasured, *rows.columns[size + 1 :]]
    intercept = ["Intercept"] * statistic.intercept
    shares = ["rho2", *(f"tau2.{rows.mismeasured[at]}" for at in statistic.separate)]
    names, scales = (*slopes, *intercept, *shares), rows.design.scales
    scale = [*scales[size] / np.delete(scales, size), *[scales[size]] * len(intercept)]
    details = {
        "Formula": rows.formula,
        "Mismeasured": listing(rows.mismeasured, 12),
    } | method.details
    if not statistic.intercept:
        details["Transformation"] = "within units"
    primary = tuple(map(names.index, [*rows.regressors, *intercept]))
    description = Description(
        f"Errors in variables ({method.name})", names, rows.usage, details, primary=primary
    )
    return description, np.array(scale + [1.0] * len(shares))


def _share_warnings(fit: Record) -> list[JaxpanelWarning]:
    """Warn of a ρ² or τ² that lies significantly outside the unit interval."""
    every = fit.estimates
    far = np.abs(every.values - 0.5) - 0.5 > 1.96 * every.std_errors
    outside = [
        name for name in compress(every.names, far) if re.fullmatch(r"rho2|tau2\..*[^\]]", name)
    ]
    if not outside:
        return []
    text = "outside 0 to 1, which implies a negative variance. The model may be misspecified."
    return [BoundWarning(f"{listing(outside)} lies significantly {text}", use=Use.IF_ROBUST)]


def _each_period(rows: Rows, sample: Sample, method: Method, design: Design) -> dict[str, Record]:
    description, scale = _describe(rows, method)
    fits = {}
    for at, period in enumerate(rows.periods or ()):
        where = f" in {period}"
        with silenced():
            fits[period] = method.fit(one_group(sample, at), design, description, scale, where)
    return fits


def _fit(rows: Rows, sample: Sample, method: Method, pooling: str, stretch: float = 1.0) -> Record:
    description, scale = _describe(rows, method)
    design = rows.design._replace(stretch=stretch)
    # The fits whose criteria were minimised.
    fits: dict[str, Record] = {}
    own: dict[str, Table] = {"criterion": partial(tables.criterion_table, fits, rows.mismeasured)}
    if not isinstance(method.statistic, Cumulants):
        refit = partial(_fit, rows, sample, method, pooling)
        own["bandwidth"] = partial(tables.bandwidth_table, refit, rows.mismeasured)
    if pooling == "stacked":
        fits["all"] = method.fit(sample, design, replace(description, tables=dict(own)), scale)
        return fits["all"]

    periods = cache(partial(_each_period, rows, sample, method, design))
    own["periods"] = lambda: tables.period_table(periods())
    means = rows.usage.mean(rows.units.map(lambda b: np.where(b[1][..., None], b[0], np.nan)))
    whole = replace(description, tables=dict(own), equation=_equation(rows, means))
    if pooling == "distance":
        fits |= periods()
        return pool(method, sample, fits, whole)
    whole = replace(
        whole,
        details=whole.details | {"Pooling": f"average conditions of {len(means)} periods"},
        later_tests=partial(constancy_tests, method, sample, periods, description),
    )
    fits["all"] = replace(method, averaged=True).fit(sample, design, whole, scale)
    return fits["all"]


@public_estimator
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
    cov_type: str = "robust",
    subset: str | None = None,
    cluster: Hashable = None,
    unit_weights: Hashable = None,
    starts: int | None = None,
    seed: int = 0,
    max_steps: int = 1000,
    device: DeviceChoice = None,
) -> Fit:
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
    subset
        A condition on the rows to use, such as ``"year >= 2009 & size == 1"``.
    cov_type
        Only "robust", the sandwich.
    cluster
        A column that is constant within units, such as the industry. Inference then allows for any
        dependence among the units of a cluster.
    starts, seed
        The number of starting values, and the seed that draws them between the direct and the
        reverse regressions. By default 8 run, and more if they disagree.
    max_steps
        The most steps that the solver may take from one start.
    unit_weights
        A column of sampling weights that is constant within units.
    device
        "cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX's default device.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> frame = jp.simulate.ErrorsInVariablesDesign(n_units=50_000)(seed=0)
    >>> fit = jp.errors_in_variables("y ~ x1 + x2", frame, mismeasured=["x1", "x2"])
    >>> fit.params[["x1", "x2"]].round(1).tolist()
    [1.0, 1.0]
    """
    check_choice("cov_type", cov_type, ("robust",))
    check_choice("pooling", pooling, ("average", "stacked", "distance"))
    check_choice("within", within, (False, True))
    settings = Settings(cov_type, starts, seed, max_steps)
    rows = read_rows(formula, data, mismeasured, within, cluster, unit_weights, subset)
    linked = rows.mismeasured if correlated_errors is True else ()
    if not isinstance(correlated_errors, bool):
        linked = chosen_regressors("correlated_errors", correlated_errors, rows.mismeasured)
    linked = (*linked, *rows.linked)
    size = len(rows.mismeasured)
    blocks = (*(-1 if name in linked else at for at, name in enumerate(rows.mismeasured)), size)
    estimator = read_method(method, order, weight, settings, size, blocks, True, not within)
    check_method(rows.products, method, order)
    rows = rows._replace(design=rows.design._replace(bandwidth=read_bandwidth(bandwidth, method)))
    if len(rows.periods or ()) < 2:
        pooling = "stacked"
    if pooling != "stacked":
        check_periods(rows)
    fit = _fit(rows, load_sample(rows.units, rows.usage), estimator, pooling)
    return fit_of(fit.warned(_share_warnings(fit)))
