"""The user's loading matrix, its rank conditions, and the null space that it implies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.linalg import null_space

from jaxpanel.core.inference.rank import jacobian_rank
from jaxpanel.core.objectives.groups import Grouped
from jaxpanel.core.solvers.run import Region
from jaxpanel.errors import ModelError, listing
from jaxpanel.runtime.frozen import Traced
from jaxpanel.runtime.trees import PyTree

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
    start = dict.fromkeys(places, 0.0)
    return lambda params: fixed + sum(params[name] * at for name, at in places.items()), start


def generic_points(loadings: Traced, start: np.ndarray, region: Region) -> np.ndarray:
    """A few points around the start, where no rank is lost by accident."""
    if not np.isfinite(loadings(start)).all():
        raise ModelError("Your loadings are not finite at the start.")
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, (GENERIC_POINTS, len(start)))
    points = np.clip(start + noise * (np.abs(start) + (start == 0)), region.lower, region.upper)
    return np.array([point for point in [*points, start] if np.isfinite(loadings(point)).all()])


def check_normalised(
    loadings: Traced, point: np.ndarray, names: Sequence[str], free: np.ndarray
) -> None:
    """Refuse parameters that can move without changing the null space (Assumption 2.3)."""
    null = null_space(np.asarray(loadings(point)).T).T
    rank = jacobian_rank(_slopes(loadings, point, null)[:, free])
    if len(rank.pivots):
        moving = np.array(names)[free][rank.null.any(axis=1)]
        raise ModelError(
            f"The loadings are not normalised (Assumption 2.3): {listing(moving, 12)} can change "
            "together by rescaling or mixing the factors. Fix more loadings."
        )


def _slopes(loadings: Traced, point: np.ndarray, null: np.ndarray) -> np.ndarray:
    """The Jacobian of `null @ A`."""
    slopes = np.asarray(jax.jacfwd(loadings)(point))
    moved, sizes = (
        np.einsum("gt,tpk->gpk", *pair) for pair in [(null, slopes), (abs(null), abs(slopes))]
    )
    return np.where(np.abs(moved) > 1e-12 * sizes, moved, 0.0).reshape(-1, len(point))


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


@dataclass(frozen=True)
class NullSpaceGaps:
    """Each other outcome's estimated coefficients on the pivots, less those the loadings imply."""

    loadings: Traced

    def __call__(self, theta: Array, summaries: Grouped, source: Grouped) -> Array:
        """The `design` holds the pivots' rows, the other rows and the outcomes' deviations."""
        pivots, others, scales = summaries.design
        matrix = self.loadings(theta) / scales[:, None]
        return (summaries.estimates - matrix[others] @ jnp.linalg.inv(matrix[pivots])).ravel()


def linear_start(loadings: Traced, size: int, null: np.ndarray) -> np.ndarray:
    """Solve `null @ A = 0` by least squares, for a pattern, which is linear in its parameters."""
    zero = np.zeros(size)
    slopes = _slopes(loadings, zero, null)
    return np.linalg.lstsq(slopes, -np.ravel(null @ np.asarray(loadings(zero))))[0]
