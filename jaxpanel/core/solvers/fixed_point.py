"""Anderson acceleration of a slowly contracting map that climbs a likelihood, as EM does.

An extrapolation from the last few moves is kept only if it climbs too. Otherwise a plain step
follows, and the next extrapolation is shorter. The memory of past moves survives such a failure:
along a curved ridge failures are frequent, and a fresh memory would repeat them for ever.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.linalg import solve
from jaxpanel.core.shapes import Flag, Scalar
from jaxpanel.runtime.arrays import chosen_if, namespace, while_loop

MEMORY = 12
TOLERANCE = 1e-11
# Rounding can keep an ill-conditioned map above TOLERANCE. This much is then enough.
FLOOR, PATIENCE = 1e-8, 15


class Move(NamedTuple):
    """One application of the map.

    `size` is the move's scale-free length, or NaN outside the domain. `ascent` is the gradient of
    the likelihood, or estimating equations that stand in for it.
    """

    image: Float[Array, " size"]
    size: Scalar
    ascent: Float[Array, " size"]


class _State(NamedTuple):
    point: Float[Array, " size"]  # the last one accepted
    move: Move  # from there
    trial: Float[Array, " size"]
    plain: Flag  # whether the trial is just the image
    reach: Scalar  # the share of an extrapolation to take
    image_changes: Float[Array, "memory size"]
    residual_changes: Float[Array, "memory size"]
    settled: Int[Array, ""]
    steps: Int[Array, ""]


def _extrapolation(
    residual: Float[Array, " size"],
    image_changes: Float[Array, "memory size"],
    residual_changes: Float[Array, "memory size"],
) -> Float[Array, " size"]:
    """The mix of past changes that would cancel the residual best, if the map were linear."""
    xp = namespace(residual)
    normal = residual_changes @ residual_changes.T
    ridge = xp.where(xp.diag(normal) > 0, 1e-10 * xp.diag(normal), 1.0)
    return -solve(normal + xp.diag(ridge), residual_changes @ residual) @ image_changes


def fixed_point(
    update: Callable[[Float[Array, " size"]], Move], start: Float[Array, " size"], max_steps: int
) -> tuple[Float[Array, " size"], Flag]:
    """Solve x = update(x).image, and say whether that succeeded. It is portable."""
    xp = namespace(start)

    def iterate(state: _State) -> _State:
        old, new = state.move, update(state.trial)
        # The trapezoid rule needs no likelihood, and does not drown in rounding near the top.
        climbs = (old.ascent + new.ascent) @ (state.trial - state.point) > 0
        accept = state.plain | (climbs & (new.size < 2 * old.size))
        remember = accept & (state.steps > 0)

        def pushed(history: Array, change: Array) -> Array:
            return xp.where(remember, xp.vstack([change, history[:-1]]), history)

        change = new.image - old.image
        images = pushed(state.image_changes, change)
        residuals = pushed(state.residual_changes, change - (state.trial - state.point))
        point, move = chosen_if(accept, (state.trial, new), (state.point, old))
        adapted = xp.where(accept, xp.minimum(2 * state.reach, 1.0), state.reach / 4)
        reach = xp.where(state.plain, state.reach, adapted)
        leap = reach * _extrapolation(move.image - point, images, residuals)
        trial = move.image + xp.where(remember, leap, 0.0)
        settled = state.settled + (move.size < FLOOR)
        return _State(
            point, move, trial, ~remember, reach, images, residuals, settled, state.steps + 1
        )

    def running(state: _State) -> Array:
        unsettled = (state.move.size > TOLERANCE) & (state.settled < PATIENCE)
        return unsettled & (state.steps < max_steps)

    empty, count = xp.zeros((MEMORY, len(start))), xp.zeros((), int)
    none = Move(start, xp.asarray(xp.inf), 0 * start)
    first = _State(start, none, start, xp.asarray(True), xp.ones(()), empty, empty, count, count)
    last = while_loop(running, iterate, first).move
    return last.image, last.size < FLOOR
