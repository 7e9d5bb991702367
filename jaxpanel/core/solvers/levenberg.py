"""Bounded Levenberg-Marquardt: `init`, `step` and `finish`.

The solver never calls the criterion. Its state names the point that it has `asked` for, and `step`
takes the expansion there. So the steps are the same program for all models of one size.

The quadratic model is the criterion's `curvature`, plus a secant estimate of what that leaves out
whenever the estimate predicted the last step better. Without it, Gauss-Newton crawls along weakly
identified directions. Every rule is invariant to the scale of each parameter.

For a criterion that is not a `Distance`, such as a likelihood, the curvature is the Hessian and the
method is Newton's. Without residuals, it needs two more parts: `_magnitude` and `_follow_valley`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxpanel.core.linalg import restrict
from jaxpanel.core.shapes import AnyArray, Leaf, Scalar, Theta
from jaxpanel.core.solvers.expansion import Point
from jaxpanel.core.solvers.run import Region, Run, Status, first_status
from jaxpanel.runtime.arrays import chosen_if, namespace

# A run has converged when a full step would gain less than the tolerance, in units of the
# criterion's magnitude, and move no parameter by more than 1000 times its root, of its own size.
TOLERANCE = 1e-14
# So many steps in a row that gain nothing but still move: the infimum lies at infinity.
PLATEAU_STEPS = 20
ROUNDING = 1e-13
# A step has clearly gained if it gained this many times what rounding could.
CLEAR = 1e4
RIDGE = 1e-12
MAX_DAMPING = 1e12
# The first damping, for a start far from any optimum and for one that is near.
COLD, WARM = 0.3, 1e-3
# Below this damping, a step that disappoints may take so many corrections before it is judged.
VALLEY_DAMPING, CORRECTIONS = 1e-4, 3
EPSILON = 2.0**-52


class Limits(NamedTuple):
    """Where a run may go, and when it ends."""

    region: Region
    max_steps: Int[Leaf, "*runs"] | int
    tolerance: Float[Leaf, "*runs"] | float


class State(NamedTuple):
    """A run between two steps, or many along a leading axis.

    Attributes
    ----------
    point
        The last point that was accepted.
    behind
        The last point that lay clearly higher, or NaN.
    trial, asked
        The end of the planned step, and the point to expand next. They differ only in a valley.
    valley, crossings
        For Newton's method: the lowest point since the trial, and the steps taken since.
    correction, corrected
        The secant estimate, and whether the model includes it.
    """

    limits: Limits
    point: Point
    behind: Float[Leaf, "*runs params"]
    trial: Float[Leaf, "*runs params"]
    asked: Float[Leaf, "*runs params"]
    valley: Point | None
    crossings: Int[Leaf, "*runs"]
    correction: Float[Leaf, "*runs params params"]
    corrected: Bool[Leaf, "*runs"]
    scale: Float[Leaf, "*runs params"]
    peak: Float[Leaf, "*runs params"]
    damping: Float[Leaf, "*runs"]
    plateau: Int[Leaf, "*runs"]
    status: Int[Leaf, "*runs"]
    steps: Int[Leaf, "*runs"]


def _resolution(point: Point) -> Float[Leaf, "*runs"]:
    """The gain that is lost by rounding the parameters to floating point."""
    diagonal = point.curvature.diagonal(axis1=-2, axis2=-1)
    return (abs(diagonal) * (EPSILON * point.theta) ** 2).sum(axis=-1)


def _noise(point: Point) -> Float[Leaf, "*runs"]:
    """A change in value that rounding alone could cause."""
    plain = ROUNDING * (point.magnitude + abs(point.value))
    return plain + (point.magnitude * _resolution(point)) ** 0.5


def bounded_step(
    gradient: Theta, matrix: Float[Array, "params params"], low: Theta, high: Theta
) -> Theta:
    """Minimise a quadratic model, pinning each entry of the step that would leave [low, high]."""
    pinned = ((low >= 0) & (gradient >= 0)) | ((high <= 0) & (gradient <= 0))

    def solve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, pinned, _ = state
        held = jnp.where(pinned, step, 0.0)
        root = jnp.linalg.cholesky(restrict(matrix, ~pinned), symmetrize_input=False)
        step = cho_solve((root, True), jnp.where(pinned, held, -gradient - matrix @ held))
        crossing = ~pinned & ((step < low) | (step > high))
        return jnp.clip(step, low, high), pinned | crossing, crossing.any()

    first = (jnp.zeros_like(low), pinned, jnp.asarray(True))
    return jax.lax.while_loop(lambda state: state[2], solve, first)[0]


def _gain(point: Point, matrix: Float[Array, "params params"], step: Theta) -> Scalar:
    return -step @ (point.gradient + matrix @ step / 2)


def _secant(
    correction: Float[Array, "params params"], old: Point, new: Point
) -> Float[Array, "params params"]:
    """Update the estimate of Hessian minus curvature from the change in the gradient."""
    step, change = new.theta - old.theta, new.gradient - old.gradient
    missing = change - (old.curvature + new.curvature) @ step / 2
    shrink = jnp.abs(step @ missing) / jnp.abs(step @ correction @ step)
    correction = correction * jnp.where(shrink < 1, shrink, 1.0)
    error, direction = missing - correction @ step, change / (change @ step)
    cross = jnp.outer(error - (error @ step) * direction / 2, direction)
    updated = correction + cross + cross.T
    return jnp.where((change @ step > 0) & jnp.isfinite(updated).all(), updated, correction)


def _decrement(point: Point, region: Region) -> tuple[Scalar, Theta]:
    """The gain and the step of an undamped move in the parameters that no bound holds."""
    held = (point.theta <= region.lower) & (point.gradient >= 0)
    held |= (point.theta >= region.upper) & (point.gradient <= 0)
    diagonal = jnp.abs(jnp.diag(point.curvature))
    matrix = point.curvature + jnp.diag(jnp.where(diagonal > 0, RIDGE * diagonal, 1.0))
    gradient = jnp.where(held, 0.0, point.gradient)
    root = jnp.linalg.cholesky(restrict(matrix, ~held), symmetrize_input=False)
    step = -cho_solve((root, True), gradient)
    return -gradient @ step / 2, step


def _judge(state: State) -> State:
    """Apply the stopping rules."""
    point, (region, max_steps, tolerance) = state.point, state.limits
    gain, step = _decrement(point, region)
    flat = gain <= tolerance * point.magnitude + _resolution(point)
    # The peak curvature sets the scale, because the present one fades on a plateau.
    size = jnp.abs(point.theta) + jnp.sqrt(point.magnitude / state.peak)
    plateau = jnp.where(flat, state.plateau + 1, 0)
    rules = {
        Status.NOT_FINITE: ~jnp.isfinite(point.value),
        Status.CONVERGED: flat & (jnp.abs(step) <= 1e3 * jnp.sqrt(tolerance) * size).all(),
        Status.DIVERGING: (plateau > PLATEAU_STEPS) | (jnp.abs(point.theta) > region.horizon).any(),
        Status.STALLED: state.damping > MAX_DAMPING,
        Status.OUT_OF_STEPS: state.steps >= max_steps,
    }
    status = first_status(rules)
    # Where Gauss-Newton is flat and the criterion is not, the last step is only amplified rounding.
    climb = step @ state.correction @ step
    step = jnp.where(climb > 100 * (gain + _noise(point)), 0.0, step)
    last = jnp.clip(point.theta + step, region.lower, region.upper)
    trial = jnp.where(status == Status.CONVERGED, last, state.trial)
    return state._replace(status=status, plateau=plateau, trial=trial)


def _absorb(state: State, new: Point) -> State:
    """Accept or reject the trial point, and adapt the damping and the choice of model."""
    old = state.point
    step, actual = new.theta - old.theta, old.value - new.value
    planned = state.trial - old.theta
    plain = _gain(old, old.curvature, planned)
    corrected = plain - planned @ state.correction @ planned / 2
    predicted = jnp.where(state.corrected, corrected, plain)
    # Where rounding hides the change in value, the gradients still measure it.
    noise = _noise(old)
    actual = jnp.where(jnp.abs(actual) < noise, -step @ (old.gradient + new.gradient) / 2, actual)
    finite = jnp.isfinite(new.value + new.gradient.sum() + new.curvature.sum())
    first = state.steps == 0
    accept = finite & (first | (actual > 0))
    ratio = jnp.where(predicted > 0, actual / predicted, 0.5)
    factor = jnp.where(accept, jnp.maximum(0.2, 1 - (2 * ratio - 1) ** 3), 4.0)
    diagonal = jnp.abs(jnp.diag(new.curvature))
    scale = jnp.where(first, 0.0, state.scale / 2)
    scale = jnp.where(accept, jnp.maximum(scale, diagonal), state.scale)
    return state._replace(
        point=chosen_if(accept, new, old),
        behind=jnp.where(accept & (actual > CLEAR * noise), old.theta, state.behind),
        correction=jnp.where(
            accept & ~first, _secant(state.correction, old, new), state.correction
        ),
        corrected=jnp.abs(corrected - actual) < jnp.abs(plain - actual),
        scale=jnp.where(scale > 0, scale, 1.0),
        peak=jnp.where(accept, jnp.maximum(state.peak, diagonal), state.peak),
        damping=jnp.where(first, state.damping, jnp.maximum(state.damping * factor, RIDGE / 100)),
        steps=state.steps + 1,
    )


@jax.jit
def _damped_step(
    point: Point,
    matrix: Float[Array, "params params"],
    scale: Theta,
    damping: Scalar,
    region: Region,
) -> tuple[Theta, Scalar]:
    """The next trial point and its damping, which rises until the model is convex."""
    low, high = region.lower - point.theta, region.upper - point.theta

    def retry(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        damping = attempt[0] * 4
        damped = matrix + jnp.diag(damping * scale)
        return damping, bounded_step(point.gradient, damped, low, high)

    def unusable(attempt: tuple[Array, Array]) -> Array:
        return ~(_gain(point, matrix, attempt[1]) >= 0) & (attempt[0] <= MAX_DAMPING)

    first = (damping / 4, jnp.full_like(point.theta, jnp.nan))
    damping, step = jax.lax.while_loop(unusable, retry, first)
    trial = jnp.clip(point.theta + step, region.lower, region.upper)
    return jnp.select([step <= low, step >= high], [region.lower, region.upper], trial), damping


def _advance(state: State, new: Point) -> State:
    """Take in the trial point, find the next one, and see whether the run has ended."""
    state = _absorb(state, new)
    matrix = state.point.curvature + jnp.where(state.corrected, state.correction, 0.0)
    region = state.limits.region
    trial, damping = _damped_step(state.point, matrix, state.scale, state.damping, region)
    state = _judge(state._replace(trial=trial, damping=damping))
    return state._replace(asked=state.trial, crossings=jnp.zeros_like(state.crossings))


def _magnitude(stated: Scalar, value: Scalar) -> Scalar:
    """The magnitude of a criterion whose units are unknown.

    A "log-likelihood" may be a sum of squares with tiny residuals, and then a fixed tolerance
    stops far from the minimum. Rounding in such a sum is proportional to its root.
    """
    return jnp.clip(jnp.sqrt(stated * jnp.abs(value)), EPSILON * stated, stated)


def _follow_valley(state: State, valley: Point, new: Point) -> State:
    """Bring the trial point back to the floor if it left a curved valley, and then `_advance`.

    A straight step along such a valley climbs its wall, so only very short ones would be accepted.
    Steps across the valley undo the climb and keep the progress.
    """
    old = state.point
    planned = state.trial - old.theta
    enough = old.value - _gain(old, old.curvature, planned) / 2 + _noise(old)
    better = (state.crossings == 0) | (new.value < valley.value)
    best = chosen_if(better, new, valley)
    again = better & (new.value > enough) & jnp.isfinite(new.value + new.curvature.sum())
    again &= (state.crossings < CORRECTIONS) & (state.damping < VALLEY_DAMPING)

    along = state.scale * planned
    matrix = new.curvature + jnp.outer(along, along) / (along @ planned)
    # An infinite damping skips the work of a step that is not taken.
    damping = jnp.where(again, state.damping, jnp.inf)
    across = _damped_step(new, matrix, state.scale, damping, state.limits.region)[0]
    crossing = state._replace(asked=across, crossings=state.crossings + 1, steps=state.steps + 1)
    return chosen_if(again, crossing, _advance(state, best))._replace(valley=best)


def init(
    start: Float[AnyArray, "*runs params"],
    limits: Limits,
    damping: float,
    peak: ArrayLike,
    newton: bool,
) -> State:
    """The state that asks for the start. A run that continues another takes over its `peak`."""
    xp, shape = namespace(start), start.shape
    vector, number, count = xp.zeros(shape), xp.zeros(shape[:-1]), xp.zeros(shape[:-1], int)
    square = xp.zeros((*shape, shape[-1]))
    region = jax.tree.map(lambda limit: vector + limit, limits.region)
    start = xp.clip(start, region.lower, region.upper)
    point = Point(start, number + xp.nan, vector, square, number + 1)
    return State(
        limits=Limits(region, count + limits.max_steps, number + limits.tolerance),
        point=point,
        behind=vector + xp.nan,
        trial=start,
        asked=start,
        valley=point if newton else None,
        crossings=count,
        correction=square,
        corrected=count > 0,
        scale=vector + 1,
        peak=vector + peak,
        damping=number + damping,
        plateau=count,
        status=count + int(Status.RUNNING),
        steps=count,
    )


@jax.jit
def step(state: State, new: Point) -> State:
    """Go on from the point that was asked for. One that is not finite is a rejected step."""
    if state.valley is None:
        return _advance(state, new)
    new = new._replace(magnitude=_magnitude(new.magnitude, new.value))
    return _follow_valley(state, state.valley, new)


def beyond(state: State) -> Float[AnyArray, "*runs params"]:
    """A point as far past a converged run's end as `behind` lies before it; or else NaN."""
    xp, region = namespace(state.asked), state.limits.region
    point = 2 * state.point.theta - state.behind
    inside = ((region.lower <= point) & (point <= region.upper)).all(axis=-1)
    return xp.where((inside & (state.status == Status.CONVERGED))[..., None], point, xp.nan)


def finish(state: State, value_beyond: Float[Leaf, "*runs"]) -> Run:
    """The run, given the criterion at the point `beyond` it.

    Derivatives cannot tell a minimum from a plateau once they have faded. But past a minimum, the
    criterion rises about as much as it fell on the way there.
    """
    xp, point = namespace(state.asked), state.point
    level = xp.isfinite(beyond(state)).all(axis=-1) & (value_beyond <= point.value + _noise(point))
    status = xp.where(level, int(Status.DIVERGING), state.status)
    theta = xp.where((status == Status.CONVERGED)[..., None], state.trial, point.theta)
    return Run(theta, point.value, status, state.steps, point.magnitude, state.scale, state.peak)
