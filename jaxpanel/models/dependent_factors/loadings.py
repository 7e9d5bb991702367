"""The user's loading matrix, its rank conditions, and the null space that it implies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.lax import stop_gradient
from scipy.linalg import null_space

from jaxpanel.core import edge
from jaxpanel.core.criterion import Distance, Hold
from jaxpanel.core.inference.rank import jacobian_rank
from jaxpanel.core.linalg import whitener
from jaxpanel.core.objectives.groups import Grouped
from jaxpanel.core.solvers.run import Region
from jaxpanel.errors import ModelError, listing
from jaxpanel.runtime.frozen import Traced
from jaxpanel.runtime.trees import PyTree, take

GENERIC_POINTS = 4


def read_pattern(
    pattern: object, outcomes: Sequence[str]
) -> tuple[Callable[[PyTree], PyTree], dict]:
    """The function and the start for a matrix in which None or NaN is free and text is a name."""
    cells = np.asarray(pattern, object)
    if cells.ndim != 2 or len(cells) != len(outcomes):
        raise ModelError(
            f"loadings needs a row for each of the {len(outcomes)} outcomes "
            f"({listing(outcomes)}) and a column for each factor, but has shape {cells.shape}."
        )
    factors = getattr(pattern, "columns", [f"f{j + 1}" for j in range(cells.shape[1])])
    fixed = np.zeros(cells.shape)
    places: dict[str, np.ndarray] = {}
    for (row, column), cell in np.ndenumerate(cells):
        if isinstance(cell, str) or pd.isna(cell):
            name = cell if isinstance(cell, str) else f"{outcomes[row]}.{factors[column]}"
            places.setdefault(name, np.zeros(cells.shape))[row, column] = 1.0
        else:
            fixed[row, column] = cell
    if not places:
        raise ModelError("loadings has no free entry. Mark one with None, or with a name.")
    basis = np.stack(list(places.values()), axis=-1)

    # The pattern is in the arrays alone, so all patterns of one size share their programs.
    def loadings(params: PyTree) -> Array:
        return fixed + basis @ jnp.stack([params[name] for name in places])

    return loadings, dict.fromkeys(places, 0.0)


def generic_loadings(loadings: Traced, start: np.ndarray, region: Region) -> edge.Tangent:
    """The loadings at a few points around the start, where no rank is lost by accident."""
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, (GENERIC_POINTS, len(start)))
    points = np.clip(start + noise * (np.abs(start) + (start == 0)), region.lower, region.upper)
    tangents = edge.tangents(loadings, np.vstack([points, start]))
    finite = np.isfinite(tangents.value).all(axis=(1, 2))
    if not finite[-1]:
        raise ModelError("Your loadings are not finite at the start.")
    return take(tangents, finite)


def check_normalised(loadings: edge.Tangent, names: Sequence[str], free: np.ndarray) -> None:
    """Refuse parameters that can move without changing the null space (Assumption 2.3)."""
    null = null_space(loadings.value.T).T
    rank = jacobian_rank(_slopes(loadings, null, len(free))[:, free])
    if len(rank.pivots):
        moving = np.array(names)[free][rank.null.any(axis=1)]
        raise ModelError(
            f"The loadings are not normalised (Assumption 2.3): {listing(moving, 12)} can change "
            "together by rescaling or mixing the factors. Fix more loadings."
        )


def _slopes(loadings: edge.Tangent, null: np.ndarray, size: int) -> np.ndarray:
    """The Jacobian of `null @ A` in so many parameters."""
    slopes = loadings.slopes[:size]
    moved = null @ slopes
    rounding = 1e-12 * abs(null) @ abs(slopes)
    return np.where(abs(moved) > rounding, moved, 0.0).reshape(size, -1).T


def check_conditions(matrices: np.ndarray, outcomes: Sequence[str], free: int) -> None:
    """Refuse a structure that breaks Assumption 2.2, or the count of Lemma 2.1."""
    size, factors = matrices.shape[1:]
    if free > (most := max(factors * (size - factors), 0)):
        raise ModelError(
            f"The order condition fails: {free} free parameters, but {size} outcomes and {factors} "
            f"dependent factors identify at most {most} (Lemma 2.1). Fix more loadings."
        )
    if np.linalg.matrix_rank(matrices).max() < factors:
        raise ModelError("The loadings' columns are linearly dependent (Assumption 2.2).")
    for row, name in enumerate(outcomes):
        if np.linalg.matrix_rank(np.delete(matrices, row, axis=1)).max() < factors:
            raise ModelError(
                f"A combination of the factors loads on {name!r} alone, so it cannot be told from "
                "that outcome's error (Assumption 2.2(iii)). Let it load on another outcome."
            )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NullSpaceFit(Distance):
    """Each other outcome's estimated coefficients on the pivots, less those the loadings imply.

    The `structure` gives the loadings. The gaps weigh equally, unless the weight is `optimal`.
    """

    structure: edge.Structure
    optimal: bool = field(metadata={"static": True})

    @property
    def efficient(self) -> bool:
        """As the weight is."""
        return self.optimal

    @property
    def separable(self) -> bool:
        """The parameters act only through the loadings."""
        return True

    def residuals(self, theta: Array, summaries: Grouped, hold: Hold = stop_gradient) -> Array:
        """The `design` holds the pivots' rows, the other rows and the outcomes' deviations."""
        pivots, others, scales = summaries.design
        matrix = self.structure(theta) / scales[:, None]
        gaps = (summaries.estimates - matrix[others] @ jnp.linalg.inv(matrix[pivots])).ravel()
        if self.optimal:
            return whitener(summaries.variance.reshape(len(gaps), -1)) @ gaps
        return gaps


def linear_start(loadings: edge.Tangent, null: np.ndarray, size: int) -> np.ndarray:
    """Solve `null @ A = 0` by least squares, for a pattern, which is linear in its parameters."""
    move = np.linalg.lstsq(_slopes(loadings, null, size), -np.ravel(null @ loadings.value))[0]
    return loadings.origin[:size] + move
