"""Standard errors, from each unit's influence on the first-order condition."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpanel.core.charts import Shares
from jaxpanel.core.criterion import Criterion, Distance
from jaxpanel.core.inference import low_rank
from jaxpanel.core.inference.misfit import Misfit, measure_misfit, residual_variance
from jaxpanel.core.inference.rank import Rank, information_rank, jacobian_rank
from jaxpanel.core.linalg import jacobian_and_value
from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import AnyArray, Leaf, Scalar, Theta
from jaxpanel.core.summaries.influence import sensitivities
from jaxpanel.core.summaries.moments import CompleteMoments
from jaxpanel.core.summaries.sample import Sample, parts
from jaxpanel.core.summaries.summariser import Reduction, Summariser
from jaxpanel.core.summaries.sums import Scores, second_moment, size_on_host
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

COV_TYPES = ("robust", "expected", "unadjusted")
# The largest Newton step, in standard errors, that may remain at a converged estimate.
REMAINING_STEP = 0.01
# Along a flat direction, a bend below this share of its parameters' own is rounding error.
BEND = 1e-4
# A variance that is this much smaller than its terms has about seven digits left.
MOST_CANCELLATION = 1e9
# The most by which the other parameters may inflate one's entry in the inverse Hessian.
MOST_INFLATION = 3e13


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
        How many standard errors a further Newton step would move any parameter. It is
        infinite if the Hessian is singular to working precision.
    df, misfit
        For a `Distance`: its surplus of conditions, and the test of them. That costs more than
        the standard errors, so it is computed on demand.
    pressure
        For each parameter on a bound, the z-statistic of the score test that it lies beyond it.
    following
        The by-products' derivatives in the parameters.
    response, released_response
        How the parameters and by-products move with the `equations`: with the parameters on a bound
        held there, and as in the robust covariance, which lets them move.
    """

    covariance: Float[np.ndarray, "estimates estimates"]
    unadjusted: Float[np.ndarray, "_ _"]
    rank: Rank
    flat: Float[np.ndarray, "estimates flat"]
    on_bound: Bool[np.ndarray, " params"]
    minimum: bool
    remaining: float
    df: int | None
    misfit: Callable[[], Misfit]
    pressure: Float[np.ndarray, " params"]
    following: Float[np.ndarray, "extras params"]
    response: Float[np.ndarray, "estimates estimates"]
    released_response: Float[np.ndarray, "estimates estimates"]


def equations_and_scores(
    summary: Summariser, criterion: Criterion, theta: Theta, sample: Sample, summaries: PyTree
) -> tuple[Float[Array, " estimates"], Float[Array, "estimates params"], Scores]:
    """The criterion's `equations`, their derivatives, and the units' influences on them."""
    if isinstance(criterion, Unreduced):
        slopes, values = jacobian_and_value(criterion.equations, theta, summaries)
        return values, slopes, criterion.on_equations(theta, summaries)
    assert isinstance(summary, Reduction)
    values, slopes, sensitivity = sensitivities(criterion.equations, summary, theta, summaries)
    return values, slopes, summary.influence(sensitivity, sample, summaries)


def equation_scores(
    summary: Summariser, criterion: Criterion, theta: Theta, sample: Sample, summaries: PyTree
) -> Scores:
    """The influences alone, from summaries that need not be prepared for `theta`."""
    if isinstance(criterion, Unreduced):
        summaries = criterion.only_at(theta, summaries)
    return equations_and_scores(summary, criterion, theta, sample, summaries)[2]


@program(static=2)
def _in_summaries(
    summary: Reduction, criterion: Distance, theta: Theta, summaries: PyTree
) -> tuple[Float[Array, "..."], ...]:
    """The `sensitivities` of the equations, and the residuals' Jacobian."""
    found = sensitivities(criterion.equations, summary, theta, summaries)
    return *found, jax.jacfwd(criterion.residuals)(theta, summaries)


@program(static=2)
def differentiate(
    summary: Summariser, criterion: Criterion, theta: Theta, sample: Sample, summaries: PyTree
) -> tuple[
    Float[Array, " estimates"],
    Float[Array, "estimates params"],
    Float[Array, "estimates estimates"],
    Scalar,
    Float[Array, "_ _"],
]:
    """The equations, their derivatives, N times their variance, N, and what shows the rank.

    That is the residuals' Jacobian, or else the variance without clusters, which few of them would
    make singular.
    """
    if isinstance(criterion, Unreduced):
        summaries = criterion.only_at(theta, summaries)
    if isinstance(summary, Reduction) and isinstance(criterion, Distance):
        values, slopes, sensitivity, witness = _in_summaries(summary, criterion, theta, summaries)
        meat = summary.influence_variance(sensitivity, sample, summaries)
        return values, slopes, meat, sample.size, witness
    values, slopes, scores = equations_and_scores(summary, criterion, theta, sample, summaries)
    meat = witness = second_moment(scores, sample)
    if isinstance(criterion, Distance):
        return values, slopes, meat, sample.size, jax.jacfwd(criterion.residuals)(theta, summaries)
    if sample.clusters is not None:
        witness = second_moment(scores, sample._replace(clusters=None))
    known = witness.at[: len(theta), : len(theta)].add(criterion.known_information(theta))
    return values, slopes, meat, sample.size, known


def _derivatives(problem: Problem, theta: Float[np.ndarray, " params"]) -> list[np.ndarray]:
    """`differentiate` on the host, by the quickest way."""
    summary, criterion, sample, summaries, _ = problem[:5]
    plain = type(summary) is CompleteMoments and isinstance(criterion, Distance)
    if not (pieces := parts(sample) if plain and sample.clusters is None else []):
        return list(map(np.asarray, differentiate(summary, criterion, theta, sample, summaries)))
    values, slopes, sensitivity, witness = map(
        np.asarray, _in_summaries(summary, criterion, theta, summaries)
    )
    meat = low_rank.influence_variance(sensitivity, pieces, summaries)
    return [values, slopes, meat, np.asarray(size_on_host(sample)), witness]


@program(static=2)
def combined_variance(
    summary: Summariser,
    criterion: Criterion,
    theta: Theta,
    sample: Sample,
    summaries: PyTree,
    bread: Float[Array, "outputs estimates"],
) -> Float[Array, "outputs outputs"]:
    """N times the sandwich, with the bread applied to each unit before the squares are taken.

    That is one more pass, but loses only half as many digits to a badly conditioned Hessian.
    """
    scores = equation_scores(summary, criterion, theta, sample, summaries)
    return second_moment(lambda index: scores(index) @ bread.T, sample)


def is_resolved(
    hessian: Float[AnyArray, "size size"], inverse: Float[AnyArray, "size size"]
) -> Leaf:
    """Whether rounding in the Hessian leaves its inverse about two digits."""
    return (hessian.diagonal() * inverse.diagonal() < MOST_INFLATION).all()


def _inverse(
    matrix: Float[np.ndarray, "params params"], keep: Bool[np.ndarray, " params"]
) -> Float[np.ndarray, "params params"] | None:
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


def _curves_down(
    hessian: Float[np.ndarray, "params params"], free: Bool[np.ndarray, " params"], rank: Rank
) -> bool:
    """Whether the criterion falls along a direction that is flat to first order."""
    null = rank.null[:, ~rank.null[~free].any(axis=0)]
    bend = np.einsum("ij,ik,kj->j", null, hessian, null)
    return bool((bend < -BEND * np.abs(np.diag(hessian)) @ null**2).any())


def _embed(rank: Rank, free: Bool[np.ndarray, " params"]) -> Rank:
    """Number the rank's parameters as in the whole vector."""
    null = np.zeros((len(free), len(rank.pivots)))
    null[free] = rank.null
    return Rank(rank.singular_values, null, np.flatnonzero(free)[rank.pivots])


def _score_tests(
    gradient: Float[np.ndarray, " params"],
    hessian: Float[np.ndarray, "params params"],
    interior: Float[np.ndarray, "params params"],
    variance: Float[np.ndarray, "params params"],
) -> Float[np.ndarray, " params"]:
    """Each slope over its standard error, once the `interior` parameters have adjusted to it."""
    net = np.eye(len(gradient)) - np.nan_to_num(hessian) @ interior
    spread = (net @ variance * net).sum(axis=1)
    return np.abs(gradient) / np.sqrt(np.where(spread > 0, spread, np.inf))


def _response(
    inverse: Float[np.ndarray, "params params"], following: Float[np.ndarray, "extras params"]
) -> Float[np.ndarray, "params+extras params+extras"]:
    """From the inverse Hessian, and the by-products' slopes in the parameters."""
    moves = -np.vstack([inverse, following @ inverse])
    return np.hstack([moves, np.eye(len(moves))[:, len(inverse) :]])


def with_by_products(
    covariance: Float[AnyArray, "params params"],
    bread: Float[AnyArray, "params params"],
    following: Float[AnyArray, "extras params"],
    meat: Float[AnyArray, "estimates estimates"],
    normal: bool,
) -> Float[AnyArray, "estimates estimates"]:
    """Extend a covariance that is not the robust one to the by-products.

    `meat` is the variance of the equations. For `normal` data, a by-product's own noise is taken to
    be independent of the parameters, as a mean is of a covariance.
    """
    if not len(following):
        return covariance
    count = len(covariance)
    parameters, own = np.split(np.eye(len(meat)), [count], axis=1)
    moves = parameters + own @ following
    cross = -moves @ bread @ meat[:count, count:] @ own.T * (not normal)
    return moves @ covariance @ moves.T + cross + cross.T + own @ meat[count:, count:] @ own.T


def _sandwich(
    problem: Problem,
    theta: Float[np.ndarray, " params"],
    bread: Float[np.ndarray, "estimates estimates"],
    meat: Float[np.ndarray, "estimates estimates"],
) -> Float[np.ndarray, "estimates estimates"]:
    """The plain product, unless its terms cancel so far that rounding would show."""
    product = bread @ meat @ bread.T
    terms = (np.abs(bread) @ np.sqrt(np.abs(np.diag(meat)))) ** 2
    if not (terms > MOST_CANCELLATION * np.diag(product)).any():
        return product
    summary, criterion, sample, summaries, _ = problem[:5]
    return np.array(combined_variance(summary, criterion, theta, sample, summaries, bread))


def infer(problem: Problem, theta: Float[np.ndarray, " params"], cov_type: str) -> Inference:
    """Check the rank and the curvature at `theta`, and estimate its variance.

    "robust" is the sandwich with the observed Hessian. "expected" has G'WG in its place, and holds
    the weight fixed. "unadjusted" is the inverse information alone.
    """
    summary, criterion, sample, summaries, region = problem[:5]
    values, slopes, meat, size, witness = _derivatives(problem, theta)
    count, more, groups = len(theta), len(values) - len(theta), sample.groups
    gradient, following = values[:count], slopes[count:]
    hessian, witness = (slopes[:count] + slopes[:count].T) / 2, np.nan_to_num(witness)
    free = region.lower < region.upper
    on_bound = free & ((theta <= region.lower) | (theta >= region.upper))
    distance = isinstance(criterion, Distance)
    # In a likelihood, every unit may have the same score in an empty share. That slope holds the
    # share on its bound, and is no sign of a wrong model.
    empty = on_bound & problem.charts.covers(count, Shares) & (not distance)

    if distance:
        rank = _embed(jacobian_rank(witness[:, free]), free)
    else:
        pressed = np.where(empty, gradient, 0.0)
        scores = witness[:count, :count] + np.diag(np.nan_to_num(pressed) ** 2)
        rank = _embed(information_rank(scores[np.ix_(free, free)]), free)
    keep = free.copy()
    keep[rank.pivots] = False
    information = hessian if criterion.observed_information else 2 * witness.T @ witness
    df = len(witness) - int(keep.sum()) if distance else None
    misfit = cache(partial(measure_misfit, problem, theta, keep, df or 0))

    flat = np.vstack([rank.null, following @ rank.null])
    interior = _inverse(hessian, keep & ~on_bound)
    if interior is None or _curves_down(hessian, free & ~on_bound, rank):
        unknown = np.full((count + more, count + more), np.nan)
        rest = df, misfit, np.zeros(count), following, unknown, unknown
        return Inference(unknown, unknown, rank, flat, on_bound, False, np.nan, *rest)
    # An estimate on a bound could have fallen inside it, so its uncertainty still counts, as far
    # as the Hessian stays positive definite.
    inverse, released = interior, keep & ~on_bound
    for position in np.flatnonzero(keep & on_bound):
        wider = released | (np.arange(len(theta)) == position)
        if (attempt := _inverse(hessian, wider)) is not None:
            inverse, released = attempt, wider
    bread = inverse if cov_type == "robust" else _inverse(information, keep)
    bread = inverse if bread is None else bread
    extend = partial(with_by_products, bread=bread, following=following, meat=meat / size)
    if cov_type == "unadjusted":
        covariance = extend(2 * bread / (criterion.deviance * size), normal=True)
    elif cov_type == "expected":
        spread = np.asarray(residual_variance(summary, criterion, theta, sample, summaries))
        meat, mapping = 4 * witness.T @ spread @ witness, 2 * bread @ witness.T
        covariance = extend(mapping @ spread @ mapping.T / size, normal=False)
    else:
        covariance = _sandwich(problem, theta, _response(bread, following), meat) / size
    if sample.clusters is not None and cov_type != "unadjusted":
        covariance *= groups / (groups - 1)
    errors = np.sqrt(np.abs(np.diag(covariance)[:count])) + 1e-9 * np.abs(theta)
    remaining = np.abs(interior @ gradient)[errors > 0] / errors[errors > 0]
    unadjusted = 2 * inverse / (criterion.deviance * size)
    furthest = remaining.max(initial=0.0) if is_resolved(hessian, interior) else np.inf
    pressure = _score_tests(gradient, hessian, interior, meat[:count, :count] / size)
    return Inference(
        np.asarray(covariance),
        unadjusted,
        rank,
        flat,
        on_bound,
        True,
        furthest,
        df,
        misfit,
        np.where(keep & on_bound & ~empty, pressure, 0.0),
        following,
        _response(interior, following),
        _response(inverse, following),
    )
