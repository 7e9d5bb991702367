"""Optimisers from optax, for criteria whose curvature is costly or far from convex."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.shapes import Count, Scalar, Theta
from jaxpanel.core.solvers.run import Region, Run, Status, first_status
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

# On the squared gradient, in coordinates where the criterion and its curvature are of order one.
TOLERANCE = 1e-12
ADAM_RATE = 0.1
# A schedule may begin with steps of length zero.
WARM_UP = 10
SOLVERS = ("lm", "lbfgs", "adam")


@runtime_checkable
class Optimiser(Hashable, Protocol):
    """An optax `GradientTransformation`."""

    @property
    def init(self) -> Callable[..., PyTree]:
        """Makes the first state."""

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]:
        """Makes a step and the next state."""


Solver = str | Optimiser


class _State(NamedTuple):
    point: Theta
    optimiser: PyTree
    best: Theta
    value: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]


def _fold(theta: Theta, region: Region, scale: Theta) -> Theta:
    """Map the real line smoothly onto the region, by mirroring it at each bound."""
    has_lower, has_upper = jnp.isfinite(region.lower), jnp.isfinite(region.upper)
    lower, upper = jnp.where(has_lower, region.lower, 0.0), jnp.where(has_upper, region.upper, 0.0)
    half = (upper - lower) / 2
    rise = jnp.hypot(theta, scale) - scale
    wave = lower + half * (1 - jnp.cos(theta / jnp.where(half > 0, half, 1.0)))
    cases = [has_lower & has_upper, has_lower, has_upper]
    return jnp.select(cases, [wave, lower + rise, upper - rise], theta)


def _unfold(theta: Theta, region: Region, scale: Theta) -> Theta:
    """A point that `_fold` maps to `theta`."""
    half = (region.upper - region.lower) / 2
    gap = jnp.minimum(theta - region.lower, region.upper - theta)
    wave = jnp.where(half > 0, half * jnp.arccos(1 - (theta - region.lower) / half), 0.0)
    cases = [jnp.isfinite(half), jnp.isfinite(gap)]
    return jnp.select(cases, [wave, jnp.sqrt(gap * (gap + 2 * scale))], theta)


@program()
def descend(
    method: tuple[Criterion, Solver],
    summaries: PyTree,
    start: Theta,
    region: Region,
    max_steps: Count,
) -> Run:
    """Minimise a criterion by any solver but "lm", with parameters scaled by their curvature.

    An optimiser may overshoot without limit, so a run ends at the lowest point that it met.
    """
    import optax  # Slow to import, and most fits never need it.

    criterion, solver = method
    start = jnp.clip(start, region.lower, region.upper)
    magnitude = criterion.magnitude(start, summaries)
    curvature = jnp.abs(jnp.diag(criterion.curvature(start, summaries)))
    curvature = jnp.where(curvature > 0, curvature, 1.0)
    scale = jnp.sqrt(magnitude / curvature)

    def objective(point: Array) -> Array:
        return criterion.value(_fold(point * scale, region, scale), summaries) / magnitude

    if isinstance(solver, str):
        solver = optax.lbfgs() if solver == "lbfgs" else optax.adam(ADAM_RATE)
    optimiser = optax.with_extra_args_support(solver)

    def iterate(state: _State) -> _State:
        value, gradient = jax.value_and_grad(objective)(state.point)
        update, memory = optimiser.update(
            gradient, state.optimiser, state.point, value=value, grad=gradient, value_fn=objective
        )
        theta = _fold(state.point * scale, region, scale)
        finite = jnp.isfinite(value + gradient.sum())
        rules = {
            Status.NOT_FINITE: ~finite,
            Status.CONVERGED: gradient @ gradient <= TOLERANCE,
            Status.DIVERGING: (jnp.abs(theta) > region.horizon).any(),
            Status.STALLED: (update == 0).all() & (state.steps >= WARM_UP),
            Status.OUT_OF_STEPS: state.steps + 1 >= max_steps,
        }
        kept = finite & ~(value > state.value)
        return _State(
            point=state.point + update,
            optimiser=memory,
            best=jnp.where(kept, theta, state.best),
            value=jnp.where(kept, value, state.value),
            status=first_status(rules),
            steps=state.steps + 1,
        )

    point, count = _unfold(start, region, scale) / scale, jnp.zeros((), int)
    running = count + int(Status.RUNNING)
    state = _State(point, optimiser.init(point), start, jnp.asarray(jnp.nan), running, count)
    state = jax.lax.while_loop(lambda state: state.status == Status.RUNNING, iterate, state)
    value = state.value * magnitude
    return Run(state.best, value, state.status, state.steps, magnitude, curvature, curvature)
