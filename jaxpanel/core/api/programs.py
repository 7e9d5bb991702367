"""The compiled steps behind the public functions, on flat parameters."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxpanel.core.criterion import Criterion, Distance, unchanged
from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.shapes import Count, Flag, Theta
from jaxpanel.core.solvers.descent import Solver
from jaxpanel.core.solvers.implicit import differentiable_if
from jaxpanel.core.solvers.minimise import minimise, run_starts
from jaxpanel.core.solvers.multistart import starts_around
from jaxpanel.core.solvers.run import Region, Run, Status, lowest
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree, held


def _with_first_weight(gmm: Gmm, summaries: Staged) -> Staged:
    """Where the first weight cannot change the result, the default evens the moments' sizes."""
    sizes = Gmm.sizes(*held((gmm, summaries.anchor, summaries)))
    root = summaries.first_weight
    if root is None:
        root = jnp.diag(jnp.where(gmm.needs_first_weight(summaries), 1.0, 1 / sizes))
    return summaries._replace(first_weight=root, spread=(sizes**2).mean())


@program(static=2)
def earlier_steps(
    gmm: Gmm,
    solver: Solver,
    summaries: Staged,
    noise: Float[Array, "_starts params"],
    max_steps: Count,
) -> Staged:
    """Search in each step of GMM but the last, from the anchor and from points around it.

    The last step's weight is NaN if they fail.
    """

    def find(step: Gmm, staged: Staged) -> tuple[Theta, Flag]:
        if step.efficient and not len(noise):
            return staged.anchor, True  # One start has no basin to choose.
        starts = starts_around(step, staged, staged.anchor, staged.region, noise)
        run = lowest(run_starts(step, staged, starts, staged.region, max_steps, solver))
        return run.theta, run.status == Status.CONVERGED

    summaries, ready = gmm.steps(_with_first_weight(gmm, summaries), find)
    return summaries._replace(weight=summaries.weight * jnp.where(ready, 1.0, jnp.nan))


@program()
def residuals_at(
    criterion: Distance, theta: Float[Array, " params"], summaries: PyTree
) -> Float[Array, " conditions"]:
    """The residuals, with their true derivative."""
    return criterion.residuals(theta, summaries, unchanged)


@program(static=2)
def last_step(
    criterion: Criterion,
    solver: Solver,
    summaries: PyTree,
    start: Float[Array, " params"],
    region: Region,
    noise: Float[Array, "_starts params"],
    max_steps: Count,
) -> Run:
    """The lowest run from `start` and from points around it."""
    starts = starts_around(criterion, summaries, start, region, noise)
    run = minimise(criterion, summaries, starts, region, max_steps, solver)
    status = run.status
    if isinstance(summaries, Staged):
        ready = jnp.isfinite(summaries.weight).all()
        status = jnp.where(ready, status, int(Status.FIRST_STAGE_FAILED))
    # Bounds that cross leave nothing to search.
    status = jnp.where((region.lower <= region.upper).all(), status, int(Status.NOT_FINITE))
    theta = differentiable_if(status == Status.CONVERGED, run.theta)
    return run._replace(theta=theta, value=criterion.value(theta, summaries), status=status)
