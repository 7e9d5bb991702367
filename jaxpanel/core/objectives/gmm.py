"""The generalised method of moments: minimise e'We, in the steps that estimate W.

The steps are plain code over the solver. So a fit drives them from Python, where all fixed weights
share one program, and `core` and the bootstrap trace the same code.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from jaxpanel.core.criterion import Distance, Hold
from jaxpanel.core.linalg import pseudo_inverse, whitener
from jaxpanel.core.objectives.conditions import Conditions, Local, Staged
from jaxpanel.core.objectives.cross_fitting import CrossFit
from jaxpanel.core.objectives.estimated_weight import (
    Gradient,
    Root,
    Variance,
    through_anchor,
    with_given_weight,
    with_moving_weight,
    with_optimal_weight,
)
from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.shapes import Flag, Leaf, Scalar, Theta
from jaxpanel.core.solvers.damping import settle
from jaxpanel.core.solvers.expansion import point_at
from jaxpanel.core.solvers.implicit import stationary_point
from jaxpanel.core.solvers.minimise import run_from
from jaxpanel.core.solvers.run import Status
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, second_moment
from jaxpanel.errors import ModelError
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.programs import fetched, inside_trace, program
from jaxpanel.runtime.trees import held

# The first and the last are for conditions that are means.
WEIGHTINGS = ("cross-fitted", "one-step", "two-step", "iterated", "cue")
MAX_UPDATES = 500
MAX_STEPS = 500
# A singular value of the Jacobian below this share of the largest is rounding error.
FLAT = 1e-14
# A step's minimum and whether it was reached; and a way to find it from the summaries' anchor.
Found = tuple[Float[Leaf, " params"], Bool[Leaf, ""]]
Finder = Callable[["Gmm", Staged], Found]


def check_weight_is_used(method: str) -> None:
    """Refuse a user's weight with a method whose estimate does not depend on it."""
    if method not in ("one-step", "two-step"):
        raise ModelError(
            f'method="{method}" estimates its own weight, and would ignore weight=. Leave that '
            'out, or keep it with method="one-step", or update it once with method="two-step".'
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gmm(Distance, Unreduced):
    """The `conditions` under one of the `WEIGHTINGS`.

    "cross-fitted" is "iterated", with a correction that is renewed with the weight.
    """

    conditions: Conditions
    weighting: str = field(default="one-step", metadata={"static": True})

    @property
    def first_step(self) -> "Gmm":
        """The same conditions under a weight that is given."""
        return replace(self, weighting="one-step")

    @property
    def second_step(self) -> "Gmm":
        """The same under the optimal weight of that step's estimate."""
        return replace(self, weighting="two-step")

    @property
    def iterated(self) -> bool:
        """Whether the weight is optimal at its own estimate."""
        return self.weighting in ("iterated", "cross-fitted")

    @property
    def efficient(self) -> bool:
        """All but the first step use the optimal weight."""
        return self.weighting != "one-step"

    @property
    def quadratic(self) -> bool:
        """Linear conditions have a closed form."""
        return self.conditions.linear and self.weighting != "cue"

    @property
    def extended(self) -> bool:
        """As the conditions are."""
        return self.conditions.extended

    @property
    def centred(self) -> bool:
        """As the conditions are."""
        return self.conditions.centred

    @property
    def portable(self) -> bool:
        """As the conditions are. That covers the weight and the standard errors."""
        return self.conditions.portable

    @property
    def for_solver(self) -> "Gmm":
        """A weight that stays fixed is only an argument."""
        return self if self.weighting == "cue" else self.first_step

    def omits_terms(self, sample: Sample) -> bool:
        """With clusters, they follow the weight only as whole clusters move it."""
        return self.conditions.approximate or (self.efficient and sample.clusters is not None)

    # The criterion.

    def errors(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        """The conditions less their offset."""
        return self.conditions.errors(theta, summaries) - summaries.offset

    def variance(
        self, theta: Float[Leaf, " params"], summaries: Staged
    ) -> Float[Leaf, "conditions conditions"]:
        """The inverse of the optimal weight at `theta`."""
        return fetched(_variance(self.conditions, theta, summaries))

    def weight_at(self, theta: Theta, summaries: Staged) -> Root:
        """The root of the weight. Only the continuously updated one depends on `theta`."""
        if self.weighting == "cue":
            return whitener(self.variance(theta, summaries))
        return summaries.weight

    def residuals(
        self, theta: Theta, summaries: Staged, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The weighted errors."""
        return self.weight_at(hold(theta), summaries) @ self.errors(theta, summaries)

    def value(self, theta: Theta, summaries: Staged) -> Scalar:
        """The quadratic form."""
        return ((self.weight_at(theta, summaries) @ self.errors(theta, summaries)) ** 2).sum()

    def expansion(
        self, theta: Theta, summaries: Staged
    ) -> tuple[Scalar, Theta, Float[Array, "params params"]]:
        """All three from one pass over the units, and from two more if the weight moves."""
        root = self.weight_at(theta, summaries)
        errors, slopes = self.conditions.linearised(theta, summaries)
        residuals = root @ (errors - summaries.offset)
        jacobian = root @ slopes
        gradient = 2 * residuals @ jacobian
        if self.weighting == "cue":
            gradient -= jax.grad(self._square)(theta, residuals @ root, summaries)
        return residuals @ residuals, gradient, 2 * jacobian.T @ jacobian

    def _square(self, theta: Theta, tilt: Float[Array, " conditions"], summaries: Staged) -> Scalar:
        """λ'Ωλ, which a change in the variance Ω takes off the value, where λ = We."""
        rows = self.conditions.influences(theta, summaries)
        return second_moment(lambda index: rows(index) @ tilt[:, None], summaries.sample)[0, 0]

    def minimiser(self, summaries: Staged) -> Theta:
        """Weighted least squares, for linear conditions."""
        origin = namespace(summaries).zeros_like(summaries.anchor)
        errors, slopes = self.conditions.linearised(origin, summaries)
        root = summaries.weight
        return pseudo_inverse(root @ slopes, FLAT) @ (root @ (summaries.offset - errors))

    def magnitude(self, theta: Theta, summaries: Staged) -> Scalar:
        """One under the optimal weight, also where this criterion only stands for a later step."""
        if self.efficient:
            return jnp.ones(())
        return jax.lax.cond(
            summaries.optimal,
            lambda: jnp.ones(()),
            lambda: self.conditions.magnitude(theta, summaries),
        )

    def by_products(self, theta: Theta, summaries: Staged) -> Float[Array, " extras"]:
        """Those of the conditions."""
        return self.conditions.by_products(theta, summaries)

    # The steps.

    def needs_first_weight(self, summaries: Staged) -> Bool[Leaf, ""]:
        """Whether the estimate depends on the first step's weight."""
        free = (summaries.region.lower < summaries.region.upper).sum()
        return (len(summaries.offset) > free) & (self.weighting in ("one-step", "two-step"))

    def sizes(self, theta: Float[Leaf, " params"], summaries: Staged) -> Float[Leaf, " conditions"]:
        """Each condition's spread. One that has none, or no finite one, counts as the largest."""
        variances = self.variance(theta, summaries).diagonal()
        xp = namespace(variances)
        usable = xp.isfinite(variances) & (variances > 0)
        largest = xp.where(usable, variances, 0.0).max()
        return xp.sqrt(xp.where(usable, variances, xp.where(largest > 0, largest, 1.0)))

    def with_weight(self, summaries: Staged, root: Root) -> Staged:
        """The summaries of a first step under this weight."""
        return summaries._replace(weight=root, first_weight=root, optimal=False)

    def reweighted(self, anchor: Float[Leaf, " params"], summaries: Staged) -> Staged:
        """The summaries with the weight that is optimal at `anchor`."""
        if self.weighting == "cross-fitted":
            weight, offset = fetched(_cross_fitted(self.conditions, anchor, summaries))
        else:
            weight, offset = whitener(self.variance(anchor, summaries)), summaries.offset
        return summaries._replace(anchor=anchor, weight=weight, offset=offset, optimal=True)

    def solve(self, summaries: Staged) -> Found:
        """The minimum nearest to the anchor, and whether it was reached."""
        run = run_from(self, summaries, summaries.anchor, summaries.region, MAX_STEPS)
        return run.theta, run.status == Status.CONVERGED

    def _iterate(self, start: Theta, summaries: Staged) -> Found:
        """The estimate that its own weight gives again, and whether it was reached."""
        xp = namespace(start)
        metric = point_at(self, start, self.second_step.reweighted(start, summaries)).curvature

        def update(anchor: Theta) -> tuple[Theta, Array]:
            staged = self.reweighted(anchor, summaries)
            run = run_from(self, staged, anchor, summaries.region, MAX_STEPS)
            # The solver's own test ends the loop: a move that it would not make has no length.
            factor = xp.where(run.status == Status.CONVERGED, run.steps > 1, xp.nan)
            return run.theta, factor * metric

        anchor, length = settle(update, start, 0.0, MAX_UPDATES)
        return anchor, length == 0

    def steps(self, summaries: Staged, find: Finder | None = None) -> tuple[Staged, Flag]:
        """The summaries of the last step, and whether the steps before it converged.

        Without a way to `find` each minimum, the anchor must be near the one that sets the weight.
        """
        summaries = self.with_weight(summaries, summaries.first_weight)
        anchor = summaries.anchor
        if self.weighting == "two-step" or (self.efficient and find is not None):
            anchor, ready = (find or Gmm.solve)(*held((self.first_step, summaries)))
        if self.weighting in ("one-step", "cue"):
            return summaries._replace(anchor=anchor), _is_finite(summaries.weight)
        if self.iterated and find is not None:
            # The iteration stays in one basin, so it goes on from the lowest two-step optimum.
            second = held(self.second_step)
            anchor, _ = find(second, second.reweighted(anchor, held(summaries)))
        if self.iterated:
            anchor, ready = Gmm._iterate(*held((self, anchor, summaries)))
        if inside_trace():
            anchor = stationary_point(_anchor_gradient, anchor, (self, summaries), summaries.region)
        summaries = self.reweighted(anchor, summaries)
        return summaries, ready & _is_finite(summaries.weight)

    def compute(self, sample: Sample, guess: Staged) -> tuple[Staged, Flag]:
        """Redo the steps before the last, from the guess's anchor."""
        return self.steps(self.conditions.prepared(guess._replace(sample=sample)))

    # The standard errors.

    def _near(self, theta: Theta, summaries: Staged) -> Local:
        local = self.conditions.near(theta, summaries)
        return local._replace(errors=local.errors - summaries.offset)

    def _source(self, summaries: Staged) -> Variance:
        return Variance(summaries.sample, self.centred and not self.conditions.approximate)

    def _anchored(
        self, local: Local, anchor: Local, summaries: Staged
    ) -> tuple[Gradient, Float[Array, "params params"]]:
        """The gradient under the anchor's weight, and its derivative in the anchor."""
        root = summaries.weight
        source = self._source(summaries)
        gradient = with_optimal_weight(local, root, anchor, source)
        matrix = 2 * (root @ local.jacobian).T @ root
        effect = -matrix @ source.slope(anchor, root @ local.errors @ root)
        if self.weighting != "cross-fitted":
            return gradient, effect
        variance = second_moment(anchor.rows, summaries.sample)
        cross_fit = _cross_fit(anchor, root, summaries)
        moved, on_correction = cross_fit.derivatives(matrix, variance, source)
        own = gradient.scores
        gradient = gradient._replace(scores=lambda index: own(index) + on_correction(index))
        return gradient, effect + moved

    def _gradient(self, local: Local, root: Root, summaries: Staged) -> Gradient:
        """Its influences include the sampling error of the weight."""
        if self.weighting == "one-step":
            return with_given_weight(local, root)
        if self.weighting == "cue":
            return with_moving_weight(local, root, self._source(summaries))
        anchor = self._near(summaries.anchor, summaries)
        last, effect = self._anchored(local, anchor, summaries)
        if self.iterated:
            # The anchor is the estimate, so it solves the same equations, and moves its own weight.
            earlier = last._replace(hessian=last.hessian + effect)
        else:
            curved = not self.conditions.approximate
            earlier = with_given_weight(anchor, summaries.first_weight, curved)
        return through_anchor(last, effect, earlier, summaries.anchor, summaries.region)

    def linearised_equations(
        self, theta: Theta, summaries: Staged
    ) -> tuple[
        Float[Array, " estimates"],
        Float[Array, "estimates params"],
        Scores,
        Float[Array, "conditions params"],
    ]:
        """From the conditions' own derivatives."""
        local = self._near(theta, summaries)
        root = self.weight_at(theta, summaries)
        gradient = self._gradient(local, root, summaries)
        if not self.extended:
            return *gradient, root @ local.jacobian
        xp = namespace(root)
        values, slopes, scores = self.conditions.near_by_products(theta, summaries)
        return (
            xp.concatenate([gradient.values, values]),
            xp.vstack([gradient.hessian, slopes]),
            lambda index: xp.hstack([gradient.scores(index), scores(index)]),
            root @ local.jacobian,
        )

    def linearised_residuals(
        self, theta: Theta, summaries: Staged
    ) -> tuple[Float[Array, " conditions"], Float[Array, "conditions params"], Scores]:
        """With the weight held fixed."""
        local = self._near(theta, summaries)
        root = self.weight_at(theta, summaries)
        centre = 0.0 if self.centred else local.errors + summaries.offset

        def scores(index: Int[Array, ""]) -> Array:
            return (local.rows(index) - centre) @ root.T

        return root @ local.errors, root @ local.jacobian, scores


def _is_finite(root: Root) -> Flag:
    return namespace(root).isfinite(root).all()


@program(portable=True)
def _variance(
    conditions: Conditions, theta: Theta, summaries: Staged
) -> Float[Array, "conditions conditions"]:
    return second_moment(conditions.influences(theta, summaries), summaries.sample)


def _cross_fit(anchor: Local, root: Root, summaries: Staged) -> CrossFit:
    region = summaries.region
    return CrossFit.of(anchor, summaries.sample, root, region.lower < region.upper)


@program(portable=True)
def _cross_fitted(
    conditions: Conditions, anchor: Theta, summaries: Staged
) -> tuple[Root, Float[Array, " conditions"]]:
    """The optimal weight, and the offset that takes each observation out of it."""
    local = conditions.near(anchor, summaries)
    root = whitener(second_moment(local.rows, summaries.sample))
    return root, -_cross_fit(local, root, summaries).correction()


def _anchor_gradient(anchor: Theta, operands: tuple[Gmm, Staged]) -> Theta:
    """The first-order condition that the anchor solves, given the first step's summaries."""
    gmm, summaries = operands
    if gmm.iterated:
        summaries = gmm.reweighted(anchor, summaries)
    return jax.grad(gmm.value)(anchor, summaries)
