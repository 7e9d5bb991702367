"""The first-order condition of e'We, and how each unit moves it: through e, and through W.

The notation is that of the conditions' `Local`. G is their Jacobian, t a unit's row, and P its
partner in the variance Ω = E[tP'], which the optimal W inverts. The *tilt* is λ = We. A change dΩ
takes λ'dΩλ off the criterion, and all terms of the weight follow from that. They are the engine's
own algebra and no model's, and are written out so that they need no compiler.
"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.linalg import pseudo_inverse, restrict
from jaxpanel.core.objectives.conditions import Local
from jaxpanel.core.shapes import Leaf, Theta
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import (
    Scores,
    cluster_totals,
    partners,
    second_moment,
    sum_chunks,
)
from jaxpanel.core.summaries.unit_rows import mean_of
from jaxpanel.runtime.arrays import namespace

Root = Float[Leaf, "conditions conditions"]


class Gradient(NamedTuple):
    """The criterion's gradient, its derivative, and the units' influences on it."""

    values: Theta
    hessian: Float[Array, "params params"]
    scores: Scores


class Variance(NamedTuple):
    """How Ω is estimated: from this `sample`, and perhaps about a mean that each unit moves."""

    sample: Sample
    moving_centre: bool

    def partners(self, rows: Scores) -> Scores:
        """What multiplies a unit's row in its influence on Ω.

        The move of the centre adds to that only if clusters or sampling weights differ.
        """
        sample = self.sample
        if sample.simple or not self.moving_centre:
            return partners(rows, sample)
        if sample.clusters is None:
            scaled = partners(rows, sample)
            pull = mean_of(scaled, sample)
            return lambda index: scaled(index) - 2 * pull
        clusters = sample.clusters
        totals, counts, sizes = cluster_totals(rows, sample)
        totals = totals - 2 * (counts * sizes) @ totals / sample.size
        return lambda index: totals[clusters[index]]

    def on_square(self, along: Scores) -> Scores:
        """The influences on the slope of λ'Ωλ, from each unit's t'λ and then its slopes."""
        paired = self.partners(along)

        def scores(index: Int[Array, ""]) -> Array:
            own = along(index)
            other = paired(index)
            return own[:, 1:] * other[:, :1] + other[:, 1:] * own[:, :1]

        return scores

    def slope(
        self, local: Local, tilt: Float[Array, " conditions"]
    ) -> Float[Array, "conditions params"]:
        """The derivative of Ωλ in the point where Ω is evaluated."""
        paired = partners(_along(local, tilt), self.sample)

        def total(index: Int[Array, ""], weights: Array) -> Array:
            both = paired(index) * weights[:, None]
            return (both[:, 0] @ local.slopes(index)).T + local.rows(index).T @ both[:, 1:]

        return sum_chunks(total, self.sample) / self.sample.size


def _along(local: Local, tilt: Float[Array, " conditions"]) -> Scores:
    """Each unit's t'λ, and then its slopes with λ held fixed."""
    xp = namespace(tilt)
    return lambda index: xp.vstack([local.rows(index) @ tilt, local.slopes(index) @ tilt]).T


def with_given_weight(local: Local, root: Root, curved: bool = True) -> Gradient:
    """For W = `root`' `root`. Unless `curved`, the Hessian is that of Gauss-Newton."""
    residuals = root @ local.errors
    jacobian = root @ local.jacobian
    tilt = residuals @ root
    hessian = jacobian.T @ jacobian
    if curved:
        hessian = hessian + namespace(tilt).tensordot(tilt, local.bends(), 1)
    scores = local.on_gradient(2 * jacobian.T @ root, 2 * tilt)
    return Gradient(2 * residuals @ jacobian, 2 * hessian, scores)


def with_optimal_weight(local: Local, root: Root, anchor: Local, variance: Variance) -> Gradient:
    """For the W that is optimal at an `anchor`, which is held fixed."""
    given = with_given_weight(local, root)
    both = namespace(root).column_stack([local.errors, local.jacobian])
    tilts = root.T @ (root @ both)
    on_square = variance.on_square(lambda index: anchor.rows(index) @ tilts)
    return given._replace(
        scores=lambda index: given.scores(index) - on_square(index) + given.values
    )


def with_moving_weight(local: Local, root: Root, variance: Variance) -> Gradient:
    """For means whose W is optimal at the parameters themselves.

    The criterion is the largest 2λ'e - λ'Ωλ, so its gradient is that with λ held fixed.
    """
    xp = namespace(root)
    sample = variance.sample
    tilt = root @ local.errors @ root
    slope = variance.slope(local, tilt)
    values = tilt @ (2 * local.jacobian - slope)
    jacobian = root @ (local.jacobian - slope)
    turn = root.T @ jacobian  # The derivative of λ.

    along = _along(local, tilt)
    paired = partners(lambda index: along(index)[:, :1], sample)
    centre = mean_of(paired, sample)[0] * variance.moving_centre
    bends = local.bends(lambda index: 1 + centre - paired(index)[:, 0])
    spread = second_moment(lambda index: along(index)[:, 1:], sample)
    hessian = 2 * (jacobian.T @ jacobian + xp.tensordot(tilt, bends, 1) - spread)

    turns = xp.column_stack([xp.zeros_like(tilt), turn])
    on_square = variance.on_square(lambda index: along(index) + local.rows(index) @ turns)
    direct = local.on_gradient(2 * turn.T, 2 * tilt)
    return Gradient(values, hessian, lambda index: direct(index) - on_square(index) + values)


def through_anchor(
    last: Gradient,
    effect: Float[Array, "params params"],
    earlier: Gradient,
    anchor: Theta,
    region: Region,
) -> Gradient:
    """Add what the units do through the `anchor`, at which the `earlier` gradient is zero.

    `effect` is the derivative of the `last` gradient in the anchor.
    """
    xp = namespace(effect)
    free = (anchor > region.lower) & (anchor < region.upper)
    slope = restrict(earlier.hessian, free)
    sizes = abs(xp.diag(slope))
    scale = xp.where(sizes > 0, sizes, 1.0) ** -0.5
    inverse = scale[:, None] * pseudo_inverse(scale[:, None] * slope * scale, 1e-14) * scale
    response = effect @ inverse

    def scores(index: Int[Array, ""]) -> Array:
        return last.scores(index) - xp.where(free, earlier.scores(index), 0.0) @ response.T

    return last._replace(scores=scores)
