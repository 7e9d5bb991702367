"""Starts for a user's covariance structure that are on the scale of the data."""

import numpy as np
from jax import Array

from jaxpanel.core.criterion import evaluate
from jaxpanel.core.objectives.covariance import rescale
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search, scatter
from jaxpanel.models.steps.searching import Settings, around, search, search_around
from jaxpanel.runtime.frozen import Traced
from jaxpanel.runtime.programs import program

FIRST_ROUND = 16
# The user's start is rescaled if one of its variances is off by the first factor. A scattered start
# may differ from it by the second.
FAR_OFF, WIDEST = 4.0, 10.0
MOST_HALVINGS = 20


@program()
def implied(structure: Traced, theta: Array) -> Array:
    """The covariance at `theta`."""
    return structure(theta)


def _within(ratios: np.ndarray, factor: float) -> bool:
    return bool(((1 / factor <= ratios) & (ratios <= factor)).all())


def _in_data_units(structure: Traced, start: np.ndarray, problem: Problem) -> np.ndarray:
    """The start, moved to the sample's variances if it is far from them."""
    matrix = np.asarray(implied(structure, start))
    if (np.diag(matrix) <= 0).any():
        return start
    ratios = np.diag(problem.summaries.covariance) / np.diag(matrix)
    if _within(ratios, FAR_OFF):
        return start
    moved = rescale(structure, start, matrix, ratios, problem.region)
    value, gradient = evaluate(problem.criterion, moved, problem.summaries)
    return moved if np.isfinite(value) and np.isfinite(gradient).all() else start


def _drawn_in(structure: Traced, points: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Halve each point's distance from `start` until their variances are of one order."""
    variances, points = np.diag(implied(structure, start)), points.copy()
    for point in points:
        for _ in range(MOST_HALVINGS):
            if _within(np.diag(np.asarray(implied(structure, point))) / variances, WIDEST):
                break
            point[:] = (point + start) / 2
    return points


def search_structure(
    structure: Traced, method: str, problem: Problem, start: np.ndarray, settings: Settings
) -> Search:
    """Solve from the user's start, in the data's units, and from points around it."""
    start = _in_data_units(structure, start, problem)
    if method != "cumd":
        return search_around(problem, start, settings, FIRST_ROUND)
    # This criterion levels off as a variance grows, and runs from far away end on that plateau.
    count, more = settings.first_round(FIRST_ROUND), around(problem, start, FIRST_ROUND)
    criterion, summaries, region = problem.criterion, problem.summaries, problem.region
    points = scatter(criterion, summaries, start, region, count, settings.seed)
    return search(
        problem,
        _drawn_in(structure, points, start),
        settings,
        lambda found, rng: _drawn_in(structure, more(found, rng), start),
    )
