"""Tell a plateau from a minimum, and from a model that is not identified.

On a plateau, some parameters have gone where they no longer matter, as a rate of decay does once
its exponential is zero. The derivatives vanish there, so the solver's tests can pass. Unlike the
parameters of a model that is not identified, these matter again at other values of their own.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxpanel.core.infer import Inference, infer
from jaxpanel.core.inference.rank import Rank, finite_part
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.expansion import point_at
from jaxpanel.core.solvers.run import Run

# The rank is taken again with the parameters that do not matter multiplied by about FACTORS. A
# run may have leapt to any size, so they are also cut to one and multiplied by SMALL_FACTORS.
FACTORS, SMALL_FACTORS = (0.3, 1e-2, 30.0), (0.3, 1e-4)
# A singular value or a curvature that is above this share of its natural size is no rounding error.
CLEAR = 1e-6
# Changes in the criterion, in units of its magnitude: it is level if it changes by less than LEVEL,
# and a direction is probed with a move that should change it by PROBE.
LEVEL, PROBE = 1e-9, 1e-6


def _value(problem: Problem, theta: Float[np.ndarray, " params"]) -> float:
    """The criterion, or NaN outside the bounds."""
    if ((theta < problem.region.lower) | (theta > problem.region.upper)).any():
        return np.nan
    return float(point_at(problem.criterion, theta, problem.summaries).value)


def _changes(
    problem: Problem, end: Run, step: Float[np.ndarray, " params"]
) -> Float[np.ndarray, "2"]:
    """How much the criterion changes with `step` and with its opposite, in its own units."""
    here, *sides = (_value(problem, end.theta + side * step) for side in (0, -1, 1))
    return np.abs(np.array(sides) - here) / end.magnitude


def _probe_length(end: Run, bend: float) -> float:
    """The move that changes the criterion by PROBE, if its second derivative stays at `bend`."""
    return np.sqrt(2 * PROBE * end.magnitude / abs(bend))


def _rank_elsewhere(
    problem: Problem, theta: Float[np.ndarray, " params"], moved: Bool[np.ndarray, " params"]
) -> int:
    """The highest rank that is clear at other values of the `moved` parameters."""
    ranks, rng = [0], np.random.default_rng(0)
    for other in [*np.outer(FACTORS, theta), *np.outer(SMALL_FACTORS, np.clip(theta, -1, 1))]:
        # Unequal factors part parameters that have merged.
        point = np.where(moved, other * rng.uniform(0.5, 1.5, len(theta)), theta)
        point = np.clip(point, problem.region.lower, problem.region.upper)
        if np.isfinite(_value(problem, point)):
            values = infer(problem, point, "robust").rank.singular_values
            ranks.append(int((values > CLEAR * values.max(initial=0.0)).sum()))
    return max(ranks)


def _curved_directions(
    problem: Problem, end: Run, rank: Rank, hessian: Float[np.ndarray, "params params"]
) -> int:
    """How many directions are flat only to first order, as at an MA root of one or at a saddle."""
    sizes = np.sqrt(np.abs(np.diag(hessian)) @ rank.null**2)
    null = rank.null / np.where(sizes > 0, sizes, 1.0)
    bends, mixtures = np.linalg.eigh(null.T @ hessian @ null)
    count = 0
    for bend, direction in zip(bends, (null @ mixtures).T, strict=True):
        if abs(bend) > CLEAR:
            # Derivatives on a plateau may be tiny without being zero, so the values must agree.
            changes = _changes(problem, end, direction * _probe_length(end, bend))
            count += bool((np.abs(changes - PROBE) < PROBE / 2).any())
    return count


def _lost_rank(problem: Problem, end: Run, inference: Inference) -> bool:
    """Whether the parameters that the rank leaves out have an effect at other values.

    Parameters on a bound stay there. A variance of zero takes away the effect of its
    autocorrelation, and that is a true minimum.
    """
    theta, rank, held = end.theta, inference.rank, inference.on_bound
    if len(rank.pivots) and held.any():
        lower, upper = (np.where(held, theta, bound) for bound in problem.region[:2])
        problem = problem._replace(region=problem.region._replace(lower=lower, upper=upper))
        rank = infer(problem, theta, "robust").rank
    if not len(rank.pivots):
        return False
    if rank.rank or held.any():
        lost = _rank_elsewhere(problem, theta, ~rank.identified) - rank.rank
    else:
        lost = 1  # No parameter matters here. One surely does somewhere, if only far away.
    return lost > 0 and lost > _curved_directions(
        problem, end, rank, finite_part(inference.hessian)
    )


def _level_on_one_side(problem: Problem, end: Run, inference: Inference) -> bool:
    """Whether a parameter whose effect is tiny, but counts in the rank, has it on one side only.

    The suspects are those that the Hessian says could double for nothing, as the others follow.
    """
    inverse = inference.inverse
    spreads = np.diag(inverse)
    suspect = (end.theta**2 < LEVEL * end.magnitude * spreads) & ~inference.on_bound
    for index in np.flatnonzero(suspect):
        for length in (0.99 * end.theta[index], _probe_length(end, 1 / spreads[index])):
            changes = _changes(problem, end, length * inverse[index] / spreads[index])
            if changes.min() < LEVEL and changes.max() > PROBE:
                return True
    return False


def on_plateau(problem: Problem, end: Run, inference: Inference) -> bool:
    """Whether a run that converged did so on a plateau. A sound estimate needs no computing."""
    if problem.criterion.quadratic:
        return False
    with np.errstate(all="ignore"):
        return _lost_rank(problem, end, inference) or _level_on_one_side(problem, end, inference)
