"""The test of fit of a distance whose weight need not be efficient.

Let ψ be an independent observation's share in the residuals, less what the parameters can absorb.
If the model holds, ψ has mean zero. The squared length of Σψ is a sum over pairs of observations,
and without the pairs of an observation with itself it has mean zero too, for any distribution and
any number of observations. Its variance and its third cumulant have unbiased estimates in the sums
over distinct pairs and triples. The p-value comes from the chi-square with those three moments.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core import edge
from jaxpanel.core.criterion import Criterion
from jaxpanel.core.inference.derivatives import of_residuals
from jaxpanel.core.inference.rank import Rank, column_lengths
from jaxpanel.core.linalg import svd
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import Flag, Leaf, Scalar
from jaxpanel.core.solvers.minimise import run_from
from jaxpanel.core.summaries.incomplete import IncompleteMoments
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Source
from jaxpanel.core.summaries.sums import Scores, gram, sum_chunks, sum_over_clusters
from jaxpanel.runtime.arrays import chosen_if, namespace
from jaxpanel.runtime.programs import fetched, program
from jaxpanel.runtime.trees import PyTree

REFIT_STEPS = 200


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
        from scipy.special import chdtrc

        if not self.variance > 0:
            return np.nan
        skewness = max(self.third / self.variance**1.5, np.sqrt(8 / self.df))
        df = 8 / skewness**2
        return float(chdtrc(df, max(df + self.excess * np.sqrt(2 * df / self.variance), 0.0)))


@dataclass(frozen=True)
class _AboutModel(Source):
    """Influences about the model's moments, which come after the sample's in the summaries.

    EM and ER fit their unrestricted moments to the units, whose influences about those moments are
    therefore too small, like the residuals of a long regression. About the model's they are not.
    """

    summary: IncompleteMoments

    def influence(
        self, sensitivity: Float[Array, "outputs ..."], sample: Sample, summaries: PyTree
    ) -> Scores:
        return self.summary.influence(sensitivity, sample, *summaries)


@program()
def _imposed(outer: Criterion, at: edge.Place, summaries: PyTree) -> tuple[PyTree, Flag]:
    """The summaries in which the model holds, if there are such, and whether there are."""
    criterion, theta = edge.joined(outer, at)
    # `null_shift` is the map of the data that makes the model hold, and `impose` applies it.
    fitted = criterion.impose(criterion.null_shift(theta, summaries), summaries)[0]
    # Only an unweighted fit can have a covariance that is not positive definite.
    regular = jnp.isfinite(fitted.covariance).all()
    return chosen_if(regular, fitted, summaries), regular


@program(portable=True)
def _pair_sums(
    source: Source,
    sensitivity: Float[Array, "conditions ..."],
    sample: Sample,
    summaries: PyTree,
    offset: Float[Array, " conditions"],
    basis: Float[Array, "conditions _padded"],
) -> tuple[Scalar, ...]:
    """A `Misfit`'s numbers but its `df`.

    A unit's share is its influence plus `offset`, without its part in the span of `basis`.
    """
    xp = namespace(basis)
    scores = source.influence(sensitivity, sample, summaries)
    mean = offset
    if isinstance(source, _AboutModel):
        total = sum_chunks(lambda index, weights: weights @ scores(index), sample)
        mean = offset + total / sample.size
    mean = mean - basis @ (mean @ basis)

    def with_count(index: Int[Array, ""]) -> Array:
        shares = scores(index) + offset
        return xp.hstack([shares, xp.ones((len(shares), 1))])

    def sums(rows: Array, weights: Array) -> tuple[Array, ...]:
        rows, counts = rows[:, :-1], rows[:, -1]
        rows = rows - rows @ basis @ basis.T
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
    centred = second - xp.outer(shift, mean) - xp.outer(mean, shift)
    unbiased = groups / xp.maximum(groups - 1, 1)
    triples = (second @ second * second).sum() - 3 * (second * fourth).sum() + 2 * sixth
    return (
        n * mean @ mean,
        xp.trace(centred) / n * (1.0 if sample.clusters is None else unbiased),
        ((centred**2).sum() - centred_fourth) / n**2 * unbiased,
        n * mean @ mean - xp.trace(second) / n,
        2 * ((second**2).sum() - xp.trace(fourth)) / n**2,
        8 * triples / n**3,
    )


def measure_misfit(problem: Problem, theta: Float[Leaf, " params"], rank: Rank) -> Misfit:
    """Test a distance's model near the estimate `theta`."""
    distance: Any = problem.criterion
    if distance.for_testing != distance:
        run = run_from(distance.for_testing, problem.summaries, theta, problem.region, REFIT_STEPS)
        if np.isfinite(run.value):
            problem = problem._replace(criterion=distance.for_testing)
            theta = run.theta
    offset, jacobian, influence, _ = of_residuals(problem, theta)
    if isinstance(influence.source, IncompleteMoments):
        about, regular = fetched(_imposed(*edge.cut(problem.criterion, theta), problem.summaries))
        influence = influence._replace(
            source=_AboutModel(influence.source), summaries=(problem.summaries, about)
        )
        offset = np.where(regular, 0.0, offset)
    absorbed = svd((jacobian / column_lengths(jacobian))[:, rank.keep])[0]
    sums = influence.summed(_pair_sums, offset, edge.padded(absorbed))
    size, *rest = map(float, sums)
    return Misfit(size, len(jacobian) - rank.rank, *rest)
