"""Read the bounds and the solver that a user gives. The bounds may be traced."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.labels import Labelled
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import AnyArray
from jaxpanel.core.solvers.descent import SOLVERS, Optimiser
from jaxpanel.core.solvers.expansion import expansions
from jaxpanel.core.solvers.run import Region
from jaxpanel.errors import ModelError
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.programs import program_if_traced
from jaxpanel.runtime.trees import PyTree, any_traced, held

# How far a bound moves in: as a share of the unit interval, or else of the start. Nearer to zero,
# rounding would ruin the second derivative of a function that takes a logarithm.
MARGIN = 1e-10

Bound = ArrayLike | Sequence[int | float] | None
Bounds = Mapping[str, tuple[Bound, Bound]] | None


def check_solver(solver: object) -> None:
    """Refuse anything but a solver's name or an optax optimiser."""
    if isinstance(solver, Optimiser) or (isinstance(solver, str) and solver in SOLVERS):
        return
    raise ModelError(
        f"solver must be one of {', '.join(map(repr, SOLVERS))}, or an optax optimiser such as "
        f"optax.adam(0.1), not {solver!r}."
    )


def _with_entries(
    side: Float[ArrayLike, " params"], chosen: Bool[np.ndarray, " params"], values: object
) -> Float[ArrayLike, " params"]:
    xp: Any = jnp if any_traced((side, values)) else np
    values = xp.broadcast_to(xp.ravel(xp.asarray(values, float)), (chosen.sum(),))
    return xp.where(chosen, values[chosen.cumsum() - 1], side)


def _box(start: Labelled) -> Float[np.ndarray, "2 params"]:
    """The lower and upper bounds that the constrained leaves bring."""
    box = np.array(Region.unbounded(len(start.names))[:2])
    for offset, leaf in start.constrained:
        own = np.array(leaf.box())
        box[:, offset : offset + own.shape[1]] = own
    return box


def read_region(bounds: object, start: Labelled) -> Region:
    """Apply ``{name: (lower, upper)}``. None is no bound. Constrained leaves keep their own too."""
    if not isinstance(bounds, Mapping | None):
        raise ModelError(
            f'bounds must be a dict such as {{"variance": (0, None)}}, not {bounds!r}.'
        )
    region = Region.unbounded(len(start.names))
    for key, pair in (bounds or {}).items():
        chosen = start.entries_of(key)
        try:
            lower, upper = pair
            region = region._replace(
                lower=_with_entries(region.lower, chosen, -np.inf if lower is None else lower),
                upper=_with_entries(region.upper, chosen, np.inf if upper is None else upper),
            )
        except (TypeError, ValueError):
            raise ModelError(
                f"The bounds of {key!r} must be (lower, upper), not {pair!r}."
            ) from None
    if not start.constrained:
        return region
    xp = namespace(region)
    low, high = _box(start)
    return region._replace(
        lower=xp.maximum(region.lower, low), upper=xp.minimum(region.upper, high)
    )


@program_if_traced()
def _undefined(
    criterion: Criterion, thetas: Float[AnyArray, "points params"], summaries: PyTree
) -> Bool[AnyArray, " points"]:
    points = expansions(criterion, summaries, thetas.shape[1])(thetas)
    return ~namespace(points).isfinite(points.value + points.gradient.sum(axis=1))


def usable_region(problem: Problem, start: Labelled) -> Region:
    """The region, just short of those edges of the constraints where the criterion is not finite.

    A function that takes the log or the root of a leaf has no derivative at zero.
    """
    if not start.constrained:
        return problem.region
    lower, upper, _ = problem.region
    low, high = box = _box(start)
    sides, places = np.nonzero(np.isfinite(box) & (low < high))
    moved = np.eye(len(low), dtype=bool)[places]
    values = held(start.values)
    thetas = namespace(values).where(moved, box[sides], values)
    undefined = _undefined(*held((problem.criterion, thetas, problem.summaries)))
    at_low, at_high = ((undefined & (sides == side)) @ moved for side in (0, 1))

    xp = namespace(undefined, lower, upper)
    inner_low = xp.minimum(low + MARGIN * xp.where(high < np.inf, 1.0, values), values)
    inner_high = xp.maximum(high - MARGIN, values)
    return problem.region._replace(
        lower=xp.where(at_low & (lower == low) & (lower < upper), inner_low, lower),
        upper=xp.where(at_high & (upper == high) & (lower < upper), inner_high, upper),
    )
