"""Weight each observation's moments by a matrix that comes from the other observations alone.

Efficient GMM regresses the combinations of the moments that identify the parameters on the surplus
ones, and sets the mean residual to zero. An observation pulls that regression toward itself, which
biases the estimate if the moments are many or skewed (Altonji and Segal, 1996). Its residual from
the regression without it has mean zero, and is the usual residual over 1 - h, where h is its
leverage among the surplus moments. So leaving out each observation in turn takes one more pass
and no folds, and it changes nothing where no moment is surplus.

An observation is a cluster if there are any, and else a unit. All its copies in a bootstrap draw
leave together.
"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpanel.core.linalg import pseudo_inverse
from jaxpanel.core.objectives.conditions import Local
from jaxpanel.core.objectives.estimated_weight import Root, Variance
from jaxpanel.core.shapes import Scalar
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, partners, sum_chunks, sum_over_clusters
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.trees import held

# A direction of the scaled Jacobian below this is rounding error, in a model that lacks full rank.
FLAT = 1e-10
# A leverage this near to one means that the others say nothing of some surplus moment.
ALONE = 1e-6


class CrossFit(NamedTuple):
    """The moments near the anchor, and what the `free` parameters can do with them.

    Attributes
    ----------
    estimate
        K = (G'WG)⁻¹G'W, which maps moments to a move of the parameters.
    absorbed, surplus
        The maps of the moments to the part M = GK that this move absorbs, and to the whitened rest.
    """

    local: Local
    sample: Sample
    size: Scalar
    free: Bool[Array, " params"]
    estimate: Float[Array, "params conditions"]
    absorbed: Float[Array, "conditions conditions"]
    surplus: Float[Array, "conditions conditions"]

    @classmethod
    def of(
        cls, local: Local, sample: Sample, root: Root, free: Bool[Array, " params"]
    ) -> "CrossFit":
        """From the `root` of the optimal weight."""
        xp = namespace(root)
        slopes = xp.where(free, local.jacobian, 0.0)
        lengths = xp.linalg.norm(held(root @ slopes), axis=0)
        lengths = xp.where(lengths > 0, lengths, 1.0)
        estimate = pseudo_inverse(root @ slopes / lengths, FLAT) @ root / lengths[:, None]
        absorbed = slopes @ estimate
        return cls(local, sample, sample.size, free, estimate, absorbed, root - root @ absorbed)

    def _gains(
        self, rows: Float[Array, "rows conditions"], counts: Float[Array, " rows"]
    ) -> Float[Array, " rows"]:
        """h / (1 - h): the share by which each observation's residual grows if it is left out."""
        leverages = counts * ((rows @ self.surplus.T) ** 2).sum(axis=1) / self.size
        leverages = namespace(rows).where(leverages < 1 - ALONE, leverages, 0.0)
        return leverages / (1 - leverages)

    def _rates(
        self, gains: Float[Array, " rows"], counts: Float[Array, " rows"]
    ) -> Float[Array, " rows"]:
        """A gain's derivative in T'QT, for the observation's row T and Q = `surplus`' `surplus`."""
        return (gains > 0) * (1 + gains) ** 2 * counts / self.size

    def _gained(self) -> Float[Array, " conditions"]:
        def total(rows: Array, counts: Array) -> Array:
            return (counts * self._gains(rows, counts)) @ rows

        return sum_over_clusters(total, self.local.rows, self.sample) / self.size

    def correction(self) -> Float[Array, " conditions"]:
        """What leaving out adds to the means. The parameters absorb it, so J does not see it."""
        return self.absorbed @ self._gained()

    def _by_summaries(
        self,
        matrix: Float[Array, "outputs conditions"],
        variance: Float[Array, "conditions conditions"],
    ) -> tuple[
        Float[Array, "outputs conditions conditions"], Float[Array, "outputs conditions params"]
    ]:
        """The derivatives of `matrix` times the correction in the variance Ω and in G.

        They follow from dM = (I - M) dG K + ΩK' dG'Q - M dΩ Q and dQ = -Q dΩ Q - Q dG K - K'dG'Q.
        """
        xp = namespace(matrix)
        mixing = matrix @ self.absorbed
        metric = self.surplus.T @ self.surplus

        def through_gains(rows: Array, counts: Array) -> Array:
            rates = counts * self._rates(self._gains(rows, counts), counts)
            left = (mixing @ rows.T * rates)[:, None] * (metric @ rows.T)
            return left @ (rows @ xp.hstack([metric, 2 * self.estimate.T]))

        both = sum_over_clusters(through_gains, self.local.rows, self.sample) / self.size
        gained = self._gained()
        rest = metric @ gained
        by_variance = -mixing[:, :, None] * rest - both[:, :, : len(rest)]
        by_slopes = (
            (matrix - mixing)[:, :, None] * (self.estimate @ gained)
            + (matrix @ variance @ self.estimate.T)[:, None] * rest[:, None]
            - both[:, :, len(rest) :]
        )
        return (by_variance + by_variance.mT) / 2, xp.where(self.free, by_slopes, 0.0)

    def derivatives(
        self,
        matrix: Float[Array, "outputs conditions"],
        variance: Float[Array, "conditions conditions"],
        source: Variance,
    ) -> tuple[Float[Array, "outputs params"], Scores]:
        """Of `matrix` times the correction: the derivative in the anchor, and the influences.

        A unit has its own term, and moves the others' through the variance, the Jacobian and the
        centre. Without those, the standard errors would be too small for many skewed moments.
        """
        xp = namespace(matrix)
        local, sample = self.local, self.sample
        mixing = matrix @ self.absorbed
        metric = self.surplus.T @ self.surplus
        by_variance, by_slopes = self._by_summaries(matrix, variance)
        totals = partners(local.rows, sample)

        def counts_at(index: Int[Array, ""]) -> Array:
            return sample.counts_at(index, sample.listed_weights[index])

        def through_rows(index: Int[Array, ""], weights: Array) -> tuple[Array, Array]:
            rows = totals(index)
            gains = self._gains(rows, counts_at(index))
            levers = 2 * mixing @ rows.T * self._rates(gains, counts_at(index))
            by_rows = mixing[:, None] * gains[:, None] + levers[:, :, None] * (rows @ metric)
            with_variance = (by_rows + 2 * rows @ by_variance) * weights[:, None]
            in_anchor = xp.tensordot(with_variance, local.slopes(index), ([1, 2], [1, 2]))
            return in_anchor, -weights @ by_rows

        in_anchor, by_centre = sum_chunks(through_rows, sample)
        in_anchor = in_anchor / self.size + xp.tensordot(by_slopes, local.bends(), 2)
        by_centre = by_centre / self.size * source.moving_centre
        mean = matrix @ self.correction()
        paired = source.partners(local.rows)

        def scores(index: Int[Array, ""]) -> Array:
            own = local.rows(index)
            gains = self._gains(totals(index), counts_at(index))
            # A count raises its leverage too, so c h / (1 - h) has the derivative (1 + gain)² - 1.
            rows = (gains * (2 + gains))[:, None] * (own @ mixing.T) - mean
            rows += (paired(index) @ by_variance * own).sum(axis=2).T
            rows += (local.slopes(index) @ by_slopes.T).sum(axis=0)
            return rows + own @ by_centre.T

        return in_anchor, scores
