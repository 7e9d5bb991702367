"""Find the columns of a covariance matrix that earlier ones explain."""

import numpy as np

# The share of a column's variance that the earlier columns must leave unexplained.
COLLINEAR = 1e-11


def _correlation(covariance: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    scale = np.where(scale > 0, scale, 1.0)
    return covariance / np.outer(scale, scale)


def independent_columns(covariance: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Which columns the earlier ones do not explain, and leave a variance above `least`."""
    correlation = _correlation(covariance)
    root, kept = np.zeros_like(correlation), np.zeros(len(correlation), bool)
    for column in range(len(root)):
        rest = correlation[column:, column] - root[column:, :column] @ root[column, :column]
        if rest[0] > COLLINEAR and rest[0] * covariance[column, column] > least:
            root[column:, column], kept[column] = rest / np.sqrt(rest[0]), True
    return kept


def first_dependent(covariance: np.ndarray) -> tuple[int, np.ndarray] | None:
    """The first column that earlier ones explain, and which of them it takes."""
    if (kept := independent_columns(covariance)).all():
        return None
    column, correlation = int(kept.argmin()), _correlation(covariance)
    weights = np.linalg.solve(correlation[:column, :column], correlation[:column, column])
    return column, np.flatnonzero(np.abs(weights) > 1e-4)
