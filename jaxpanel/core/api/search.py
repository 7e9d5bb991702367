"""The search behind the public functions, on flat parameters.

Under a trace, each stage is one program. Otherwise Python drives the solver, as in a fit.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpanel.core.api.kinds import Kind, Posed
from jaxpanel.core.criterion import Criterion
from jaxpanel.core.inputs import check_solver, usable_region
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.shapes import Count, Leaf, Theta
from jaxpanel.core.solvers.descent import Solver
from jaxpanel.core.solvers.implicit import differentiable_if
from jaxpanel.core.solvers.minimise import minimise, run_starts
from jaxpanel.core.solvers.multistart import starts_around
from jaxpanel.core.solvers.run import Region, Run, Status, lowest
from jaxpanel.options import check_count
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.programs import inside_trace, program_if_traced
from jaxpanel.runtime.trees import PyTree, held, is_traced

# A row of standard normal numbers for each start but the first.
Noise = Float[Leaf, "_starts params"]


def _with_first_weight(gmm: Gmm, summaries: Staged) -> Staged:
    """Where the first weight cannot change the result, the default evens the moments' sizes."""
    sizes = Gmm.sizes(*held((gmm, summaries.anchor, summaries)))
    xp = namespace(sizes)
    root = summaries.first_weight
    if root is None:
        root = xp.diag(xp.where(gmm.needs_first_weight(summaries), 1.0, 1 / sizes))
    return summaries._replace(first_weight=root, spread=(sizes**2).mean())


@program_if_traced(static=2)
def _earlier_steps(
    gmm: Gmm, solver: Solver, summaries: Staged, noise: Noise, max_steps: Count
) -> Staged:
    """Search in each step of GMM but the last, from the anchor and from points around it.

    The last step's weight is NaN if they fail.
    """

    def find(step: Gmm, staged: Staged) -> tuple[Theta, Leaf]:
        if step.efficient and not len(noise):
            return staged.anchor, True  # One start has no basin to choose.
        starts = starts_around(step, staged, staged.anchor, staged.region, noise)
        run = lowest(run_starts(step, staged, starts, staged.region, max_steps, solver))
        return run.theta, run.status == Status.CONVERGED

    summaries, ready = gmm.steps(_with_first_weight(gmm, summaries), find)
    factor = namespace(summaries.weight).where(ready, 1.0, np.nan)
    return summaries._replace(weight=summaries.weight * factor)


@program_if_traced(static=2)
def _last_step(
    criterion: Criterion,
    solver: Solver,
    summaries: PyTree,
    start: Float[Leaf, " params"],
    region: Region,
    noise: Noise,
    max_steps: Count,
) -> Run:
    """The lowest run from `start` and from points around it."""
    xp = jnp if inside_trace() else np
    starts = starts_around(criterion, summaries, start, region, noise)
    run = minimise(criterion, summaries, starts, region, max_steps, solver)
    status = run.status
    if isinstance(summaries, Staged):
        ready = xp.isfinite(summaries.weight).all()
        status = xp.where(ready, status, int(Status.FIRST_STAGE_FAILED))
    # Bounds that cross leave nothing to search.
    status = xp.where((region.lower <= region.upper).all(), status, int(Status.NOT_FINITE))
    if not inside_trace():
        return run._replace(status=status)
    theta = differentiable_if(status == Status.CONVERGED, run.theta)
    return run._replace(theta=theta, value=criterion.value(theta, summaries), status=status)


def lacks_weight(posed: Posed) -> bool:
    """Whether this is GMM, with its earlier steps yet to be taken."""
    return isinstance(posed.summaries, Staged) and posed.summaries.weight is None


def with_plain_weight(posed: Posed) -> Posed:
    """Such a GMM under the user's weight, or else the identity."""
    staged = posed.summaries
    weight = staged.first_weight
    if weight is None:
        weight = np.eye(len(staged.offset))
    return posed._replace(summaries=staged._replace(weight=weight))


def prepare(
    kind: Kind,
    summary: PyTree,
    start: Labelled,
    region: Region,
    noise: Noise,
    solver: Solver,
    max_steps: Count,
) -> tuple[Posed, Region, bool]:
    """All that comes before the last step. The flag says whether steps of GMM were taken."""
    posed = kind.pose(summary, start, region)
    if not lacks_weight(posed):
        return posed, usable_region(posed.problem(None, region), start), False
    gmm: Any = posed.criterion
    first_step = with_plain_weight(posed)._replace(criterion=gmm.first_step)
    region = usable_region(first_step.problem(None, region), start)
    staged = _earlier_steps(gmm, solver, posed.summaries._replace(region=region), noise, max_steps)
    return posed._replace(summaries=staged), region, True


def search(
    kind: Kind,
    summary: PyTree,
    start: Labelled,
    region: Region,
    noise: Noise,
    solver: Solver,
    max_steps: Count,
) -> tuple[Posed, Region, Run]:
    """The objective as the engine sees it, the region that was searched, and the lowest run."""
    check_solver(solver)
    if not is_traced(max_steps):
        max_steps = check_count("max_steps", max_steps)
    posed, region, stepped = prepare(kind, summary, start, region, noise, solver, max_steps)
    theta = start.values
    if stepped:
        theta = held(posed.summaries.anchor)
        if kind.method in ("iterated", "cross-fitted"):
            noise = noise[:0]  # Another optimum would not be this weight's own.
    run = _last_step(posed.criterion, solver, posed.summaries, theta, region, noise, max_steps)
    return posed, region, run
