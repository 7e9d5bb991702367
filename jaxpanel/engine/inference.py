"""Standard errors and the test of fit, from each unit's influence on the first-order condition."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.engine.criterion import Criterion, Distance, Summary
from jaxpanel.engine.devices import to_host
from jaxpanel.engine.problem import Problem
from jaxpanel.engine.programs import program
from jaxpanel.engine.rank import Rank, column_lengths, information_rank, jacobian_rank
from jaxpanel.engine.sample import PyTree, Sample, gram, sum_over_clusters

COV_TYPES = ("robust", "expected", "unadjusted")


class Misfit(NamedTuple):
    """The limit of N times a distance criterion's minimum, when the model holds.

    It is a sum of `df` chi-squares with weights that add to `trace`, and whose squares add to
    `square_trace`.
    """

    df: int
    trace: float
    square_trace: float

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
    """

    covariance: np.ndarray
    unadjusted: np.ndarray
    rank: Rank
    flat: np.ndarray
    on_bound: np.ndarray
    minimum: bool
    remaining: float
    misfit: Misfit | None


def linearise(
    function: Callable[[Array, PyTree], Array], summary: Summary, theta: Array, summaries: PyTree
) -> tuple[Array, ...]:
    """A function's values, and their derivatives in `theta` and in the summary's coordinates."""
    values, pull = jax.vjp(
        lambda theta, at: function(theta, summary.moved(summaries, at)),
        theta,
        summary.coordinates(summaries),
    )
    return values, *jax.vmap(pull)(jnp.eye(len(values)))


@program(static=2)
def _differentiate(
    summary: Summary, criterion: Criterion, theta: Array, summaries: PyTree
) -> tuple[tuple[Array, ...], tuple[Array, ...], Array]:
    """Linearise the gradient, the by-products and the residuals. The last two may be empty."""
    functions: list[Any] = [jax.grad(criterion.value), criterion.by_products]
    functions.append(criterion.residuals if isinstance(criterion, Distance) else lambda t, _: t[:0])
    parts = [linearise(function, summary, theta, summaries) for function in functions]
    values, slopes, sensitivity = zip(*parts, strict=True)
    return values, slopes, jnp.concatenate(sensitivity)


@program()
def _spread(
    summary: Summary, sample: Sample, summaries: PyTree, sensitivity: Array, basis: Array
) -> tuple[Array, Array, Array]:
    """The variances of the gradient and of the residuals, and the misfits' fourth powers.

    A misfit is the part of a unit's influence on the residuals that is orthogonal to `basis`.
    """
    size = basis.shape[1]

    def sums(rows: Array, weights: Array) -> tuple[Array, Array, Array]:
        scores, errors = rows[:, :size], rows[:, size:]
        lengths = (errors**2).sum(axis=1) - ((errors @ basis) ** 2).sum(axis=1)
        return gram(scores, weights), gram(errors, weights), weights @ lengths**2 / sample.size

    totals = sum_over_clusters(sums, summary.influence(sensitivity, sample, summaries), sample)
    return jax.tree.map(lambda total: total / sample.size, totals)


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


def independent_count(sample: Sample) -> int:
    """The number of clusters, or else of units."""
    if sample.clusters is None:
        return int(to_host(sample.present).sum())
    return int(to_host(sample.clusters).max()) + 1


def infer(problem: Problem, theta: np.ndarray, cov_type: str) -> Inference:
    """Check the rank and the curvature at `theta`, and estimate its variance.

    "robust" is the sandwich with the observed Hessian. "expected" has G'WG in its place, and holds
    the weight fixed. "unadjusted" is the inverse information alone. By-products need "robust".
    """
    summary, criterion, sample, summaries, region = problem[:5]
    values, slopes, sensitivity = _differentiate(summary, criterion, theta, summaries)
    (gradient, _, residuals), (hessian, following, jacobian) = jax.device_get((values, slopes))
    count, more = len(theta), len(following)
    hessian = (hessian + hessian.T) / 2
    free = region.lower < region.upper
    on_bound = free & ((theta <= region.lower) | (theta >= region.upper))
    size, groups = float(to_host(sample.weights).sum()), independent_count(sample)

    def spread(sample: Sample, basis: np.ndarray) -> Any:
        basis = np.pad(basis, ((0, 0), (0, more)))
        return jax.device_get(_spread(summary, sample, summaries, sensitivity, basis))

    jacobian, basis = np.nan_to_num(jacobian), np.zeros_like(jacobian)
    if len(residuals):
        rank = _embed(jacobian_rank(jacobian[:, free]), free)
    else:
        # With few clusters the scores' variance is singular, so the rank comes from the units'.
        outer = spread(sample._replace(clusters=None, slots=None), basis)[0][:count, :count]
        rank = _embed(information_rank(np.nan_to_num(outer)[np.ix_(free, free)]), free)
    keep = free.copy()
    keep[rank.pivots] = False
    if len(residuals):
        basis[:, keep] = np.linalg.qr((jacobian / column_lengths(jacobian))[:, keep])[0]
    meat, variance, fourth = spread(sample, basis)

    information, misfit = hessian, None
    if len(residuals):
        information = 2 * jacobian.T @ jacobian
        left = variance - basis @ (basis.T @ variance)
        left -= left @ basis @ basis.T
        # Dropping each observation's product with itself removes the bias of the squared trace.
        square_trace = ((left**2).sum() - fourth) * groups / max(groups - 1, 1)
        misfit = Misfit(len(residuals) - int(keep.sum()), np.trace(left), square_trace)
        if cov_type == "expected":
            meat = 4 * jacobian.T @ variance @ jacobian

    flat = np.vstack([rank.null, following @ rank.null])
    interior = _inverse(hessian, keep & ~on_bound)
    if interior is None or _curves_down(hessian, free & ~on_bound, rank):
        unknown = np.full((count + more, count + more), np.nan)
        return Inference(unknown, unknown, rank, flat, on_bound, False, np.nan, misfit)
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
    return Inference(
        covariance, unadjusted, rank, flat, on_bound, True, remaining.max(initial=0.0), misfit
    )
