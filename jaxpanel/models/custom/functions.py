"""Turn a user's function, start and bounds into what the engine takes."""

import numpy as np

from jaxpanel.core.criterion import evaluate
from jaxpanel.core.inputs import Bounds, read_region
from jaxpanel.core.labels import Labelled, label
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.expansion import point_at
from jaxpanel.core.solvers.run import Region
from jaxpanel.errors import ModelError, listing
from jaxpanel.fitting.running import check_memory
from jaxpanel.runtime.trees import PyTree

# The solver and the inference hold about so many square matrices of the parameters.
SQUARES = 40.0


def read_start(start: PyTree, constraints: bool = True) -> Labelled:
    """Label the start, and refuse entries that are not finite."""
    labelled = label(start, "theta", constraints)
    size = len(labelled.names)
    check_memory(SQUARES * size**2, f"A model with {size} parameters", "Use fewer.")
    if (bad := ~np.isfinite(labelled.values)).any():
        raise ModelError(f"The start is not finite in {listing(np.array(labelled.names)[bad])}.")
    return labelled


def read_bounds(bounds: Bounds, start: Labelled, inside: bool = True) -> Region:
    """Apply ``{name: (lower, upper)}``. If `inside`, the start must obey them."""
    region, names = read_region(bounds, start), np.array(start.names)
    outside = ~((region.lower <= start.values) & (start.values <= region.upper))
    if inside and outside.any():
        raise ModelError(f"The start lies outside the bounds in {listing(names[outside])}.")
    return region


def check_gradient(role: str, problem: Problem, start: Labelled) -> None:
    """Refuse a start at which the criterion has no derivative."""
    arguments = problem.criterion, start.values, problem.summaries
    if np.isfinite(point_at(*arguments).gradient).all():
        return
    # In the forward mode, one infinite slope spoils all. The reverse mode tells which it is.
    bad = ~np.isfinite(evaluate(*arguments)[1])
    raise ModelError(
        f"Your {role} has no finite derivative at the start in "
        f"{listing(np.array(start.names)[bad | ~bad.any()])}. Start away from points such as "
        "sqrt(0), and make both branches of a jnp.where finite."
    )


def check_order(moments: int, region: Region) -> None:
    """Refuse more free parameters than moments."""
    if (free := int((region.lower < region.upper).sum())) > moments:
        raise ModelError(
            f"The order condition fails: {free} free parameters and only {moments} moments."
        )
