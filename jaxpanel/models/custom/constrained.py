"""What a fit does for the constrained leaves of a start, beyond their bounds."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import ParamSpec

import numpy as np

from jaxpanel.core.charts import Chart
from jaxpanel.core.constraints import Constrained
from jaxpanel.core.labels import Labelled, constrained_leaves, with_charts
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.expansion import point_at
from jaxpanel.core.solvers.run import Region
from jaxpanel.errors import silenced, warn
from jaxpanel.results.fit import Fit, record_of
from jaxpanel.results.record import Record

Options = ParamSpec("Options")
# How far a bound moves in: as a share of the unit interval, or else of the start. Nearer to zero,
# rounding would ruin the second derivative of a function that takes a logarithm.
MARGIN = 1e-10
MOST_ORDERS = 3
# A rise in the criterion below this share of its magnitude is the solver's tolerance.
TIED = 1e-8


def usable_region(problem: Problem, start: Labelled) -> Region:
    """The region, just short of those edges of the constraints where the criterion is not finite.

    A function that takes the log or the root of a leaf has no derivative at zero.
    """
    if not start.constrained:
        return problem.region

    def defined(at: int, value: float) -> bool:
        theta = np.where(np.arange(len(start.names)) == at, value, start.values)
        point = point_at(problem.criterion, theta, problem.summaries)
        return bool(np.isfinite(np.append(point.value, point.gradient)).all())

    lower, upper = map(np.array, problem.region[:2])
    for offset, leaf in start.constrained:
        for at, (low, high) in enumerate(zip(*leaf.box(), strict=True), offset):
            if lower[at] == low < upper[at] and np.isfinite(low) and not defined(at, low):
                margin = MARGIN * (1.0 if np.isfinite(high) else start.values[at])
                lower[at] = min(low + margin, start.values[at])
            if upper[at] == high > lower[at] and np.isfinite(high) and not defined(at, high):
                upper[at] = max(high - MARGIN, start.values[at])
    return problem.region._replace(lower=lower, upper=upper)


def _suited(fit: Record, leaves: list[Constrained]) -> tuple[Chart, ...]:
    values, errors = fit.estimates.values, np.sqrt(np.abs(np.diag(fit.estimates.covariance)))
    return tuple(
        chart.suited(values[part], errors[part], leaf.entries)
        for (part, chart), leaf in zip(fit.solution.problem.charts.each(), leaves, strict=True)
    )


def _no_worse(new: Record, old: Record) -> bool:
    margin = TIED * float(old.solution.found.best.magnitude)
    return new.converged and (not old.converged or new.criterion <= old.criterion + margin)


def in_suitable_order(estimator: Callable[Options, Fit]) -> Callable[Options, Fit]:
    """Fit again if the estimate lies where the chart of a simplex or a matrix is singular.

    In another order of the shares or the variables, the same point is a regular one.
    """
    parameters = signature(estimator)

    @wraps(estimator)
    def run(*arguments: Options.args, **options: Options.kwargs) -> Fit:
        try:
            call = parameters.bind(*arguments, **options)
        except TypeError:
            return estimator(*arguments, **options)  # It says what is wrong with the call.
        start = call.arguments.get("start")
        if not (leaves := [leaf for leaf in constrained_leaves(start) if leaf.chart]):
            return estimator(*arguments, **options)
        tried = [tuple(leaf.chart for leaf in leaves)]
        with silenced():
            best = last = estimator(*arguments, **options)
            while len(tried) < MOST_ORDERS:
                if (charts := _suited(record_of(last), leaves)) in tried:
                    break
                tried.append(charts)
                call.arguments["start"] = with_charts(start, charts)
                last = estimator(*call.args, **call.kwargs)
                best = last if _no_worse(record_of(last), record_of(best)) else best
        for alert in record_of(best).alerts:
            warn(alert)
        return best

    return run
