"""Starts for a user's covariance structure that are on the scale of the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array

from jaxpanel.core.criterion import evaluate
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.covariance import STAGE_TOLERANCE, rescale
from jaxpanel.core.objectives.grouped import GroupFit
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.levenberg import WARM
from jaxpanel.core.solvers.minimise import run_from
from jaxpanel.core.solvers.multistart import Search, scatter
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.coverage import Coverage, joined
from jaxpanel.core.summaries.grouped import GroupMoments
from jaxpanel.core.tracing import GroupTerms
from jaxpanel.errors import ModelError, listing
from jaxpanel.fitting.searching import Settings, around, search, search_around
from jaxpanel.models.custom import functions
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

FIRST_ROUND = 16
# The user's start is rescaled if one of its variances is off by the first factor. A scattered start
# may differ from it by the second.
FAR_OFF, WIDEST = 4.0, 10.0
MOST_HALVINGS = 20
MEAN_STEPS = 50

Square = Callable[[Array], Array]


@program()
def implied(structure: Square, theta: Array) -> Array:
    """The covariance at `theta`."""
    return structure(theta)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Typical:
    """The mean of the groups' covariances."""

    terms: GroupTerms

    def __call__(self, theta: Array) -> Array:
        """At `theta`."""
        return self.terms.stacked(theta)[:, 1:].mean(axis=0)


def near_the_means(
    terms: GroupTerms, start: np.ndarray, cover: Coverage, variances: np.ndarray, region: Region
) -> np.ndarray:
    """The start, moved by least squares if one of its means is over a deviation from the data's.

    From far away, a search would rather inflate the variances than move the means.
    """
    gaps = np.asarray(implied(terms.stacked, start))[:, 0] - cover.origin
    if (np.where(cover.columns, gaps, 0.0) ** 2 <= variances).all():
        return start
    squares = np.tile(np.diag(variances), (len(gaps), 1, 1))
    seen = joined(cover.columns, np.zeros(squares.shape, bool))
    only_means = Coverage(cover.origin, cover.columns[:, None], seen, np.flatnonzero(seen))
    target = GroupMoments(only_means, terms=joined(cover.origin, squares))
    run = run_from(
        GroupFit(terms, "unweighted"), target, start, region, MEAN_STEPS, WARM, STAGE_TOLERANCE
    )
    moved = np.asarray(run.theta)
    return moved if np.isfinite(moved).all() else start


def _within(ratios: np.ndarray, factor: float) -> bool:
    return bool(((1 / factor <= ratios) & (ratios <= factor)).all())


def _in_data_units(
    structure: Square, start: np.ndarray, problem: Problem, variances: np.ndarray
) -> np.ndarray:
    """The start, moved to the sample's variances if it is far from them."""
    matrix = np.asarray(implied(structure, start))
    if (np.diag(matrix) <= 0).any():
        return start
    ratios = variances / np.diag(matrix)
    if _within(ratios, FAR_OFF):
        return start
    moved = rescale(structure, start, matrix, ratios, problem.region)
    value, gradient = evaluate(problem.criterion, moved, problem.summaries)
    return moved if np.isfinite(value) and np.isfinite(gradient).all() else start


def _drawn_in(structure: Square, points: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Halve each point's distance from `start` until their variances are of one order."""
    variances, points = np.diag(implied(structure, start)), points.copy()
    for point in points:
        for _ in range(MOST_HALVINGS):
            if _within(np.diag(np.asarray(implied(structure, point))) / variances, WIDEST):
                break
            point[:] = (point + start) / 2
    return points


def read_others(starts: Sequence[PyTree], first: Labelled) -> np.ndarray:
    """Further starts as rows, in the order of the first."""
    rows = np.zeros((len(starts), len(first.names)))
    for row, start in zip(rows, starts, strict=True):
        own = dict(zip(*functions.read_start(start)[:2], strict=True))
        if odd := sorted(own.keys() ^ set(first.names)):
            raise ModelError(
                f"Each of starts must be like start, but one differs in {listing(odd)}."
            )
        row[:] = [own[name] for name in first.names]
    return rows


def search_structure(
    structure: Square,
    method: str,
    problem: Problem,
    start: np.ndarray,
    variances: np.ndarray,
    settings: Settings,
    others: np.ndarray | None = None,
) -> Search:
    """Solve from the user's start, moved to the data's `variances`, and from points around it.

    If the user gave `others`, those take the place of the points, and all count as near.
    """
    start = _in_data_units(structure, start, problem, variances)
    if others is not None:
        points = np.tile(start, (1 + len(others), 1))
        points[1:, : others.shape[1]] = others
        return search(problem, points, replace(settings, damping=WARM))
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
