"""The tables behind the plots of the criterion, the bandwidth and the periods."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpanel.core.solvers.expansion import expansions
from jaxpanel.errors import JaxpanelError, silenced
from jaxpanel.results.record import Record

MULTIPLES = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
COLUMNS = ["estimate", "std_error", "lower", "upper"]


def criterion_table(fits: Mapping[str, Record], names: Sequence[str]) -> pd.DataFrame:
    """Each fit's criterion along each coefficient, with the others at their estimates."""
    parts = {}
    for period, fit in fits.items():
        solved = fit.solution
        best = solved.found.best.theta
        expand = expansions(solved.problem.criterion, solved.problem.summaries, len(best))
        for at, name in enumerate(names):
            reach = np.fmax(1.25 * abs(best[at]), 4 * solved.error(at))
            points = best + np.outer(np.linspace(-reach, reach, 81), np.eye(len(best))[at])
            index = pd.Index(points[:, at] * solved.scale(at), name="value")
            parts[name, period] = pd.DataFrame({"criterion": expand(points).value}, index)
    return pd.concat(parts, names=["term", "period"])


def _by_term(tables: Mapping[object, pd.DataFrame], level: str) -> pd.DataFrame:
    joined = pd.concat(tables, names=[level, "term"]).swaplevel()
    return joined.loc[joined.index.unique("term")]


def period_table(fits: Mapping[str, Record]) -> pd.DataFrame:
    """Each period's own estimates."""
    return _by_term({period: fit.tidy()[COLUMNS] for period, fit in fits.items()}, "period")


def bandwidth_table(refit: Callable[[float], Record], names: Sequence[str]) -> pd.DataFrame:
    """The estimates at multiples of the bandwidth, with NaN where the fit fails."""

    def attempt(multiple: float) -> pd.DataFrame:
        try:
            with silenced():
                if (fit := refit(multiple)).converged:
                    return fit.tidy().loc[list(names), COLUMNS]
        except JaxpanelError:
            pass
        return pd.DataFrame(np.nan, list(names), COLUMNS)

    return _by_term({multiple: attempt(multiple) for multiple in MULTIPLES}, "multiple")
