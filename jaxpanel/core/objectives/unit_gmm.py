"""Minimum distance on conditions e(θ) that visit the units, and the steps that give its weight.

The methods are one-step, two-step, iterated and continuously updated.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float, Int

from jaxpanel.core.criterion import Distance, Hold
from jaxpanel.core.linalg import restrict, whitener
from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.shapes import Flag, Leaf, Scalar, Theta
from jaxpanel.core.solvers.damping import Damping
from jaxpanel.core.solvers.implicit import stationary_point
from jaxpanel.core.solvers.minimise import run_from
from jaxpanel.core.solvers.run import Region, Status
from jaxpanel.core.summaries.influence import hoisted
from jaxpanel.core.summaries.sums import Scores, partners, second_moment
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree, held

METHODS = ("one-step", "two-step", "iterated", "cue")
MAX_UPDATES = 500
MAX_STEPS = 500


class Staged(NamedTuple):
    """The units, and what an estimator makes of them before it sees the parameters.

    Attributes
    ----------
    design
        The model's arrays that do not depend on the weights.
    anchor
        The estimate at which `weight` was evaluated, within `region`.
    offset
        Subtracted from the conditions. A check of the first step moves them with it.
    weight, first_weight
        Matrices A with W = A'A, in the last step and in the first.
    spread, stage, tuning, known
        See `StatisticGmm`.
    """

    sample: Any
    design: PyTree
    anchor: Float[Leaf, " params"]
    region: Region
    offset: Float[Leaf, " conditions"]
    weight: Float[Leaf, "conditions conditions"] = None
    first_weight: Float[Leaf, "conditions conditions"] = None
    spread: Float[Leaf, ""] = 1.0
    stage: PyTree = None
    tuning: PyTree = None
    known: PyTree = None


@dataclass(frozen=True)
class UnitGmm(Distance, Unreduced):
    """e'We, by one of `METHODS`."""

    method: str = field(default="one-step", kw_only=True, metadata={"static": True})

    @property
    def efficient(self) -> bool:
        """All but the first step use the optimal weight."""
        return self.method != "one-step"

    @abstractmethod
    def errors(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        """The conditions less their offset."""

    @abstractmethod
    def on_errors(self, theta: Theta, summaries: Staged) -> Scores:
        """The units' influences on the errors."""

    @abstractmethod
    def on_value(
        self, theta: Theta, summaries: Staged, index: Int[Array, ""]
    ) -> Float[Array, " rows"]:
        """One chunk's influences on the criterion, with the summaries' weight held fixed."""

    def on_by_products(
        self, theta: Theta, summaries: Staged, index: Int[Array, ""]
    ) -> Float[Array, "rows extras"]:
        """One chunk's influences on the by-products."""
        return jnp.zeros((summaries.sample.weights.shape[1], 0))

    def terms(self, theta: Theta, summaries: Staged) -> Scores:
        """The rows whose second moment the weight inverts."""
        return self.on_errors(theta, summaries)

    def partners(self, terms: Scores, summaries: Staged) -> Scores:
        """What multiplies each unit's term in that second moment: its cluster's total."""
        return partners(terms, summaries.sample)

    def variance(self, theta: Theta, summaries: Staged) -> Float[Array, "conditions conditions"]:
        """The inverse of the optimal weight at `theta`."""
        return second_moment(self.terms(theta, summaries), summaries.sample)

    def reweighted(self, anchor: Theta, summaries: Staged) -> Staged:
        """The summaries with the weight that is optimal at `anchor`."""
        return summaries._replace(anchor=anchor, weight=whitener(self.variance(anchor, summaries)))

    def _current(self, theta: Theta, summaries: Staged) -> Staged:
        return self.reweighted(theta, summaries) if self.method == "cue" else summaries

    def weight_at(self, theta: Theta, summaries: Staged) -> Float[Array, "conditions conditions"]:
        """The root of the weight. Only the continuously updated one depends on `theta`."""
        return self._current(theta, summaries).weight

    def value(self, theta: Theta, summaries: Staged) -> Scalar:
        """The quadratic form."""
        return ((self.weight_at(theta, summaries) @ self.errors(theta, summaries)) ** 2).sum()

    def residuals(
        self, theta: Theta, summaries: Staged, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The weighted errors."""
        return self.weight_at(hold(theta), summaries) @ self.errors(theta, summaries)

    def solve(self, start: Theta, summaries: Staged) -> tuple[Theta, Flag, Flag]:
        """The optimum nearest to `start`, whether it was reached, and whether it is the start."""
        run = run_from(self, summaries, start, summaries.region, MAX_STEPS)
        return run.theta, run.status == Status.CONVERGED, run.steps == 1

    def earlier(self, anchor: Theta, summaries: Staged) -> tuple["UnitGmm", Staged]:
        """The problem that the anchor solves."""
        if self.method == "iterated":
            return self, self.reweighted(anchor, summaries)
        return replace(self, method="one-step"), summaries._replace(weight=summaries.first_weight)

    def take_steps(self, summaries: Staged) -> tuple[Staged, Flag]:
        """Redo the steps before the last, from the anchor, and say whether they converged."""
        if self.method in ("one-step", "cue"):
            return summaries, jnp.isfinite(summaries.weight).all()
        if self.method == "two-step":
            criterion, earlier = self.earlier(summaries.anchor, summaries)
            anchor, converged, _ = criterion.solve(summaries.anchor, earlier)
        else:
            anchor, converged = _iterate(*held((self, summaries)))
        anchor = stationary_point(_anchor_gradient, anchor, (self, summaries), summaries.region)
        summaries = self.reweighted(anchor, summaries)
        return summaries, converged & jnp.isfinite(summaries.weight).all()

    def anchor_slope(self, summaries: Staged) -> Float[Array, "params params"]:
        """The derivative of the first-order condition that the anchor solves."""
        return jax.jacfwd(_anchor_gradient)(summaries.anchor, (self, summaries))

    def on_gradient(
        self, theta: Theta, summaries: Staged, index: Int[Array, ""]
    ) -> Float[Array, "rows params"]:
        """The derivative of the influence on the value, with the anchor held fixed."""

        def on_value(theta: Theta) -> Array:
            current = self._current(theta, summaries)
            direct = self.on_value(theta, current, index)
            if not self.efficient:
                return direct
            # A change dΩ in the variance takes λ'dΩλ off the value, where λ = We.
            residuals = current.weight @ self.errors(theta, current)
            tilt, terms = residuals @ current.weight, self.terms(current.anchor, current)
            square = (terms(index) @ tilt) * (self.partners(terms, current)(index) @ tilt)
            return direct - square + residuals @ residuals

        return jax.jacfwd(on_value)(theta)

    def _through_anchor(
        self, theta: Theta, summaries: Staged, index: Int[Array, ""]
    ) -> Float[Array, "rows params"]:
        """The influence on the gradient by way of the estimate that sets the weight."""
        anchor, region = summaries.anchor, summaries.region
        free = (anchor > region.lower) & (anchor < region.upper)
        slope = restrict(self.anchor_slope(summaries), free)
        scale = jnp.where(jnp.diag(slope) != 0, jnp.abs(jnp.diag(slope)) ** -0.5, 1.0)
        inverse = scale[:, None] * jnp.linalg.pinv(scale[:, None] * slope * scale, 1e-14) * scale
        effect = jax.jacfwd(lambda at: jax.grad(self.value)(theta, self.reweighted(at, summaries)))
        criterion, earlier = self.earlier(anchor, summaries)
        moves = jnp.where(free, criterion.on_gradient(anchor, earlier, index), 0.0)
        return -moves @ (effect(anchor) @ inverse).T

    def on_equations(self, theta: Theta, summaries: Staged) -> Scores:
        """These include the sampling error of the weight."""

        def scores(index: Int[Array, ""]) -> Array:
            rows = self.on_gradient(theta, summaries, index)
            if self.method in ("two-step", "iterated"):
                rows += self._through_anchor(theta, summaries, index)
            return jnp.hstack([rows, self.on_by_products(theta, summaries, index)])

        return hoisted(scores)

    def on_residuals(self, theta: Theta, summaries: Staged) -> Scores:
        """The units' influences on the residuals."""
        weight, errors = self.weight_at(theta, summaries), self.on_errors(theta, summaries)
        return lambda index: errors(index) @ weight.T


def _iterate(gmm: UnitGmm, summaries: Staged) -> tuple[Theta, Flag]:
    """The estimate that its own weight gives again, and whether it was reached."""
    start = summaries.anchor
    metric = gmm.curvature(start, gmm.reweighted(start, summaries))

    def update(state: tuple[Theta, Damping, Flag, Flag]) -> tuple[Theta, Damping, Flag, Flag]:
        anchor, damping = state[:2]
        image, solved, settled = gmm.solve(anchor, gmm.reweighted(anchor, summaries))
        return *damping.advance(anchor, image, metric), solved, settled

    anchor, _, solved, settled = jax.lax.while_loop(
        lambda state: state[2] & ~state[3] & (state[1].updates < MAX_UPDATES),
        update,
        (start, Damping.before(start), jnp.asarray(True), jnp.asarray(False)),
    )
    return anchor, solved & settled


def _anchor_gradient(anchor: Theta, operands: tuple[UnitGmm, Staged]) -> Theta:
    """The first-order condition that the anchor solves."""
    criterion, earlier = operands[0].earlier(anchor, operands[1])
    return jax.grad(criterion.value)(anchor, earlier)


@program()
def variance_at(
    estimator: UnitGmm, theta: Theta, summaries: Staged
) -> Float[Array, "conditions conditions"]:
    """`UnitGmm.variance`, compiled."""
    return estimator.variance(theta, summaries)
