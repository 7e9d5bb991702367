"""The checks of a user's structure: its shape, its symmetry, and which parameters are variances."""

from collections.abc import Callable, Iterable, Iterator

import jax.numpy as jnp
import numpy as np

from jaxpanel.core import edge
from jaxpanel.core.objectives.covariance import Structure
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.coverage import Coverage
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.wide import Wide
from jaxpanel.errors import ModelError, listing
from jaxpanel.models.covariance.observed import Request
from jaxpanel.runtime.trees import PyTree, take

# Rounding leaves the two triangles of a product or an inverse closer than this.
ASYMMETRY = 1e-8


def _may_be_short(wide: Wide) -> bool:
    """Whether a function may return only the columns that have values.

    Across a Panel's empty period it may not, since its lags would bridge the gap unnoticed.
    """
    return len(set(wide.positions % wide.width)) == wide.width


def on_columns(role: str, function: Callable[..., PyTree], wide: Wide) -> Callable[..., PyTree]:
    """A user's structure or mean, for the columns that the data keep and in their order."""
    if wide.chosen is None:
        return function
    places = {len(wide.all_labels): wide.chosen}
    if _may_be_short(wide):
        places[len(wide.chosen)] = np.argsort(np.argsort(wide.chosen))

    def chosen(*arguments: PyTree) -> PyTree:
        result = function(*arguments)
        if isinstance(result, list | tuple):
            result = jnp.asarray(result)
        shape = getattr(result, "shape", ())
        if not shape:
            return result  # One mean for all columns, or something that is refused later.
        if len(set(shape)) > 1 or shape[0] not in places:
            raise _wrong_shape(wide, role, shape)
        return result[np.ix_(*(places[size] for size in shape))]

    return chosen


def _wrong_shape(wide: Wide, role: str, shape: tuple[int, ...]) -> ModelError:
    labels = wide.all_labels
    needed = f"{len(labels)} numbers" if role == "mean" else f"{len(labels)} by {len(labels)}"
    if not _may_be_short(wide):
        needed += ", with the periods that have no values"
    elif len(wide.labels) < len(labels):
        needed += f", or have only the {len(wide.labels)} columns that have values"
    return ModelError(
        f"Your {role} returns shape {shape}, but the data have {len(labels)} "
        f"columns ({listing(labels)}), so it must be {needed}. Choose the data with columns=."
    )


def check_shape(wide: Wide, role: str, shape: tuple[int, ...], axes: int) -> None:
    """Refuse a function that does not return one entry for each column, along so many `axes`."""
    if shape != (len(wide.labels),) * axes:
        raise _wrong_shape(wide, role, shape)


def _refuse(cells: np.ndarray, labels: np.ndarray, fault: str, advice: str = "") -> None:
    if cells.any():
        row, column = np.argwhere(cells)[0]
        raise ModelError(
            f"Your structure is {fault}, first in the covariance of {labels[row]} and "
            f"{labels[column]}.{advice}"
        )


def _check_triangles(matrix: np.ndarray, labels: np.ndarray, where: str) -> None:
    sizes = np.sqrt(np.abs(matrix).max(axis=1))
    with np.errstate(invalid="ignore", over="ignore"):
        unequal = np.abs(matrix - matrix.T) > ASYMMETRY * np.outer(sizes, sizes)
    _refuse(unequal, labels, f"not symmetric {where}", " Fill both triangles alike.")


def _by_group(
    moments: np.ndarray, cover: Coverage, request: Request
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, str]]:
    """Each group's moments in its own columns, their labels, and words that name the group."""
    labels = np.array(request.wide.labels)
    for number, own in enumerate(cover.columns):
        covariance = moments[number, 1:][np.ix_(own, own)]
        yield moments[number, 0, own], covariance, labels[own], request.groups.place(number)


def check_start(structure: Structure, start: np.ndarray, cover: Coverage, request: Request) -> None:
    """Refuse a structure that is no mean and covariance at the start."""
    method = request.method
    for mean, matrix, labels, place in _by_group(edge.value_of(structure, start), cover, request):
        _refuse(~np.isfinite(matrix), labels, f"NaN or infinite at the start{place}")
        _check_triangles(matrix, labels, f"at the start{place}")
        if method in ("cumd", "ml") and ((np.diag(matrix) <= 0).any() or first_dependent(matrix)):
            raise ModelError(
                f"Your structure is not positive definite at the start{place}, as {method!r} "
                "needs. Start the variances higher and the covariances nearer zero."
            )
        if (bad := ~np.isfinite(mean)).any():
            raise ModelError(
                f"Your mean is not finite at the start{place}, in {labels[bad.argmax()]}."
            )


def check_symmetry(
    structure: Structure, theta: np.ndarray, region: Region, cover: Coverage, request: Request
) -> None:
    """Refuse a structure whose triangles differ at the estimate, or beside it.

    A criterion may read one triangle only. A parameter of the other then stays at its start.
    """
    moves = np.linspace(0.005, 0.01, len(theta)) * (np.abs(theta) + np.abs(theta).mean())
    points = np.array([theta, np.clip(theta + moves, region.lower, region.upper)])
    for moments in edge.tangents(structure, points).value:
        for _, matrix, labels, place in _by_group(moments, cover, request):
            _check_triangles(matrix, labels, f"near the estimate{place}")


def variances_among(structure: Structure, theta: np.ndarray, positions: Iterable[int]) -> list[int]:
    """Those that multiply a positive semidefinite matrix in the groups' mean covariance."""
    positions = list(positions)
    if not positions:
        return []
    slopes = take(edge.tangents(structure, theta[None]), 0).slopes[:, :, 1:].mean(axis=1)

    def is_variance(position: int) -> bool:
        margin = 1e-8 * np.abs(slopes[position]).max()
        if not 0 < margin < np.inf or np.linalg.eigvalsh(slopes[position])[0] < -margin:
            return False
        size = abs(theta[position]) or 1.0
        points = np.tile(theta, (3, 1))
        points[:, position] = -size, 0.0, size
        below, zero, above = edge.tangents(structure, points).value[:, :, 1:].mean(axis=1)
        return bool(np.abs(above - 2 * zero + below).max() < 1e-8 * np.abs(above - zero).max())

    with np.errstate(all="ignore"):
        return list(filter(is_variance, positions))
