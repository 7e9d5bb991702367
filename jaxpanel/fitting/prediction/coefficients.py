"""What multiplies each regressor in each period, and each period's intercept."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.grid import Grid
from jaxpanel.errors import ModelError, listing
from jaxpanel.results.estimates import Estimates


class Coefficients(NamedTuple):
    """`slopes` has a column for each regressor with an estimate.

    Both parts have a row for each period that has its own. All others have the `common` slopes and
    intercept, which are those of the base period if there are time effects.
    """

    slopes: pd.DataFrame
    intercepts: pd.Series
    common: pd.Series | None = None

    def apply(self, regressors: dict[str, np.ndarray], grid: Grid) -> np.ndarray:
        """The predictions, (units, periods)."""
        periods, common = list(grid.period_names), self.common
        slopes, intercepts = self.slopes.reindex(periods), self.intercepts.reindex(periods)
        if common is not None:
            slopes, intercepts = slopes.fillna(common), intercepts.fillna(common["Intercept"])
        total = np.zeros(grid.shape) + intercepts.to_numpy(float)
        for name, slope in slopes.items():
            total += regressors[name] * slope.to_numpy(float)
        return total


class Equation(NamedTuple):
    """What the labels of a model's estimates do not tell.

    Attributes
    ----------
    by_period
        From `params` to the coefficients, if the time effects are not among the estimates.
    differenced
        Whether a row that is used stands for its change since the period before.
    link
        From the estimates and the linear index to the prediction, if that is not the index.
    """

    by_period: Callable[[pd.Series], Coefficients] | None = None
    differenced: bool = False
    link: Callable[[Estimates, np.ndarray], np.ndarray] | None = None


def through_means(means: pd.DataFrame, slopes: np.ndarray) -> Coefficients:
    """The intercepts that fit each period's means: the outcome's, and then the regressors'."""
    regressors = means.iloc[:, 1:]
    slopes = np.broadcast_to(slopes, regressors.shape)
    intercepts = means.iloc[:, 0] - (regressors * slopes).sum(axis=1)
    return Coefficients(pd.DataFrame(slopes, means.index, regressors.columns), intercepts)


def check_identified(estimates: Estimates, names: Collection[str]) -> None:
    """Refuse coefficients whose values are arbitrary."""
    every = zip(estimates.names, estimates.unidentified, strict=True)
    if arbitrary := [name for name, flat in every if flat and name in names]:
        raise ModelError(
            f"Residuals and predictions need {listing(arbitrary)}, which the fit does not identify."
        )


def by_label(estimates: Estimates, regressors: Sequence[str], grid: Grid) -> Coefficients:
    """Estimates are labelled as the regressors, as "Intercept", and as ``year[1990]``."""
    values = dict(zip(estimates.names, estimates.values, strict=True))
    others = {name: value for name, value in values.items() if name not in regressors}
    labels = {period: f"{grid.panel.time}[{period}]" for period in grid.periods or ()}
    labels = {period: label for period, label in labels.items() if label in others}
    check_identified(estimates, {*regressors, "Intercept", *labels.values()})
    slopes = {name: values[name] for name in regressors if name in values}
    intercept = others.get("Intercept", 0.0)
    return Coefficients(
        pd.DataFrame(columns=list(slopes), dtype=float),
        pd.Series(
            {period: intercept + others[label] for period, label in labels.items()}, dtype=float
        ),
        pd.Series(slopes | {"Intercept": intercept}),
    )
