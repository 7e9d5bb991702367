"""The test of fit of a distance whose weight need not be efficient.

Let ψ be an independent observation's share in the residuals, less what the parameters can absorb.
If the model holds, ψ has mean zero. The squared length of Σψ is a sum over pairs of observations,
and without the pairs of an observation with itself it has mean zero too, for any distribution and
any number of observations. Its variance and its third cumulant have unbiased estimates in the sums
over distinct pairs and triples. The p-value comes from the chi-square with those three moments.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy.special import chdtrc

from jaxpanel.core.criterion import Distance
from jaxpanel.core.objectives.unreduced import UnreducedDistance
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import Flag, Scalar, Theta
from jaxpanel.core.solvers.minimise import run_from
from jaxpanel.core.summaries.incomplete import IncompleteMoments
from jaxpanel.core.summaries.influence import sensitivities
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Reduction, Summariser
from jaxpanel.core.summaries.sums import Scores, gram, second_moment, sum_chunks, sum_over_clusters
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

REFIT_STEPS = 200


@runtime_checkable
class Imposable(Protocol):
    """What the test needs of a distance whose moments come from EM or downweighting."""

    def null_shift(self, theta: Theta, summaries: PyTree) -> PyTree:
        """The map of the data that makes the model hold exactly, at `theta`."""

    def impose(self, shift: PyTree, summaries: PyTree) -> tuple[PyTree, Flag]:
        """The summaries after that map."""


class Misfit(NamedTuple):
    """What the residuals and the observations' shares in them say of the model.

    Attributes
    ----------
    size
        N times the squared length of the residuals that no parameter can absorb.
    df, trace, square_trace
        In the limit, `size` is a sum of `df` chi-squares. Their weights add to `trace`, and the
        squares of those to `square_trace`.
    excess, variance, third
        The part of `size` that comes from distinct observations; its variance; its third cumulant.
    """

    size: float
    df: int
    trace: float
    square_trace: float
    excess: float
    variance: float
    third: float

    def adjust(self, stat: float) -> float:
        """Scale and shift `stat` to the mean and variance of a chi-square with `df`."""
        if not self.square_trace > 0:
            return np.nan
        return max(self.df + (stat - self.trace) * np.sqrt(self.df / self.square_trace), 0.0)

    @property
    def stat(self) -> float:
        """The statistic to report."""
        return self.adjust(self.size)

    @property
    def pvalue(self) -> float:
        """The upper tail at `excess`. No weighted sum is less skewed than an equal-weighted one."""
        if not self.variance > 0:
            return np.nan
        skewness = max(self.third / self.variance**1.5, np.sqrt(8 / self.df))
        df = 8 / skewness**2
        return float(chdtrc(df, max(df + self.excess * np.sqrt(2 * df / self.variance), 0.0)))


def _centred_shares(
    summary: Summariser, criterion: Distance, theta: Theta, sample: Sample, summaries: PyTree
) -> tuple[Float[Array, " conditions"], Float[Array, "conditions params"], Scores]:
    """The residuals, their Jacobian, and the units' influences on them."""
    if isinstance(criterion, UnreducedDistance):
        jacobian = jax.jacfwd(criterion.residuals)(theta, summaries)
        values = criterion.residuals(theta, summaries)
        return values, jacobian, criterion.on_residuals(theta, summaries)
    assert isinstance(summary, Reduction)
    values, jacobian, sensitivity = sensitivities(criterion.residuals, summary, theta, summaries)
    return values, jacobian, summary.influence(sensitivity, sample, summaries)


def _shares(
    summary: Summariser, criterion: Distance, theta: Theta, sample: Sample, summaries: PyTree
) -> tuple[Float[Array, " conditions"], Float[Array, "conditions params"], Scores]:
    """The mean of the units' shares in the residuals, the residuals' Jacobian, and the shares.

    EM and ER fit their unrestricted moments to the units, whose influences about those moments are
    therefore too small, like the residuals of a long regression. About the model's they are not.
    """
    if not isinstance(summary, IncompleteMoments):
        values, jacobian, centred = _centred_shares(summary, criterion, theta, sample, summaries)
        return values, jacobian, lambda index: centred(index) + values
    values, jacobian, sensitivity = sensitivities(criterion.residuals, summary, theta, summaries)
    assert isinstance(criterion, Imposable)
    fitted = criterion.impose(criterion.null_shift(theta, summaries), summaries)[0]
    # Only an unweighted fit can have a covariance that is not positive definite.
    regular = jnp.isfinite(fitted.covariance).all()
    about = jax.tree.map(lambda own, other: jnp.where(regular, own, other), fitted, summaries)
    scores = summary.influence(sensitivity, sample, summaries, about)

    def shares(index: Int[Array, ""]) -> Array:
        return scores(index) + jnp.where(regular, 0.0, values)

    total = sum_chunks(lambda index, weights: weights @ shares(index), sample)
    return total / sample.size, jacobian, shares


@program(static=2)
def residual_variance(
    summary: Summariser, criterion: Distance, theta: Theta, sample: Sample, summaries: PyTree
) -> Float[Array, "conditions conditions"]:
    """N times the variance of the residuals."""
    return second_moment(_centred_shares(summary, criterion, theta, sample, summaries)[2], sample)


@program(static=2)
def _pair_sums(
    summary: Summariser,
    criterion: Distance,
    theta: Theta,
    sample: Sample,
    summaries: PyTree,
    keep: Bool[Array, " params"],
) -> tuple[Scalar, ...]:
    """A `Misfit`'s numbers but its `df`. The parameters in `keep` absorb what they can."""
    mean, jacobian, shares = _shares(summary, criterion, theta, sample, summaries)
    lengths = jnp.linalg.norm(jacobian, axis=0)
    scaled = jnp.where(keep & (lengths > 0), jacobian / lengths, 0.0)
    basis = jnp.linalg.svd(scaled, full_matrices=False)[0]
    basis *= jnp.arange(basis.shape[1]) < keep.sum()
    mean -= basis @ (mean @ basis)

    def with_count(index: Int[Array, ""]) -> Array:
        return jnp.pad(shares(index), ((0, 0), (0, 1)), constant_values=1.0)

    def sums(rows: Array, weights: Array) -> tuple[Array, ...]:
        rows, counts = rows[:, :-1], rows[:, -1]
        rows -= rows @ basis @ basis.T
        squares = (rows**2).sum(axis=1)
        centred = ((rows - counts[:, None] * mean) ** 2).sum(axis=1)
        return (
            gram(rows, weights),
            gram(rows, weights * squares),
            weights @ squares**3,
            weights @ centred**2,
            (weights * counts) @ (rows - counts[:, None] * mean / 2),
        )

    n, groups = sample.size, sample.groups
    second, fourth, sixth, centred_fourth, shift = sum_over_clusters(sums, with_count, sample)
    centred = second - jnp.outer(shift, mean) - jnp.outer(mean, shift)
    unbiased = groups / jnp.maximum(groups - 1, 1)
    triples = (second @ second * second).sum() - 3 * (second * fourth).sum() + 2 * sixth
    return (
        n * mean @ mean,
        jnp.trace(centred) / n * (1.0 if sample.clusters is None else unbiased),
        ((centred**2).sum() - centred_fourth) / n**2 * unbiased,
        n * mean @ mean - jnp.trace(second) / n,
        2 * ((second**2).sum() - jnp.trace(fourth)) / n**2,
        8 * triples / n**3,
    )


def measure_misfit(
    problem: Problem,
    theta: Float[np.ndarray, " params"],
    keep: Bool[np.ndarray, " params"],
    df: int,
) -> Misfit:
    """Test the model near the estimate `theta`, whose identified parameters are those in `keep`."""
    summary, criterion, sample, summaries, region = problem[:5]
    assert isinstance(criterion, Distance)
    if (tested := criterion.for_testing) != criterion:
        run = run_from(tested, summaries, theta, region, REFIT_STEPS)
        if np.isfinite(run.value):
            criterion, theta = tested, run.theta
    size, *rest = map(float, _pair_sums(summary, criterion, theta, sample, summaries, keep))
    return Misfit(size, df, *rest)
