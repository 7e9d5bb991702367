"""Find the parameters in which a user's function jumps near the estimate, and say so."""

from collections.abc import Sequence
from functools import cache

import jax
import numpy as np

from jaxpanel.core.criterion import evaluate
from jaxpanel.core.infer import infer
from jaxpanel.core.inference.jumps import jumps_along, may_jump
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search
from jaxpanel.errors import listing
from jaxpanel.runtime.frozen import Traced

# Where to look, in standard errors. For a parameter without any derivative, in its own size.
NEAR = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
FAR = np.array([-1e6, -1e3, -1.0, 0.0, 1.0, 1e3, 1e6])
# One unit that crosses a threshold moves N times the criterion by about 1/√N or more. A jump below
# this share of that is noise, as from an inner loop's tolerance.
LEAST = 0.02
# A rise as large as this is a penalty that keeps the search out of a region, as a bound would.
WALL = 1e6


def jumping(problem: Problem, found: Search, errors: np.ndarray | None = None) -> list[int]:
    """The free parameters in which the criterion jumps near its best point.

    `errors` are their standard errors, if known.
    """
    best, size, region = found.best, problem.sample.n_units, problem.region
    criterion = problem.criterion.for_solver
    free = region.lower < region.upper
    with np.errstate(all="ignore"):
        factor, natural = size / best.magnitude, np.sqrt(best.magnitude / (size * best.curvature))

    def jumps_in(index: int) -> bool:
        axis, own = np.arange(len(free)) == index, best.theta[index]

        @cache
        def line(move: float) -> tuple[float, float]:
            theta = best.theta + move * axis
            value, gradient = jax.device_get(evaluate(criterion, theta, problem.summaries))
            return factor * value, factor * gradient[index]

        if errors is not None and errors[index] > 0:
            reach = NEAR * errors[index]
        elif line(0.0)[1] or line(natural[index])[1]:
            reach = NEAR * natural[index]
        else:
            reach = FAR * (abs(own) or 1.0)
        reach = np.clip(reach, region.lower[index] - own, region.upper[index] - own)
        sizes = jumps_along(line, np.unique(reach).tolist(), LEAST / size**0.5)
        return any(jump < WALL for jump in sizes)

    with np.errstate(all="ignore"):
        return list(filter(jumps_in, np.flatnonzero(free).tolist()))


def jumping_near(problem: Problem, found: Search) -> list[int]:
    """The same within the standard errors that the derivatives imply, right or wrong."""
    variances = np.diag(infer(problem, found.best.theta, "robust").covariance)
    return jumping(problem, found, np.sqrt(np.abs(variances)))


def describe_jump(role: str, names: Sequence[str], positions: Sequence[int]) -> str:
    """The start of a message."""
    return (
        f"Your {role} jumps in {listing([names[at] for at in positions])}, as an indicator, a "
        "rounding or an argmax of a parameter does"
    )


def jump_failure(
    role: str, function: Traced, problem: Problem, found: Search, names: Sequence[str]
) -> str | None:
    """The `failure` of an estimator that needs a continuous function, if this one is not."""
    if not may_jump(function):
        return None
    if not (positions := jumping_near(problem, found)):
        return None
    return (
        f"{describe_jump(role, names, positions)}. Derivatives miss a jump, so the solver cannot "
        "find the optimum, and the estimate need not be normal in large samples. Smooth the jump, "
        "as with jax.nn.sigmoid((a - b) / width) for a > b, or fix the parameter by equal bounds."
    )
