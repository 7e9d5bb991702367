"""Each unit's influence on a fit's estimates, computed when it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.core.draw import weight_derivatives
from jaxpanel.core.summaries.sample import own_rows
from jaxpanel.results.solved import Solved
from jaxpanel.runtime.blas import single_threaded_blas
from jaxpanel.runtime.devices import placed


class Units(NamedTuple):
    """The ids of the units used, and the label of each one's cluster if there are clusters."""

    ids: pd.Index
    clusters: pd.Index | None


@dataclass(frozen=True, eq=False)
class Influences:
    """`on(matrix, as_in_errors)` has a row for each unit, and a column for each of the matrix's
    combinations of the estimates.

    The rows are derivatives in the unit's weight, or else the terms of the standard errors. Those
    let a parameter on a bound move, and may take an estimated weight as given.
    """

    units: Callable[[], Units]
    on: Callable[[np.ndarray, bool], np.ndarray]

    def through(self, jacobian: np.ndarray) -> "Influences":
        """The influences on a function of the estimates. A row of NaN marks one that has none."""
        known, undefined = np.nan_to_num(jacobian), np.isnan(jacobian).any(axis=1)

        def on(matrix: np.ndarray, as_in_errors: bool) -> np.ndarray:
            rows = self.on(matrix @ known, as_in_errors)
            rows[:, matrix[:, undefined].any(axis=1)] = np.nan
            return rows

        return Influences(self.units, on)


def _units(solved: Solved, ids: pd.Index, labels: pd.Index | None) -> Units:
    sample = solved.problem.sample
    if sample.clusters is None or labels is None:
        return Units(ids, None)
    with placed(solved.devices):
        return Units(ids, labels[own_rows(sample.clusters, sample)])


def _on_solver(solved: Solved, matrix: np.ndarray, as_in_errors: bool) -> np.ndarray:
    problem, inference, theta = solved.problem, solved.inference, solved.found.best.theta
    with single_threaded_blas(), placed(solved.devices):
        if as_in_errors:
            return inference.equations.influence.combined(
                matrix @ inference.released_response
            ).rows()
        if problem.summary.omits_terms(problem.sample):
            return weight_derivatives(solved.pinned, theta, matrix, solved.max_steps)
        return inference.equations.influence.combined(matrix @ inference.response).rows()


def influences_of(solved: Solved, ids: pd.Index, labels: pd.Index | None) -> Influences:
    """Those on the solver's parameters and by-products."""
    return Influences(partial(_units, solved, ids, labels), partial(_on_solver, solved))
