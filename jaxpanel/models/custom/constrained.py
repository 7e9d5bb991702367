"""What a fit does for the constrained leaves of a start, beyond their bounds."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import ParamSpec

import numpy as np

from jaxpanel.core.charts import Chart
from jaxpanel.core.constraints import Constrained
from jaxpanel.core.labels import constrained_leaves, with_charts
from jaxpanel.errors import silenced, warn
from jaxpanel.results.fit import Fit, record_of
from jaxpanel.results.record import Record

Options = ParamSpec("Options")
MOST_ORDERS = 3
# A rise in the criterion below this share of its magnitude is the solver's tolerance.
TIED = 1e-8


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
