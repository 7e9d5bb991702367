"""The compiled steps behind the public functions, on flat parameters."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxpanel.core.criterion import Criterion, Distance, unchanged
from jaxpanel.core.objectives.unit_gmm import Staged, UnitGmm
from jaxpanel.core.shapes import Count
from jaxpanel.core.solvers.descent import Solver
from jaxpanel.core.solvers.implicit import differentiable_if
from jaxpanel.core.solvers.minimise import minimise
from jaxpanel.core.solvers.multistart import starts_around
from jaxpanel.core.solvers.run import Region, Run, Status
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree, held


def _first_step(gmm: UnitGmm, summaries: Staged) -> tuple[UnitGmm, Staged]:
    """Where the first weight cannot change the result, the default evens the moments' sizes."""
    first, root = replace(gmm, method="one-step"), summaries.first_weight
    variances = jnp.diag(first.variance(held(summaries.anchor), summaries))
    lower, upper, _ = summaries.region
    if root is None:
        evened = (len(variances) <= (lower < upper).sum()) | (gmm.method in ("iterated", "cue"))
        root = jnp.diag(jnp.where(evened & (variances > 0), variances, 1.0) ** -0.5)
    return first, summaries._replace(weight=root, first_weight=root, spread=held(variances.mean()))


@program(static=2)
def earlier_steps(
    gmm: UnitGmm,
    solver: Solver,
    summaries: Staged,
    noise: Float[Array, "_starts params"],
    max_steps: Count,
) -> Staged:
    """Search in each step of GMM but the last, from the anchor and from points around it.

    The last step's weight is NaN if they fail.
    """
    first, summaries = _first_step(gmm, summaries)
    if gmm.method == "one-step":
        return summaries
    region = summaries.region
    starts = starts_around(first, summaries, summaries.anchor, region, noise)
    anchor = held(minimise(first, summaries, starts, region, max_steps, solver).theta)
    if gmm.method == "iterated" and len(noise):
        # The iteration stays in one basin, so it goes on from the lowest two-step optimum.
        second, starts = replace(gmm, method="two-step"), starts.at[0].set(anchor)
        weighted = second.reweighted(anchor, summaries)
        anchor = held(minimise(second, weighted, starts, region, max_steps).theta)
    summaries, ready = gmm.take_steps(summaries._replace(anchor=anchor))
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
