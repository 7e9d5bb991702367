"""The whole search as one pure function, for `jit`, `vmap` and `grad`.

`multistart.py` drives the same solvers from Python, where finished runs can retire early.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.shapes import Count, Theta
from jaxpanel.core.solvers.descent import Solver, descend
from jaxpanel.core.solvers.implicit import minimum_of
from jaxpanel.core.solvers.levenberg import COLD, TOLERANCE, WARM, levenberg_marquardt
from jaxpanel.core.solvers.multistart import SAME_VALUE, closed_form, perturb
from jaxpanel.core.solvers.run import Region, Run, Status
from jaxpanel.runtime.trees import PyTree, held, take


def run_from(
    criterion: Criterion,
    summaries: PyTree,
    start: Theta,
    region: Region,
    max_steps: Count,
    solver: Solver = "lm",
    damping: float = COLD,
) -> Run:
    """One run, without derivatives. Levenberg-Marquardt finishes those of the other solvers."""
    criterion, summaries, start, region = held((criterion, summaries, start, region))
    if criterion.quadratic:
        return closed_form(criterion, summaries, start)
    if solver == "lm":
        return levenberg_marquardt(criterion, summaries, start, region, max_steps, damping)
    rough = descend((criterion, solver), summaries, start, region, max_steps)
    run = levenberg_marquardt(
        criterion, summaries, rough.theta, region, max_steps, WARM, TOLERANCE, rough.peak
    )
    return run._replace(steps=run.steps + rough.steps)


def starts_around(
    criterion: Criterion,
    summaries: PyTree,
    start: Theta,
    region: Region,
    noise: Float[Array, "_starts params"],
) -> Float[Array, "starts params"]:
    """`start`, and a point near it for each row of standard normal `noise`."""
    if not len(noise):
        return start[None]
    criterion, summaries, start, region = held((criterion, summaries, start, region))
    start = jnp.clip(start, region.lower, region.upper)
    others = jax.vmap(lambda row: perturb(criterion, summaries, start, row, region))(noise)
    return jnp.vstack([start, others])


def minimise(
    criterion: Criterion,
    summaries: PyTree,
    starts: Float[Array, "starts params"],
    region: Region,
    max_steps: Count,
    solver: Solver = "lm",
    damping: float = COLD,
) -> Run:
    """The lowest converged run from the rows of `starts`, or else the lowest run.

    Of runs that tie, it is the first. Its `theta` has the derivative of a minimum.
    """

    def run(start: Theta) -> Run:
        return run_from(criterion, summaries, start, region, max_steps, solver, damping)

    if len(starts) == 1:
        best = run(starts[0])
    else:
        runs = jax.vmap(run)(starts)
        converged = runs.status == Status.CONVERGED
        counted = jnp.where(converged.any(), converged, jnp.isfinite(runs.value))
        values = jnp.where(counted, runs.value, jnp.inf)
        best = take(runs, (values <= values.min() + SAME_VALUE * runs.magnitude).argmax())
    return best._replace(theta=minimum_of(criterion, summaries, best.theta, region))
