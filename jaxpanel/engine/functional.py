"""Minimum distance for conditions that are smooth functions of means, and not means themselves.

A unit's influence is the derivative in its weight, so every earlier stage is inside it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxpanel.engine.criterion import Distance
from jaxpanel.engine.levenberg import WARM, levenberg_marquardt
from jaxpanel.engine.likelihood import Unreduced
from jaxpanel.engine.linalg import whitener
from jaxpanel.engine.sample import PyTree, Sample, second_moment
from jaxpanel.engine.solution import Region, Status

MAX_STEPS = 500


class Staged(NamedTuple):
    """The units, and what a `Statistic` makes of them before it sees the parameters.

    Attributes
    ----------
    design
        The model's arrays that do not depend on the weights.
    anchor
        The first step's estimate, within `region`.
    offset
        Subtracted from the conditions. The bootstrap recentres them with it.
    spread
        N times the variance of a typical condition, for stopping rules.
    weight, first_weight
        Matrices A with W = A'A, in the last step and in the first.
    """

    sample: Any
    design: PyTree
    anchor: Any
    region: Region
    offset: Any
    spread: Any = 1.0
    stage: PyTree = None
    tuning: PyTree = None
    weight: Any = None
    first_weight: Any = None


class Statistic(ABC):
    """Conditions that are zero at the truth."""

    @property
    def linear(self) -> bool:
        """Whether they are linear in the parameters."""
        return False

    @property
    def extended(self) -> bool:
        """Whether there are `by_products`."""
        return False

    def prepare(self, sample: Sample) -> PyTree:
        """The `stage`: sums that do not depend on the parameters."""
        return None

    def tune(self, summaries: Staged) -> tuple[PyTree, Array]:
        """The `tuning`, such as a bandwidth, and the root of each condition's first weight.

        The conditions hold at any value of these, so the standard errors take them as given.
        """
        return None, jnp.ones_like(summaries.offset)

    @abstractmethod
    def conditions(self, theta: Array, summaries: Staged) -> Array:
        """The conditions, as a real vector."""

    def by_products(self, theta: Array, summaries: Staged) -> Array:
        """See `Criterion.by_products`."""
        return jnp.zeros(0)


def in_weights(function: Callable[[Sample], Array], sample: Sample) -> Array:
    """Each unit's influence on each output, (outputs, chunks, rows)."""
    slopes = jax.jacrev(lambda weights: function(sample._replace(weights=weights)))
    return slopes(sample.weights) * sample.size


def variance_of(influences: Array, sample: Sample) -> Array:
    """N times the variance of the outputs that have these influences."""
    return second_moment(lambda index: influences[:, index].T, sample)


@dataclass(frozen=True)
class Functional(Distance, Unreduced):
    """The conditions' weighted squares. If `two_step`, the weight inverts their variance."""

    statistic: Statistic
    two_step: bool

    @property
    def efficient(self) -> bool:
        """Only the second step is."""
        return self.two_step

    @property
    def quadratic(self) -> bool:
        """Linear conditions have a closed form."""
        return self.statistic.linear

    @property
    def extended(self) -> bool:
        """As the statistic says."""
        return self.statistic.extended

    def by_products(self, theta: Array, summaries: Staged) -> Array:
        """The statistic's."""
        return self.statistic.by_products(theta, summaries)

    def _errors(self, theta: Array, summaries: Staged) -> Array:
        return self.statistic.conditions(theta, summaries) - summaries.offset

    def residuals(self, theta: Array, summaries: Staged) -> Array:
        """The weighted conditions."""
        return stop_gradient(summaries.weight) @ self._errors(theta, summaries)

    def value(self, theta: Array, summaries: Staged) -> Array:
        """The quadratic form."""
        return ((summaries.weight @ self._errors(theta, summaries)) ** 2).sum()

    def _linearise(self, theta: Array, summaries: Staged) -> tuple[Array, Array]:
        return jax.jacfwd(lambda at: (self.residuals(at, summaries),) * 2, has_aux=True)(theta)

    def expansion(self, theta: Array, summaries: Staged) -> tuple[Array, Array, Array]:
        """All three from one pass over the units."""
        jacobian, residuals = self._linearise(theta, summaries)
        return residuals @ residuals, 2 * residuals @ jacobian, 2 * jacobian.T @ jacobian

    def minimiser(self, summaries: Staged) -> Array:
        """Weighted least squares, for linear conditions."""
        jacobian, residuals = self._linearise(jnp.zeros_like(summaries.anchor), summaries)
        return -jnp.linalg.lstsq(jacobian, residuals)[0]

    def magnitude(self, theta: Array, summaries: Staged) -> Array:
        """An arbitrary weight leaves the criterion in the conditions' units."""
        if self.two_step:
            return jnp.ones(())
        return summaries.spread * (jnp.diag(summaries.weight) ** 2).mean()

    def solve(self, start: Array, summaries: Staged) -> tuple[Array, Array]:
        """The optimum nearest to `start`, and whether it was reached."""
        if self.quadratic:
            theta = self.minimiser(summaries)
            return theta, jnp.isfinite(theta).all()
        run = levenberg_marquardt(self, summaries, start, summaries.region, MAX_STEPS, WARM)
        return run.theta, run.status == Status.CONVERGED

    def _restaged(self, summaries: Staged, sample: Sample) -> Staged:
        return summaries._replace(sample=sample, stage=self.statistic.prepare(sample))

    def influences(self, theta: Array, summaries: Staged) -> Array:
        """Each unit's influence on the conditions."""
        return in_weights(
            lambda sample: self._errors(theta, self._restaged(summaries, sample)), summaries.sample
        )

    def reweighted(self, anchor: Array, summaries: Staged) -> Staged:
        """The summaries of the second step, given the first step's estimate."""
        variance = variance_of(self.influences(anchor, summaries), summaries.sample)
        return summaries._replace(anchor=anchor, weight=whitener(variance))

    def compute(self, sample: Sample, guess: Staged) -> tuple[Staged, Array]:
        """Redo the stage, the tuning and any first step, from the guess's anchor."""
        summaries = self._restaged(guess, sample)
        tuning, root = self.statistic.tune(summaries)
        first = jnp.diag(root)
        summaries = summaries._replace(tuning=tuning, weight=first, first_weight=first)
        converged = jnp.asarray(True)
        if self.two_step:
            anchor, converged = replace(self, two_step=False).solve(guess.anchor, summaries)
            summaries = self.reweighted(anchor, summaries)
        return summaries, converged & jnp.isfinite(summaries.weight).all()

    def null_shift(self, theta: Array, summaries: Staged) -> tuple[Array, Array]:
        """The conditions, and the estimate that every step gives once they are subtracted."""
        return self._errors(theta, summaries), theta

    def impose(self, shift: tuple[Array, Array], summaries: Staged) -> tuple[Staged, Array]:
        """Recentre the conditions, and redo any first step."""
        recentred = summaries._replace(offset=shift[0], anchor=shift[1])
        if self.two_step:
            return self.compute(summaries.sample, recentred)
        return recentred, jnp.asarray(True)

    def coordinates(self, summaries: Staged) -> Array:
        """The units' weights."""
        return summaries.sample.weights

    def moved(self, summaries: Staged, coordinates: Array) -> Staged:
        """Redo the stage. A second step's weight moves with the variance and the first step."""
        sample = summaries.sample._replace(weights=coordinates)
        moved = self._restaged(summaries, sample)
        if not self.two_step:
            return moved
        first, anchor = replace(self, two_step=False), summaries.anchor
        earlier = moved._replace(weight=summaries.first_weight)
        gradient = jax.grad(first.value)(anchor, earlier)
        hessian = first.curvature(anchor, stop_gradient(earlier))
        shift = jnp.linalg.solve(hessian, stop_gradient(gradient) - gradient)

        def variance(at: Array) -> tuple[Array, Array]:
            influences = self.influences(at, summaries)
            return variance_of(influences, summaries.sample), influences

        slopes, influences = jax.jacfwd(variance, has_aux=True)(anchor)
        return moved._replace(weight=whitener(variance_of(influences, sample) + slopes @ shift))
