"""Which rows of other data a fit can speak of."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.formulas.formula import Values
from jaxpanel.data.grid import Grid
from jaxpanel.data.statistics import Covariance
from jaxpanel.data.timeline import period_name
from jaxpanel.errors import DataError

# A relation is exact if it leaves less than this share of a regressor's size.
EXACT = 1e-5


class Relation(NamedTuple):
    """In all rows of the fit, the regressor `name` equals `constant` plus a sum of the others."""

    name: str
    constant: float
    slopes: dict[str, float]
    tolerance: float

    def broken(self, regressors: dict[str, np.ndarray]) -> np.ndarray:
        """The cells in which it does not, so that the missing coefficient would matter."""
        rest = sum(slope * regressors[name] for name, slope in self.slopes.items())
        return np.abs(regressors[self.name] - self.constant - rest) > self.tolerance


def relations(
    moments: Covariance, names: Sequence[str], estimated: Sequence[str]
) -> list[Relation]:
    """Those of the regressors without an estimate. One that unit effects absorb has none."""
    variance, mean = moments.variance, moments.mean
    kept, scales = [names.index(name) for name in estimated], np.sqrt(np.diag(variance))
    units = np.where(scales > 0, scales, 1.0)[kept]
    correlations, found = variance[np.ix_(kept, kept)] / np.outer(units, units), []
    for at in (at for at in range(len(names)) if at not in kept):
        slopes = np.linalg.lstsq(correlations, variance[kept, at] / units)[0] / units
        tolerance = EXACT * scales[at] + 1e-12 * abs(mean[at])
        if variance[at, at] - slopes @ variance[kept, at] <= tolerance**2:
            own = dict(zip(estimated, slopes, strict=True))
            found.append(Relation(names[at], mean[at] - slopes @ mean[kept], own, tolerance))
    return found


def _step(periods: pd.Index) -> float:
    """The length of a period, in days for dates."""
    if isinstance(periods, pd.PeriodIndex):
        periods = periods.to_timestamp()
    step = (periods[1:] - periods[:-1]).min()
    return step / pd.Timedelta(days=1) if isinstance(step, pd.Timedelta) else float(step)


def check_dates(regressors: Values, fitted: pd.Index, grid: Grid) -> None:
    """Refuse a panel in which L() or initial() has another meaning than in the `fitted` periods."""
    lags, periods = {lag for each in regressors for _, lag in each.dating.dates}, grid.panel.periods
    if None in lags and (first := period_name(fitted[0])) != grid.period_names[0]:
        raise DataError(
            f"initial() is the value in {first}, but this panel begins in {grid.period_names[0]}. "
            "Let it begin in the same period."
        )
    # Months differ in length.
    if any(lags) and len(periods) > 1 and not 0.85 < _step(periods) / _step(fitted) < 1.15:
        raise DataError(
            f"L() goes back one period, as from {period_name(fitted[1])} to "
            f"{period_name(fitted[0])}, but this panel's periods have another length. Give it the "
            "same step."
        )
