"""Turn a user's function, start and bounds into what the engine takes."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.criterion import evaluate
from jaxpanel.core.labels import Labelled, label
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.solution import Region
from jaxpanel.core.user_code import user_errors
from jaxpanel.data.columns import unknown_name
from jaxpanel.errors import ModelError, listing
from jaxpanel.models.steps.running import check_memory
from jaxpanel.runtime.frozen import Traced, freeze

# The solver and the inference hold about so many square matrices of the parameters.
SQUARES = 40.0
# The runs in each round of a default search.
USUAL_STARTS = 8
Bounds = Mapping[str, tuple[Any, Any]] | None


def available(start: Labelled, columns: Any = ()) -> str:
    """The names that a function may ask for, for a message."""
    keys = dict.fromkeys(name.split("[")[0] for name in start.names)
    return f"The parameters are {listing(keys, 12)}." + (
        f" The columns are {listing(columns, 12)}." if columns else ""
    )


def trace(role: str, function: Callable[..., Any], start: Labelled, *unit: Any) -> Traced:
    """Run `function` once on abstract values, and freeze it as it is now."""

    def flat(theta: Array, *unit: Any) -> Array:
        result = function(start.layout.unflatten(theta), *unit)
        if result is None or isinstance(result, Mapping) or jnp.iscomplexobj(jnp.asarray(result)):
            raise ModelError(f"Your {role} must return real numbers, not {type(result).__name__}.")
        return jnp.asarray(result, float)

    with user_errors(role, available(start)):
        return freeze(flat, start.values, *unit)


def read_start(start: Any) -> Labelled:
    """Label the start, and refuse entries that are not finite."""
    labelled = label(start, "theta")
    size = len(labelled.names)
    check_memory(SQUARES * size**2, f"A model with {size} parameters", "Use fewer.")
    if (bad := ~np.isfinite(labelled.values)).any():
        raise ModelError(f"The start is not finite in {listing(np.array(labelled.names)[bad])}.")
    return labelled


def entries_of(key: str, start: Labelled) -> np.ndarray:
    """Which parameters a name covers: itself, or all entries below it."""
    chosen = np.array([n == key or n.startswith((f"{key}[", f"{key}.")) for n in start.names])
    if not chosen.any():
        raise ModelError(unknown_name(key, start.names, "parameter"))
    return chosen


def read_bounds(bounds: Bounds, start: Labelled, inside: bool = True) -> Region:
    """Apply ``{name: (lower, upper)}``. None is no bound. If `inside`, the start must obey them."""
    region, names = Region.unbounded(len(start.names)), np.array(start.names)
    if not isinstance(bounds, Mapping | None):
        raise ModelError(
            f'bounds must be a dict such as {{"variance": (0, None)}}, not {bounds!r}.'
        )
    for key, pair in (bounds or {}).items():
        chosen = entries_of(key, start)
        try:
            lower, upper = pair
            region.lower[chosen] = -np.inf if lower is None else np.ravel(lower)
            region.upper[chosen] = np.inf if upper is None else np.ravel(upper)
        except (TypeError, ValueError):
            raise ModelError(
                f"The bounds of {key!r} must be (lower, upper), not {pair!r}."
            ) from None
    outside = ~((region.lower <= start.values) & (start.values <= region.upper))
    if inside and outside.any():
        raise ModelError(f"The start lies outside the bounds in {listing(names[outside])}.")
    return region


def check_order(moments: int, region: Region) -> None:
    """Refuse more free parameters than moments."""
    if (free := int((region.lower < region.upper).sum())) > moments:
        raise ModelError(
            f"The order condition fails: {free} free parameters and only {moments} moments."
        )


def check_gradient(role: str, problem: Problem, start: Labelled) -> None:
    """Refuse a start at which the criterion has no derivative."""
    gradient = np.asarray(evaluate(problem.criterion, start.values, problem.summaries)[1])
    if (bad := ~np.isfinite(gradient)).any():
        raise ModelError(
            f"Your {role} has no finite derivative at the start in "
            f"{listing(np.array(start.names)[bad])}. Start away from points such as sqrt(0), "
            "and make both branches of a jnp.where finite."
        )
