"""The table of each estimate's sensitivity to each moment."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxpanel.core.inference.influences import moment_sensitivity
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.solved import Solved

# Gives a Series with the moments' labels, and the factors that restore their units. A moment whose
# factor is NaN plays no part.
MomentUnits = Callable[[], pd.Series]


def covariance_units(
    labels: Sequence[str], scales: np.ndarray | float, means: bool = False
) -> pd.Series:
    """For the means and covariances of columns that were divided by `scales`."""
    sizes, (rows, columns) = np.ones(len(labels)) * scales, np.tril_indices(len(labels))
    names = [f"mean({label})" for label in labels] + [
        f"var({labels[row]})" if row == column else f"cov({labels[column]}, {labels[row]})"
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True)
    ]
    first = sizes * (1.0 if means else np.nan)
    return pd.Series(np.append(first, sizes[rows] * sizes[columns]), names)


def sensitivity_table(
    solved: Solved,
    jacobian: np.ndarray,
    estimates: Estimates,
    primary: list[int],
    units: MomentUnits | None,
) -> pd.DataFrame:
    """A row for each moment and a column for each of `params`. By default, moments are numbered."""
    inference = solved.inference
    moving = inference.rank.keep & ~inference.on_bound
    own = moment_sensitivity(solved.problem, solved.found.best.theta, moving)
    matrix = jacobian @ np.vstack([own, inference.following @ own])
    matrix[estimates.unidentified] = np.nan
    factors = pd.Series(1.0, range(matrix.shape[1])) if units is None else units()
    columns = [estimates.names[at] for at in primary]
    table = pd.DataFrame((matrix[primary] / factors.to_numpy()).T, factors.index, columns)
    return table[factors.notna().to_numpy()].rename_axis("moment")
