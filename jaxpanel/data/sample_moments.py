"""A published covariance matrix, in place of the units."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpanel.data.collinearity import first_dependent
from jaxpanel.errors import DataError, listing
from jaxpanel.options import check_count

# Rounding in print leaves a matrix symmetric to many more digits than this.
ASYMMETRY = 1e-8


def _numbers(what: str, values: Any) -> np.ndarray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise DataError(f"The {what} must hold only numbers, in rows of one length.") from None


def _filled(matrix: np.ndarray, names: list[Hashable]) -> np.ndarray:
    """The symmetric matrix of which one triangle may be blank."""
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    for fault, cells in [
        ("is missing or infinite", ~np.isfinite(matrix)),
        ("differs between the two triangles", np.abs(matrix - matrix.T) > ASYMMETRY * scale),
    ]:
        if cells.any():
            row, column = np.argwhere(cells)[0]
            raise DataError(f"The covariance of {names[row]} and {names[column]} {fault}.")
    if (np.diag(matrix) <= 0).any() or first_dependent(matrix):
        raise DataError("The covariance matrix is not positive definite. Look for a typing error.")
    return (matrix + matrix.T) / 2


class SampleMoments:
    """A covariance matrix with its number of units, as data for `fit_covariance`.

    Parameters
    ----------
    covariance
        As it is published, with the divisor n - 1. One triangle may be NaN. A DataFrame names the
        columns.
    n
        The number of units.
    mean
        The means, which a model of the means needs.

    Examples
    --------
    >>> SampleMoments([[2.0, 1.0], [1.0, 3.0]], n=500)
    SampleMoments(2 columns, 500 units)
    """

    def __init__(self, covariance: ArrayLike, n: int, mean: ArrayLike | None = None) -> None:
        named = isinstance(covariance, pd.DataFrame)
        frame: Any = covariance
        if named and set(frame.index) == set(frame.columns):
            frame = frame.loc[frame.columns]
        matrix = _numbers("covariance", frame)
        if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
            raise DataError(f"The covariance must be a square matrix, not of shape {matrix.shape}.")
        names = list(frame.columns) if named else [f"column[{at}]" for at in range(len(matrix))]
        self.covariance = pd.DataFrame(_filled(matrix, names), names, names)
        self.n, self.mean = check_count("n", n, len(matrix) + 1), None
        if mean is not None:
            values = mean.reindex(names) if named and isinstance(mean, pd.Series) else mean
            values = _numbers("mean", values)
            if values.shape != (len(names),) or not np.isfinite(values).all():
                raise DataError(f"mean needs one finite number for each of {listing(names)}.")
            self.mean = pd.Series(values, names)

    def __repr__(self) -> str:
        return f"SampleMoments({len(self.covariance)} columns, {self.n} units)"


class StandIn(NamedTuple):
    """Rows that have exactly the published moments, when each counts as so many units."""

    rows: pd.DataFrame
    groups: np.ndarray | None
    counts: np.ndarray
    has_means: bool


def _rows(moments: SampleMoments) -> pd.DataFrame:
    covariance, n = moments.covariance, moments.n
    axes = np.linalg.cholesky(covariance * (n - 1) / n * len(covariance)).T
    # Twice, so that a single column has as many rows as a covariance needs.
    rows = pd.DataFrame(np.vstack([axes, -axes] * 2), columns=covariance.columns)
    return rows if moments.mean is None else rows + moments.mean


def stand_in(data: Any) -> StandIn | None:
    """For `SampleMoments`, or a dict of them by group. None for other data."""
    grouped = isinstance(data, Mapping) and any(isinstance(x, SampleMoments) for x in data.values())
    if not (grouped or isinstance(data, SampleMoments)):
        return None
    every = data if grouped else {None: data}
    if not all(isinstance(each, SampleMoments) for each in every.values()):
        raise DataError("If one group is given as SampleMoments, all must be.")
    parts = list(map(_rows, every.values()))
    sizes = np.array(list(map(len, parts)))
    return StandIn(
        pd.concat(parts, ignore_index=True),
        pd.Index(list(every)).repeat(sizes).to_numpy() if grouped else None,
        np.repeat([each.n for each in every.values()] / sizes, sizes),
        all(each.mean is not None for each in every.values()),
    )
