"""GMM for any moment function of one unit."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.linalg import whitener
from jaxpanel.core.objectives.cross_fitting import Split, correction, split
from jaxpanel.core.objectives.unit_gmm import METHODS, Staged, UnitGmm
from jaxpanel.core.shapes import Flag, Scalar, Theta
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, cluster_totals, partners, sum_chunks, weighted_mean
from jaxpanel.errors import ModelError
from jaxpanel.runtime.trees import PyTree

# The methods that a user can name, and the steps of `UnitGmm` that each takes.
STEPS_OF = {"cross-fitted": "iterated"} | {method: method for method in METHODS}


def check_weight_is_used(method: str) -> None:
    """Refuse a user's weight with a method whose estimate does not depend on it."""
    if method not in ("one-step", "two-step"):
        raise ModelError(
            f'method="{method}" estimates its own weight, and would ignore weight=. Leave that '
            'out, or keep it with method="one-step", or update it once with method="two-step".'
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeanGmm(UnitGmm):
    """The conditions are the means of `moments(theta, units)`, which has a row for each unit.

    With `center`, the weight inverts their variance, and otherwise their second moment. If it
    is `cross_fitted`, the iterated method renews a `correction` with the weight, and keeps that as
    the summaries' `stage`.
    """

    moments: Callable[[Theta, PyTree], Float[Array, "rows _moments"]]
    center: bool = field(metadata={"static": True})
    cross_fitted: bool = field(default=False, metadata={"static": True})

    @property
    def corrected(self) -> bool:
        """Whether this step is cross-fitted. Those that lead up to it are not."""
        return self.cross_fitted and self.method == "iterated"

    @property
    def centred(self) -> bool:
        """As the user chose."""
        return self.center

    def _each(
        self, theta: Theta, units: PyTree, summaries: Staged
    ) -> Float[Array, "rows conditions"]:
        return self.moments(theta, units)

    def _mean(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        return weighted_mean(
            lambda units, weights: weights @ self._each(theta, units, summaries), summaries.sample
        )

    def _less(self, shift: Float[Array, " conditions"], theta: Theta, summaries: Staged) -> Scores:
        return lambda index: self._each(theta, summaries.sample.chunk(index), summaries) - shift

    def _centre(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        return self._mean(theta, summaries) if self.center else summaries.offset

    def _target(self, summaries: Staged) -> Float[Array, " conditions"]:
        """The value that the mean of the moments is to take."""
        if self.corrected:
            return summaries.offset - summaries.stage
        return summaries.offset

    def compute(self, sample: Sample, guess: Staged) -> tuple[Staged, Flag]:
        """Take the earlier steps."""
        return self.take_steps(guess._replace(sample=sample))

    def errors(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        """The mean of the moments."""
        return self._mean(theta, summaries) - self._target(summaries)

    def on_errors(self, theta: Theta, summaries: Staged) -> Scores:
        """The centred moments."""
        return self._less(self._mean(theta, summaries), theta, summaries)

    def on_value(
        self, theta: Theta, summaries: Staged, index: Int[Array, ""]
    ) -> Float[Array, " rows"]:
        """Twice the centred moments times Wḡ."""
        mean, weight = self._mean(theta, summaries), summaries.weight
        tilt = weight @ (mean - self._target(summaries)) @ weight
        return 2 * self._less(mean, theta, summaries)(index) @ tilt

    def terms(self, theta: Theta, summaries: Staged) -> Scores:
        """The moments, centred or not."""
        return self._less(self._centre(theta, summaries), theta, summaries)

    def reweighted(self, anchor: Theta, summaries: Staged) -> Staged:
        """Cross-fitting also renews its correction."""
        if not self.corrected:
            return super().reweighted(anchor, summaries)
        variance = self.variance(anchor, summaries)
        parts = split(variance, jax.jacfwd(self._mean)(anchor, summaries), summaries.region)
        stage = correction(parts, self.terms(anchor, summaries), summaries.sample)
        return summaries._replace(anchor=anchor, weight=whitener(variance), stage=stage)

    def on_gradient(
        self, theta: Theta, summaries: Staged, index: Int[Array, ""]
    ) -> Float[Array, "rows params"]:
        """Also by way of the correction, if there is one."""
        rows = super().on_gradient(theta, summaries, index)
        if not self.corrected:
            return rows
        jacobian = jax.jacfwd(self.residuals)(theta, summaries)
        return rows + self._on_correction(2 * jacobian.T @ summaries.weight, summaries, index)

    def _on_correction(
        self, matrix: Float[Array, "params conditions"], summaries: Staged, index: Int[Array, ""]
    ) -> Float[Array, "rows params"]:
        """One chunk's influences on `matrix` times the correction, with the anchor held fixed.

        A unit has its own term, and moves the others' through the variance, the Jacobian and the
        centre. Without those, the standard errors would be too small for many skewed moments.
        """
        anchor, sample = summaries.anchor, summaries.sample

        def outputs(variance: Array, slopes: Array, centre: Array) -> tuple[Array, Split]:
            parts = split(variance, slopes, summaries.region)
            return matrix @ correction(parts, self._less(centre, anchor, summaries), sample), parts

        (by_variance, by_slopes, by_centre), parts = jax.jacrev(outputs, (0, 1, 2), has_aux=True)(
            self.variance(anchor, summaries),
            jax.jacfwd(self._mean)(anchor, summaries),
            self._centre(anchor, summaries),
        )
        terms = self.terms(anchor, summaries)
        own = terms(index)
        counts = sample.counts_at(index, sample.listed_weights[index])
        gains = parts.gains(partners(terms, sample)(index), counts, sample.size)
        # A count raises its leverage too, so c h / (1 - h) has the derivative (1 + gain)² - 1.
        direct = (gains * (2 + gains))[:, None] * own @ parts.absorbed.T - summaries.stage
        own_slopes = jax.jacfwd(self._each)(anchor, sample.chunk(index), summaries)
        paired = self.partners(terms, summaries)(index)
        rows = direct @ matrix.T + jnp.einsum("ri,pij,rj->rp", own, by_variance, paired)
        rows += jnp.einsum("rij,pij->rp", own_slopes, by_slopes)
        if self.center:
            rows += own @ by_centre.T
        return rows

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
