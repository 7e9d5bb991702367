"""Standard errors and the test of fit, from each unit's influence on the first-order condition."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.engine.criterion import Criterion, Distance, Reduction, Unreduced
from jaxpanel.engine.linalg import jacobian_and_value
from jaxpanel.engine.problem import Problem
from jaxpanel.engine.programs import program
from jaxpanel.engine.rank import Rank, column_lengths, information_rank, jacobian_rank
from jaxpanel.engine.sample import PyTree, Sample
from jaxpanel.engine.stepwise import Stepwise
from jaxpanel.engine.sums import Scores, gram, second_moment, sum_over_clusters

COV_TYPES = ("robust", "expected", "unadjusted")


class Misfit(NamedTuple):
    """The limit of N times a distance criterion's minimum, when the model holds.

    It is a sum of `df` chi-squares with weights that add to `trace`, and whose squares add to
    `square_trace`. They come from `variance`, which is N times that of the residuals.
    """

    df: int
    trace: float
    square_trace: float
    variance: np.ndarray

    def adjust(self, stat: float) -> float:
        """Scale and shift `stat` to the mean and variance of a chi-square with `df`."""
        if not self.square_trace > 0:
            return np.nan
        return max(self.df + (stat - self.trace) * np.sqrt(self.df / self.square_trace), 0.0)


class Inference(NamedTuple):
    """What the derivatives say at an estimate, in the solver's coordinates.

    Attributes
    ----------
    covariance
        Of the parameters and any by-products. Zero for fixed parameters and for the rank's pivots,
        and NaN unless `minimum`.
    unadjusted
        The variance that the criterion's Hessian alone implies.
    flat
        The rank's flat directions, with the by-products' moves along them.
    minimum
        Whether the Hessian is positive definite in the identified, interior directions.
    remaining
        How many standard errors a further Newton step would move any parameter.
    df, misfit
        For a `Distance`: its surplus of conditions, and the limit of its minimum. That costs more
        than the standard errors, so it is computed on demand.
    """

    covariance: np.ndarray
    unadjusted: np.ndarray
    rank: Rank
    flat: np.ndarray
    on_bound: np.ndarray
    minimum: bool
    remaining: float
    df: int | None
    misfit: Callable[[], Misfit]


def _influence(
    function: Callable[[Array, PyTree], Array],
    summary: Reduction,
    theta: Array,
    sample: Sample,
    summaries: PyTree,
) -> tuple[Array, Array, Scores]:
    """A function's values, its derivatives in `theta`, and the units' influences on it."""
    values, pull = jax.vjp(
        lambda theta, at: function(theta, summary.moved(summaries, at)),
        theta,
        summary.coordinates(summaries),
    )
    slopes, sensitivity = jax.vmap(pull)(jnp.eye(len(values)))
    return values, slopes, summary.influence(sensitivity, sample, summaries)


@program(static=2)
def _differentiate(
    summary: Any, criterion: Criterion, theta: Array, sample: Sample, summaries: PyTree
) -> tuple[Array, ...]:
    """The equations, their derivatives, N times their variance, N, and what shows the rank.

    That is the residuals' Jacobian, or else the variance without clusters, which few of them would
    make singular.
    """
    if isinstance(criterion, Unreduced):
        summaries = criterion.only_at(theta, summaries)
        slopes, values = jacobian_and_value(criterion.equations, theta, summaries)
        scores = criterion.on_equations(theta, summaries)
    else:
        values, slopes, scores = _influence(criterion.equations, summary, theta, sample, summaries)
    meat = witness = second_moment(scores, sample)
    if isinstance(criterion, Distance):
        witness = jax.jacfwd(criterion.residuals)(theta, summaries)
    elif sample.clusters is not None:
        witness = second_moment(scores, sample._replace(clusters=None))
    return values, slopes, meat, sample.size, witness


@program(static=2)
def _residual_spread(
    summary: Any, criterion: Distance, theta: Array, sample: Sample, summaries: PyTree, basis: Array
) -> tuple[Array, Array]:
    """N times the residuals' variance, and the misfits' fourth powers.

    A misfit is the part of a unit's influence on the residuals that is orthogonal to `basis`.
    """

    def sums(rows: Array, weights: Array) -> tuple[Array, Array]:
        lengths = (rows**2).sum(axis=1) - ((rows @ basis) ** 2).sum(axis=1)
        return gram(rows, weights), weights @ lengths**2

    if isinstance(criterion, Stepwise):
        scores = criterion.on_residuals(theta, summaries)
    else:
        scores = _influence(criterion.residuals, summary, theta, sample, summaries)[2]
    variance, fourth = sum_over_clusters(sums, scores, sample)
    return variance / sample.size, fourth / sample.size**2


def _misfit(problem: Problem, theta: np.ndarray, jacobian: np.ndarray, keep: np.ndarray) -> Misfit:
    """The kept columns of the residuals' Jacobian are what the parameters can absorb."""
    basis, groups = np.zeros_like(jacobian), problem.sample.groups
    basis[:, keep] = np.linalg.qr((jacobian / column_lengths(jacobian))[:, keep])[0]
    variance, fourth = jax.device_get(_residual_spread(*problem[:2], theta, *problem[2:4], basis))
    left = variance - basis @ (basis.T @ variance)
    left -= left @ basis @ basis.T
    # Dropping each observation's product with itself removes the bias of the squared trace.
    square_trace = ((left**2).sum() - fourth) * groups / max(groups - 1, 1)
    return Misfit(len(jacobian) - int(keep.sum()), np.trace(left), square_trace, variance)


def _inverse(matrix: np.ndarray, keep: np.ndarray) -> np.ndarray | None:
    """Invert the kept block and put zeros elsewhere. None if it is not positive definite."""
    block, inverse = matrix[np.ix_(keep, keep)], np.zeros_like(matrix)
    if not (np.isfinite(block).all() and (np.diag(block) > 0).all()):
        return None
    scale = np.diag(block) ** -0.5
    try:
        root = np.linalg.inv(np.linalg.cholesky(block * np.outer(scale, scale))) * scale
    except np.linalg.LinAlgError:
        return None
    inverse[np.ix_(keep, keep)] = root.T @ root
    return inverse


def _curves_down(hessian: np.ndarray, free: np.ndarray, rank: Rank) -> bool:
    """Whether the criterion falls along a direction that is flat to first order."""
    null = rank.null[:, ~rank.null[~free].any(axis=0)]
    bend = np.einsum("ij,ik,kj->j", null, hessian, null)
    return bool((bend < -1e-4 * np.abs(np.diag(hessian)) @ null**2).any())


def _embed(rank: Rank, free: np.ndarray) -> Rank:
    """Number the rank's parameters as in the whole vector."""
    null = np.zeros((len(free), len(rank.pivots)))
    null[free] = rank.null
    return Rank(rank.singular_values, null, np.flatnonzero(free)[rank.pivots])


def infer(problem: Problem, theta: np.ndarray, cov_type: str) -> Inference:
    """Check the rank and the curvature at `theta`, and estimate its variance.

    "robust" is the sandwich with the observed Hessian. "expected" has G'WG in its place, and holds
    the weight fixed. "unadjusted" is the inverse information alone. By-products need "robust".
    """
    summary, criterion, sample, summaries, region = problem[:5]
    values, slopes, meat, size, witness = map(
        np.asarray, _differentiate(summary, criterion, theta, sample, summaries)
    )
    count, more, groups = len(theta), len(values) - len(theta), sample.groups
    gradient, following = values[:count], slopes[count:]
    hessian, witness = (slopes[:count] + slopes[:count].T) / 2, np.nan_to_num(witness)
    free = region.lower < region.upper
    on_bound = free & ((theta <= region.lower) | (theta >= region.upper))

    if distance := isinstance(criterion, Distance):
        rank = _embed(jacobian_rank(witness[:, free]), free)
    else:
        rank = _embed(information_rank(witness[:count, :count][np.ix_(free, free)]), free)
    keep = free.copy()
    keep[rank.pivots] = False
    information = 2 * witness.T @ witness if distance else hessian
    df = len(witness) - int(keep.sum()) if distance else None
    misfit = cache(partial(_misfit, problem, theta, witness, keep))
    if cov_type == "expected":
        meat = 4 * witness.T @ misfit().variance @ witness

    flat = np.vstack([rank.null, following @ rank.null])
    interior = _inverse(hessian, keep & ~on_bound)
    if interior is None or _curves_down(hessian, free & ~on_bound, rank):
        unknown = np.full((count + more, count + more), np.nan)
        return Inference(unknown, unknown, rank, flat, on_bound, False, np.nan, df, misfit)
    # An estimate on a bound could have fallen inside it, so its uncertainty still counts, as far
    # as the Hessian stays positive definite.
    inverse, released = interior, keep & ~on_bound
    for position in np.flatnonzero(keep & on_bound):
        wider = released | (np.arange(len(theta)) == position)
        if (attempt := _inverse(hessian, wider)) is not None:
            inverse, released = attempt, wider
    bread = inverse if cov_type == "robust" else _inverse(information, keep)
    bread = inverse if bread is None else bread
    if cov_type == "unadjusted":
        covariance = 2 * bread / (criterion.deviance * size)
    else:
        bread = np.block([[-bread, np.zeros((count, more))], [-following @ bread, np.eye(more)]])
        covariance = bread @ meat @ bread.T / size
        if sample.clusters is not None:
            covariance *= groups / (groups - 1)
    errors = np.sqrt(np.abs(np.diag(covariance)[:count])) + 1e-9 * np.abs(theta)
    remaining = np.abs(interior @ gradient)[errors > 0] / errors[errors > 0]
    unadjusted = 2 * inverse / (criterion.deviance * size)
    furthest = remaining.max(initial=0.0)
    return Inference(covariance, unadjusted, rank, flat, on_bound, True, furthest, df, misfit)
