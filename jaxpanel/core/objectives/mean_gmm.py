"""GMM for any moment function of one unit."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.objectives.unit_gmm import Staged, UnitGmm
from jaxpanel.core.shapes import Flag, Scalar, Theta
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, cluster_totals, sum_chunks, weighted_mean
from jaxpanel.runtime.trees import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeanGmm(UnitGmm):
    """The conditions are the means of `moments(theta, units)`, which has a row for each unit.

    The summaries' `design` is None, or a matrix that first combines the moments. With `center`,
    the weight inverts their variance, and otherwise their second moment.
    """

    moments: Callable[[Theta, PyTree], Float[Array, "rows _moments"]]
    center: bool = field(metadata={"static": True})

    @property
    def centred(self) -> bool:
        """As the user chose."""
        return self.center

    def _each(
        self, theta: Theta, units: PyTree, summaries: Staged
    ) -> Float[Array, "rows conditions"]:
        rows = self.moments(theta, units)
        return rows if summaries.design is None else rows @ summaries.design.T

    def _mean(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        return weighted_mean(
            lambda units, weights: weights @ self._each(theta, units, summaries), summaries.sample
        )

    def _less(self, shift: Float[Array, " conditions"], theta: Theta, summaries: Staged) -> Scores:
        return lambda index: self._each(theta, summaries.sample.chunk(index), summaries) - shift

    def compute(self, sample: Sample, guess: Staged) -> tuple[Staged, Flag]:
        """Take the earlier steps."""
        return self.take_steps(guess._replace(sample=sample))

    def errors(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        """The mean of the moments."""
        return self._mean(theta, summaries) - summaries.offset

    def on_errors(self, theta: Theta, summaries: Staged) -> Scores:
        """The centred moments."""
        return self._less(self._mean(theta, summaries), theta, summaries)

    def on_value(
        self, theta: Theta, summaries: Staged, index: Int[Array, ""]
    ) -> Float[Array, " rows"]:
        """Twice the centred moments times Wḡ."""
        mean, weight = self._mean(theta, summaries), summaries.weight
        tilt = weight @ (mean - summaries.offset) @ weight
        return 2 * self._less(mean, theta, summaries)(index) @ tilt

    def terms(self, theta: Theta, summaries: Staged) -> Scores:
        """The moments, centred or not."""
        shift = self._mean(theta, summaries) if self.center else summaries.offset
        return self._less(shift, theta, summaries)

    def omits_terms(self, sample: Sample) -> bool:
        """With clusters, they follow the weight only as whole clusters move it."""
        return self.efficient and sample.clusters is not None

    def partners(self, terms: Scores, summaries: Staged) -> Scores:
        """A unit also moves the centre, which matters if clusters or sampling weights differ."""
        sample, own = summaries.sample, super().partners
        if sample.simple or not self.center:
            return own(terms, summaries)
        if sample.clusters is None:
            scaled = own(terms, summaries)
            pull = sum_chunks(lambda index, weights: weights @ scaled(index), sample) / sample.size
            return lambda index: scaled(index) - 2 * pull
        totals, weights, sizes = cluster_totals(terms, sample)
        totals -= 2 * (weights * sizes) @ totals / sample.size
        return lambda index: totals[sample.clusters[index]]

    def magnitude(self, theta: Theta, summaries: Staged) -> Scalar:
        """An arbitrary weight leaves the criterion in the moments' units."""
        if self.efficient:
            return jnp.ones(())
        weight = summaries.weight
        return jnp.diag(weight @ self.variance(theta, summaries) @ weight.T).mean()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DesignedGmm(MeanGmm):
    """For a built-in model's `moments(theta, units, design)`, with arrays that all units share."""

    moments: Callable[..., Float[Array, "rows _moments"]] = field(metadata={"static": True})

    def _each(
        self, theta: Theta, units: PyTree, summaries: Staged
    ) -> Float[Array, "rows conditions"]:
        return self.moments(theta, units, summaries.design)
