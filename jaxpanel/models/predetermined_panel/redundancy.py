"""Columns that others determine, such as a dummy in a year in which no unit changes it.

They would make the covariance matrix singular, so the model is written without them.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.statistics import Covariance
from jaxpanel.data.wide import Wide

# A relation holds by chance in too few units. It needs so many more than it has columns.
SPARE_UNITS = 5
# The consecutive equations to search together, where few units have all periods.
WINDOW = 3


def complete_moments(wide: Wide, columns: Sequence[int]) -> Covariance:
    """Those of the units that have all these columns."""

    def moments(rows: np.ndarray) -> Covariance:
        own = rows[:, columns]
        return Covariance.of(own[~np.isnan(own).any(axis=1)])

    return wide.rows.total(moments)


def _relations(wide: Wide, columns: list[int]) -> Iterator[tuple[int, list[int], np.ndarray]]:
    """Each column that earlier ones determine in all units that have them, and their weights.

    The last weight is a constant.
    """
    count, _, variance = complete_moments(wide, columns)
    left = list(range(len(columns))) if count > len(columns) + SPARE_UNITS else []
    while found := first_dependent(variance[np.ix_(left, left)]):
        *causes, column = involved = [columns[left[at]] for at in (*found[1], found[0])]
        del left[found[0]]
        _, mean, own = complete_moments(wide, involved)
        if causes and (again := first_dependent(own)) and again[0] == len(causes):
            # Rounded, so that a column which repeats another does so exactly.
            weights = [
                float(f"{each:.11g}") for each in np.linalg.solve(own[:-1, :-1], own[:-1, -1])
            ]
            yield column, causes, np.append(weights, mean[-1] - mean[:-1] @ weights)


def combinations(wide: Wide, design: np.ndarray) -> np.ndarray:
    """Each column in terms of those that are needed and a constant: (columns, columns + 1)."""
    low, high = wide.extremes
    varies = high - low > 1e-14 * np.abs(high)
    matrix, periods = np.column_stack([np.diag(varies), high * ~varies]), design.shape[1]
    used = design.any(axis=0) | np.eye(len(low), dtype=bool)[-periods:]
    sets = [varies]
    if wide.spread.count.min() < wide.usage.n_units:
        sets += [used[t : t + WINDOW].any(axis=0) for t in range(periods - WINDOW + 1)]
    for among in sets:
        columns = np.flatnonzero(among & (np.diag(matrix) > 0)).tolist()
        for column, causes, weights in _relations(wide, columns):
            step = np.eye(len(matrix) + 1)
            step[column, [column, *causes, -1]] = [0.0, *weights]
            matrix = matrix @ step
    return matrix
