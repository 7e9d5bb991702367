"""Read the bounds and the solver that a user gives. The bounds may be traced."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxpanel.core.labels import Labelled
from jaxpanel.core.solvers.descent import SOLVERS, Optimiser
from jaxpanel.core.solvers.run import Region
from jaxpanel.errors import ModelError
from jaxpanel.runtime.trees import any_traced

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


def _within_constraints(region: Region, start: Labelled) -> Region:
    lower, upper = np.array(region.lower), np.array(region.upper)
    for offset, leaf in start.constrained:
        low, high = leaf.box()
        part = slice(offset, offset + len(low))
        lower[part], upper[part] = np.maximum(lower[part], low), np.minimum(upper[part], high)
    return region._replace(lower=lower, upper=upper)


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
    return _within_constraints(region, start) if start.constrained else region
