"""The tables that every covariance structure has."""

import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxpanel.core.objectives.covariance import MomentDistance
from jaxpanel.core.problem import Problem
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.data.wide import Wide
from jaxpanel.results.tables import Table
from jaxpanel.runtime.programs import program


@program()
def _fitted(criterion: MomentDistance, theta: Array, moments: Moments) -> Array:
    return criterion.fitted(theta, moments)


def column_index(wide: Wide) -> pd.Index:
    """The columns, by variable and any period."""
    index = pd.Index(wide.variables, name="variable")
    if wide.periods is not None:
        index = pd.MultiIndex.from_product([index, wide.periods], names=["variable", "period"])
    return index[wide.positions]


def covariance_tables(
    problem: Problem, theta: np.ndarray, wide: Wide, scales: np.ndarray | float = 1.0
) -> dict[str, Table]:
    """The sample and the fitted covariance, in the data's units, by variable and period."""
    scale = np.repeat(np.ones(len(wide.variables)) * scales, wide.width)

    def table(matrix: ArrayLike) -> pd.DataFrame:
        index = column_index(wide)
        return pd.DataFrame(np.asarray(matrix) * np.outer(scale, scale), index, index)

    return {
        "sample_covariance": lambda: table(problem.summaries.covariance),
        "fitted_covariance": lambda: table(_fitted(problem.criterion, theta, problem.summaries)),
    }
