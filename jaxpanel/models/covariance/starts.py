"""Starts for a user's covariance structure that are on the scale of the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxpanel.core import edge
from jaxpanel.core.criterion import Distance, Hold
from jaxpanel.core.labels import Labelled
from jaxpanel.core.linalg import diagonal, vech
from jaxpanel.core.objectives.covariance import CovarianceFit, Structure
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.expansion import point_at
from jaxpanel.core.solvers.levenberg import WARM
from jaxpanel.core.solvers.minimise import run_from
from jaxpanel.core.solvers.multistart import Search, scatter
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.coverage import Coverage, joined
from jaxpanel.core.summaries.grouped import GroupMoments
from jaxpanel.errors import ModelError, listing
from jaxpanel.fitting.searching import Settings, around, search, search_around
from jaxpanel.models.custom import functions
from jaxpanel.runtime.trees import PyTree

FIRST_ROUND = 16
# The user's start is rescaled if one of its variances is off by the first factor. A scattered start
# may differ from it by the second.
FAR_OFF, WIDEST = 4.0, 10.0
MOST_HALVINGS = 20
# The most steps that move the means, and those of each stage of rescaling; and their tolerance.
MEAN_STEPS, STAGE_STEPS = 50, 20
TOLERANCE = 1e-6


def _typical(structure: Structure, thetas: np.ndarray) -> np.ndarray:
    """At each row, the mean of the groups' covariances."""
    return edge.tangents(structure, thetas).value[:, :, 1:].mean(axis=1)


def _within(ratios: np.ndarray, factor: float) -> np.ndarray:
    return np.asarray(((1 / factor <= ratios) & (ratios <= factor)).all(axis=-1))


def near_the_means(
    structure: Structure, start: np.ndarray, cover: Coverage, variances: np.ndarray, region: Region
) -> np.ndarray:
    """The start, moved by least squares if one of its means is over a deviation from the data's.

    From far away, a search would rather inflate the variances than move the means.
    """
    gaps = edge.value_of(structure, start)[:, 0] - cover.origin
    if (np.where(cover.columns, gaps, 0.0) ** 2 <= variances).all():
        return start
    squares = np.tile(np.diag(variances), (len(gaps), 1, 1))
    seen = joined(cover.columns, np.zeros(squares.shape, bool))
    only_means = Coverage(cover.origin, cover.columns[:, None], seen, np.flatnonzero(seen))
    target = GroupMoments(only_means, mean=cover.origin, covariance=squares)
    criterion = CovarianceFit(structure, "unweighted")
    moved = run_from(criterion, target, start, region, MEAN_STEPS, WARM, TOLERANCE).theta
    return np.asarray(moved) if np.isfinite(moved).all() else start


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _ScaleFit(Distance):
    """The distance of the groups' mean covariance from another, in log variances and correlations.

    "cumd" levels off where H is far above S, and "gls" where it is far below. Here an error of
    any factor pulls evenly, and leaves the correlations alone.
    """

    structure: Structure

    @property
    def separable(self) -> bool:
        return True

    def residuals(self, theta: Array, summaries: Array, hold: Hold = stop_gradient) -> Array:
        def shape(covariance: Array) -> Array:
            deviations = jnp.sqrt(diagonal(covariance))
            correlations = covariance / jnp.outer(deviations, deviations)
            return vech(correlations + jnp.diag(jnp.log(deviations)))

        return shape(self.structure(theta)[:, 1:].mean(axis=0)) - shape(summaries)


def _in_data_units(problem: Problem, start: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The start, moved to the sample's variances if it is far from them.

    The correlations stay as far as the structure allows. No stage more than doubles or halves a
    variance: in one leap, a noise variance would turn negative before its loading had shrunk.
    """
    structure = edge.structure_of(problem.criterion)
    (matrix,) = _typical(structure, start[None])
    if (np.diag(matrix) <= 0).any():
        return start
    ratios = variances / np.diag(matrix)
    if _within(ratios, FAR_OFF):
        return start
    criterion = _ScaleFit(structure)
    moved = start
    stages = int(np.ceil(np.abs(np.log2(ratios)).max()))
    for stage in range(1, stages + 1):
        factors = np.sqrt(ratios) ** (stage / stages)
        target = matrix * np.outer(factors, factors)
        run = run_from(criterion, target, moved, problem.region, STAGE_STEPS, WARM, TOLERANCE)
        moved = np.asarray(run.theta)
    there = point_at(problem.criterion, moved, problem.summaries)
    return moved if np.isfinite(there.value) and np.isfinite(there.gradient).all() else start


def _drawn_in(structure: Structure, points: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Halve each point's distance from `start` until their variances are of one order."""
    variances = np.diag(_typical(structure, start[None])[0])
    points = points.copy()
    far = np.arange(len(points))
    for _ in range(MOST_HALVINGS):
        ratios = _typical(structure, points[far]).diagonal(axis1=1, axis2=2) / variances
        far = far[~_within(ratios, WIDEST)]
        if not len(far):
            break
        points[far] = (points[far] + start) / 2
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
    problem: Problem,
    method: str,
    start: np.ndarray,
    variances: np.ndarray,
    settings: Settings,
    others: np.ndarray | None = None,
) -> Search:
    """Solve from the user's start, moved to the data's `variances`, and from points around it.

    If the user gave `others`, those take the place of the points, and all count as near.
    """
    start = _in_data_units(problem, start, variances)
    if others is not None:
        points = np.tile(start, (1 + len(others), 1))
        points[1:, : others.shape[1]] = others
        return search(problem, points, replace(settings, damping=WARM))
    if method != "cumd":
        return search_around(problem, start, settings, FIRST_ROUND)
    # This criterion levels off as a variance grows, and runs from far away end on that plateau.
    structure = edge.structure_of(problem.criterion)
    count = settings.first_round(FIRST_ROUND)
    more = around(problem, start, FIRST_ROUND)
    points = scatter(
        problem.criterion, problem.summaries, start, problem.region, count, settings.seed
    )
    return search(
        problem,
        _drawn_in(structure, points, start),
        settings,
        lambda found, rng: _drawn_in(structure, more(found, rng), start),
    )
