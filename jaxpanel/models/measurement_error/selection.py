"""Choose the ARMA orders and the breaks by BIC (Remark 7).

All candidates are fitted as one envelope structure with some parameters fixed, and with the break
dates as data. So the search compiles once, and not once for each candidate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from tqdm import tqdm

from jaxpanel.core.infer import infer
from jaxpanel.core.objectives.concentrated import Concentrated, Regression
from jaxpanel.core.solvers.multistart import Search
from jaxpanel.core.solvers.run import Region
from jaxpanel.errors import ModelError
from jaxpanel.fitting.convergence import failure_to_converge
from jaxpanel.fitting.first_stage import FirstStage
from jaxpanel.fitting.searching import Settings, Unsettled, search
from jaxpanel.models.measurement_error import parameters
from jaxpanel.models.measurement_error.specification import order_condition
from jaxpanel.models.measurement_error.starts import (
    FIRST_ROUND,
    complete,
    draw_coefficients,
    further_coefficients,
)
from jaxpanel.models.measurement_error.structure import Structure


@dataclass(frozen=True)
class Envelope:
    """`largest`, with its break dates read from the end of the vector."""

    largest: Structure

    def __call__(self, theta: Array) -> Regression:
        """The regression at these parameters and dates."""
        size = self.largest.size
        return self.largest(theta[:size], theta[size:])

    def slots(self, structure: Structure) -> np.ndarray:
        """Where a candidate's parameters stand. Its missing lags are zero coefficients."""
        at = self.largest.positions
        lags = [
            [
                block[: order[part]]
                for block, order in zip(
                    self.largest.by_process(values, part), structure.orders, strict=True
                )
            ]
            for part, values in enumerate([at.ar, at.ma])
        ]
        slopes = at.slopes[:, : len(structure.breaks) + 1]
        return np.concatenate([np.ravel(block) for block in (slopes, *lags[0], *lags[1], *at[3:])])

    def dates(self, structure: Structure) -> np.ndarray:
        """A candidate's breaks. Those it lacks fall after the last period."""
        spare = len(self.largest.breaks) - len(structure.breaks)
        return np.array([*structure.breaks, *[structure.periods] * spare], float)


def _fit_candidate(
    envelope: Envelope,
    structure: Structure,
    stage: FirstStage,
    method: str,
    settings: Settings,
    size: int,
) -> tuple[dict[str, Any], np.ndarray]:
    slots, dates = envelope.slots(structure), envelope.dates(structure)
    fixed = np.concatenate([np.zeros(envelope.largest.size), dates])
    region = Region(fixed.copy(), fixed.copy(), np.full(len(fixed), np.inf))
    for whole, part in zip(region, parameters.region(structure), strict=True):
        whole[slots] = part

    def embedded(drawn: np.ndarray) -> np.ndarray:
        coefficients = np.zeros((len(drawn), int(envelope.largest.positions.effect_variance)))
        coefficients[:, slots[: drawn.shape[1]]] = drawn
        starts = complete(envelope.largest, coefficients, stage.moments, dates)
        return np.hstack([starts, np.tile(dates, (len(starts), 1))])

    def further(found: Search, rng: np.random.Generator) -> np.ndarray:
        optima = found.runs.theta[found.optima][:, slots]
        return embedded(further_coefficients(structure, stage.moments, optima, rng))

    problem = stage.problem(Concentrated(envelope, method), region)
    count = settings.first_round(FIRST_ROUND)
    first = draw_coefficients(structure, stage.moments, count, settings.seed)
    found = search(problem, embedded(first), settings, further)
    inference = infer(problem, found.best.theta, settings.cov_type)
    row: dict[str, Any] = {"criterion": found.best.value, "note": "not converged"}
    if not failure_to_converge(found, inference, problem):
        stat, df = size * found.best.value, inference.df or 0
        if df and settings.cov_type != "unadjusted":
            stat = inference.misfit().stat
        notes = ["not fully identified"] * bool(len(inference.rank.pivots))
        note = ", ".join(notes + ["the search gave up"] * isinstance(found, Unsettled))
        row |= {"stat": stat, "df": df, "bic": stat - df * np.log(size), "note": note}
    return row, found.best.theta[slots]


def select(
    structures: list[Structure],
    stage: FirstStage,
    method: str,
    settings: Settings,
    periods: Sequence[str],
    size: int,
    progress: bool,
) -> tuple[Structure, np.ndarray, pd.DataFrame]:
    """The candidate with the lowest BIC, its estimate, and the table of all candidates."""
    feasible = [structure for structure in structures if not order_condition(structure)]
    orders = np.max([structure.orders for structure in feasible], axis=0).tolist()
    breaks = tuple(range(1, 1 + max(len(structure.breaks) for structure in feasible)))
    envelope = Envelope(replace(feasible[0], orders=tuple(map(tuple, orders)), breaks=breaks))
    rows, estimates = [], {}
    for number, structure in enumerate(
        tqdm(structures, "candidates", disable=not progress, delay=1)
    ):
        row: dict[str, Any] = {"note": order_condition(structure)}
        if structure in feasible:
            row, estimates[number] = _fit_candidate(
                envelope, structure, stage, method, settings, size
            )
        error, *noise = structure.orders
        dates = tuple(periods[position] for position in structure.breaks)
        rows.append(
            {
                "error_arma": error,
                "noise_arma": tuple(noise) if noise[1:] else noise[0],
                "breaks": dates,
            }
            | row
        )
    columns = ["error_arma", "noise_arma", "breaks", "criterion", "stat", "df", "bic", "note"]
    table = pd.DataFrame(rows, columns=columns).sort_values("bic", kind="stable")
    if table["bic"].isna().all():
        raise ModelError("No candidate converged. Raise starts or max_steps, or try other orders.")
    best = table.index[0]
    return structures[best], estimates[best], table.reset_index(drop=True)
