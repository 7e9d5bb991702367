"""Anderson acceleration of a slowly contracting map."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

MEMORY = 12
TOLERANCE = 1e-11
# Rounding can keep an ill-conditioned map above TOLERANCE. This much is then enough.
FLOOR, PATIENCE = 1e-8, 15


class _State(NamedTuple):
    trial: Array
    image: Array
    residual: Array
    size: Array
    image_changes: Array
    residual_changes: Array
    plain: Array
    settled: Array
    steps: Array


def fixed_point(
    update: Callable[[Array], tuple[Array, Array]], start: Array, max_steps: int
) -> tuple[Array, Array]:
    """Solve x = update(x)[0], and say whether that succeeded.

    `update` also returns the scale-free size of its move, which is NaN outside its domain. An
    extrapolation that leaves the domain, or makes the move much larger, gives way to a plain step.
    """

    def iterate(state: _State) -> _State:
        image, size = update(state.trial)
        residual = image - state.trial
        accept = state.plain | (size < 2 * state.size)
        remember = accept & (state.steps > 0)

        def pushed(history: Array, change: Array) -> Array:
            return jnp.where(remember, jnp.vstack([change, history[:-1]]), 0.0)

        images = pushed(state.image_changes, image - state.image)
        residuals = pushed(state.residual_changes, residual - state.residual)
        image, residual = (
            jnp.where(accept, image, state.image),
            jnp.where(accept, residual, state.residual),
        )
        normal = residuals @ residuals.T
        ridge = jnp.where(jnp.diag(normal) > 0, 1e-10 * jnp.diag(normal), 1.0)
        trial = image - jnp.linalg.solve(normal + jnp.diag(ridge), residuals @ residual) @ images
        size = jnp.where(accept, size, state.size)
        settled = state.settled + (size < FLOOR)
        return _State(
            trial, image, residual, size, images, residuals, ~remember, settled, state.steps + 1
        )

    def running(state: _State) -> Array:
        return (state.size > TOLERANCE) & (state.settled < PATIENCE) & (state.steps < max_steps)

    empty, count = jnp.zeros((MEMORY, len(start))), jnp.zeros((), int)
    first = _State(
        start, start, 0 * start, jnp.asarray(jnp.inf), empty, empty, jnp.asarray(True), count, count
    )
    state = jax.lax.while_loop(running, iterate, first)
    return state.image, state.size < FLOOR
