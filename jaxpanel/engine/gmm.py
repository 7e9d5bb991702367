"""GMM for any moment function: one-step, two-step, iterated and continuously updated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxpanel.engine.criterion import Distance
from jaxpanel.engine.levenberg import WARM, levenberg_marquardt
from jaxpanel.engine.likelihood import Unreduced, unit_mean
from jaxpanel.engine.linalg import restrict, whitener
from jaxpanel.engine.sample import PyTree, Sample, second_moment
from jaxpanel.engine.solution import Region, Status

METHODS = ("one-step", "two-step", "iterated", "cue")
MAX_UPDATES = 500
MAX_STEPS = 500


class Weighting(NamedTuple):
    """The units, and the weight of their moments.

    Attributes
    ----------
    weight, first_weight
        Matrices A with W = A'A, in the last step and in the first.
    anchor
        The estimate at which `weight` was evaluated, within `region`.
    offset
        Subtracted from each unit's moments. The bootstrap recentres them with it.
    mixing
        A matrix that first combines the moments, as the sequential step does.
    """

    sample: Sample
    weight: Any
    first_weight: Any
    anchor: Any
    region: Region
    offset: Any
    mixing: Any = None


@dataclass(frozen=True)
class Gmm(Distance, Unreduced):
    """ḡ'Wḡ for the mean ḡ of `moments(theta, units)`, and the steps that lead to W.

    `moments` gives a row for each unit of a chunk.
    """

    moments: Callable[[Array, PyTree], Array]
    method: str
    center: bool

    @property
    def efficient(self) -> bool:
        """All but the first step use the optimal weight."""
        return self.method != "one-step"

    def _mixed(self, summaries: Weighting) -> Callable[[Array, PyTree], Array]:
        if summaries.mixing is None:
            return self.moments
        return lambda theta, units: self.moments(theta, units) @ summaries.mixing.T

    def mean(self, theta: Array, summaries: Weighting) -> Array:
        """The mean of the moments."""
        return unit_mean(self._mixed(summaries), theta, summaries.sample) - summaries.offset

    def variance(self, theta: Array, summaries: Weighting) -> Array:
        """The moments' second moment, or their variance if `center`."""
        shift = summaries.offset + (self.mean(theta, summaries) if self.center else 0.0)
        each, sample = self._mixed(summaries), summaries.sample
        return second_moment(lambda index: each(theta, sample.chunk(index)) - shift, sample)

    def _weight(self, theta: Array, summaries: Weighting) -> Array:
        if self.method == "cue":
            return whitener(self.variance(theta, summaries))
        return summaries.weight

    def value(self, theta: Array, summaries: Weighting) -> Array:
        """The quadratic form."""
        return ((self._weight(theta, summaries) @ self.mean(theta, summaries)) ** 2).sum()

    def residuals(self, theta: Array, summaries: Weighting) -> Array:
        """The weighted mean of the moments."""
        weight = self._weight(stop_gradient(theta), stop_gradient(summaries))
        return weight @ self.mean(theta, summaries)

    def magnitude(self, theta: Array, summaries: Weighting) -> Array:
        """An arbitrary weight leaves the criterion in the moments' units."""
        if self.efficient:
            return jnp.ones(())
        return jnp.diag(
            summaries.weight @ self.variance(theta, summaries) @ summaries.weight.T
        ).mean()

    def _anchored(self, anchor: Array, summaries: Weighting) -> Weighting:
        weight = whitener(self.variance(anchor, summaries))
        return summaries._replace(anchor=anchor, weight=weight)

    def _earlier(self, anchor: Array, summaries: Weighting) -> tuple["Gmm", Weighting]:
        """The problem that the anchor solves."""
        if self.method == "iterated":
            return self, self._anchored(anchor, summaries)
        return replace(self, method="one-step"), summaries._replace(weight=summaries.first_weight)

    def compute(self, sample: Sample, guess: Weighting) -> tuple[Weighting, Array]:
        """Redo the steps before the last, from the guess's anchor."""
        summaries = guess._replace(sample=sample)
        if self.method in ("one-step", "cue"):
            return summaries, jnp.asarray(True)

        def update(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            criterion, earlier = self._earlier(state[0], summaries)
            run = levenberg_marquardt(criterion, earlier, state[0], guess.region, MAX_STEPS, WARM)
            settled = (run.steps == 1) | (self.method == "two-step")
            return run.theta, run.status == Status.CONVERGED, settled, state[3] + 1

        anchor, converged, settled, _ = jax.lax.while_loop(
            lambda state: state[1] & ~state[2] & (state[3] < MAX_UPDATES),
            update,
            (guess.anchor, jnp.asarray(True), jnp.asarray(False), jnp.asarray(0)),
        )
        return self._anchored(anchor, summaries), converged & settled

    def null_shift(self, theta: Array, summaries: Weighting) -> tuple[Array, Array]:
        """The moments' mean, and the estimate that every step gives once it is subtracted."""
        return self.mean(theta, summaries), theta

    def impose(self, shift: tuple[Array, Array], summaries: Weighting) -> tuple[Weighting, Array]:
        """Recentre the moments, and redo the earlier steps."""
        return self.compute(summaries.sample, summaries._replace(offset=shift[0], anchor=shift[1]))

    def coordinates(self, summaries: Weighting) -> Array:
        """The units' weights."""
        return summaries.sample.weights

    def moved(self, summaries: Weighting, coordinates: Array) -> Weighting:
        """Move the anchor as the implicit function theorem says, and the weight with it."""
        moved = summaries._replace(sample=summaries.sample._replace(weights=coordinates))
        if self.method in ("one-step", "cue"):
            return moved

        def condition(anchor: Array, summaries: Weighting) -> Array:
            criterion, earlier = self._earlier(anchor, summaries)
            return jax.grad(criterion.value)(anchor, earlier)

        anchor, region = summaries.anchor, summaries.region
        free = (anchor > region.lower) & (anchor < region.upper)
        slope = restrict(jax.jacfwd(condition)(anchor, summaries), free)
        scale = jnp.where(jnp.diag(slope) != 0, jnp.abs(jnp.diag(slope)) ** -0.5, 1.0)
        inverse = scale[:, None] * jnp.linalg.pinv(scale[:, None] * slope * scale, 1e-14) * scale
        shift = inverse @ jnp.where(free, condition(anchor, moved), 0.0)
        return self._anchored(anchor - shift + stop_gradient(shift), moved)
