"""Choose the ARMA orders and the breaks by BIC (Remark 7).

Those are numbers in a structure's `Case`, so the candidates share their compiled programs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from jaxpanel.core.infer import infer
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search
from jaxpanel.errors import ModelError
from jaxpanel.fitting.convergence import failure_to_converge
from jaxpanel.fitting.first_stage import FirstStage
from jaxpanel.fitting.searching import Settings, Unsettled
from jaxpanel.models.measurement_error.parameters import problem_of
from jaxpanel.models.measurement_error.specification import order_condition
from jaxpanel.models.measurement_error.starts import solve
from jaxpanel.models.measurement_error.structure import Structure

COLUMNS = ["error_arma", "noise_arma", "breaks", "criterion", "stat", "df", "bic", "note"]


def _judged(problem: Problem, found: Search, cov_type: str) -> dict[str, Any]:
    inference = infer(problem, found.best.theta, cov_type)
    if failure_to_converge(found, inference, problem):
        return {"criterion": found.best.value, "note": "not converged"}
    size = int(problem.sample.n_units)
    df = inference.df or 0
    stat = size * found.best.value
    if df and cov_type != "unadjusted":
        stat = inference.misfit().stat
    notes = []
    if len(inference.rank.pivots):
        notes.append("not fully identified")
    if isinstance(found, Unsettled):
        notes.append("the search gave up")
    return {
        "criterion": found.best.value,
        "stat": stat,
        "df": df,
        "bic": stat - df * np.log(size),
        "note": ", ".join(notes),
    }


def select(
    structures: list[Structure],
    stage: FirstStage,
    method: str,
    settings: Settings,
    periods: Sequence[str],
    progress: bool,
) -> tuple[Structure, Search, pd.DataFrame]:
    """The candidate with the lowest BIC, its search, and the table of all candidates."""
    rows = []
    searches = {}
    for structure in tqdm(structures, "candidates", disable=not progress, delay=1):
        error, *noise = structure.orders
        row = {
            "error_arma": error,
            "noise_arma": tuple(noise) if noise[1:] else noise[0],
            "breaks": tuple(periods[position] for position in structure.breaks),
            "note": order_condition(structure),
        }
        if row["note"] is None:
            problem = problem_of(structure, stage, method)
            searches[structure] = solve(structure, problem, settings)
            row |= _judged(problem, searches[structure], settings.cov_type)
        rows.append(row)
    table = pd.DataFrame(rows, columns=COLUMNS).sort_values("bic", kind="stable")
    if table["bic"].isna().all():
        raise ModelError("No candidate converged. Raise starts or max_steps, or try other orders.")
    best = structures[table.index[0]]
    return best, searches[best], table.reset_index(drop=True)
