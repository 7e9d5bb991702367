"""What the two ways from the data to a problem have in common, and the checks of a structure."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpanel.core.labels import Labelled
from jaxpanel.core.problem import Problem
from jaxpanel.core.summaries.coverage import parted
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.groups import Groups
from jaxpanel.data.wide import Wide
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.fitting.sensitivity import MomentUnits
from jaxpanel.models.covariance.starts import Square, implied
from jaxpanel.runtime.frozen import Traced
from jaxpanel.runtime.trees import PyTree

# Below so many observations for each moment, an estimated weight biases the estimates visibly.
OBSERVATIONS_PER_MOMENT = 200
# The same for each column, for a diagonal weight.
OBSERVATIONS_PER_COLUMN = 50
# The summary lists at most so many groups, waves or columns.
MOST_SHOWN = 12
# Rounding leaves the two triangles of a product or an inverse closer than this.
ASYMMETRY = 1e-8
IF_APART = 'Use missing="fiml" or "pairwise", which need no unrestricted covariance.'


class Sides(NamedTuple):
    """The sample's moments and the fitted ones, as `joined` terms with a row for each group.

    Attributes
    ----------
    seen
        The moments that are conditions.
    deviances
        The mean deviances of the model, the unrestricted moments and independent columns, if the
        fit has a likelihood; each without its constant. The second is NaN if it has no minimum.
    """

    shares: np.ndarray
    sample: np.ndarray
    fitted: np.ndarray
    seen: np.ndarray
    deviances: tuple[float, ...] | None


class Setting(NamedTuple):
    """A problem, ready for the search.

    Attributes
    ----------
    start
        The user's, and then any free means.
    traced, square
        The user's functions; and a covariance matrix that is typical of the groups.
    columns
        Those that each group has.
    plain
        Whether normal theory holds for normal data.
    sides
        Computes the `Sides` at an estimate.
    constant
        For "ml": what the mean deviance has beyond the criterion, and the number of free means that
        are not among the parameters.
    """

    problem: Problem
    start: Labelled
    traced: Traced
    square: Square
    columns: np.ndarray
    plain: bool
    sides: Callable[[np.ndarray], Sides]
    constant: Callable[[], tuple[float, int]]
    moments: MomentUnits
    details: dict[str, str]
    alerts: list[JaxpanelWarning]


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


def _refuse(cells: np.ndarray, labels: Sequence[str], fault: str, advice: str = "") -> None:
    if cells.any():
        row, column = np.argwhere(cells)[0]
        raise ModelError(
            f"Your structure is {fault}, first in the covariance of {labels[row]} and "
            f"{labels[column]}.{advice}"
        )


def _check_triangles(matrix: np.ndarray, labels: Sequence[str], where: str) -> None:
    sizes = np.sqrt(np.abs(matrix).max(axis=1))
    with np.errstate(invalid="ignore", over="ignore"):
        unequal = np.abs(matrix - matrix.T) > ASYMMETRY * np.outer(sizes, sizes)
    _refuse(unequal, labels, f"not symmetric {where}", " Fill both triangles alike.")


def check_symmetry(setting: Setting, theta: np.ndarray, wide: Wide, groups: Groups) -> None:
    """Refuse a structure whose triangles differ at the estimate, or beside it.

    A criterion may read one triangle only. A parameter of the other then stays at its start.
    """
    size = len(wide.labels)
    moves = np.linspace(0.005, 0.01, len(theta)) * (np.abs(theta) + np.abs(theta).mean())
    for point in (theta, np.clip(theta + moves, *setting.problem.region[:2])):
        stacked = np.asarray(implied(setting.traced, point))
        matrices = stacked[..., -size:, :].reshape(-1, size, size)
        for number, (matrix, own) in enumerate(zip(matrices, setting.columns, strict=True)):
            labels = np.array(wide.labels)[own].tolist()
            where = f"near the estimate{groups.place(number)}"
            _check_triangles(matrix[np.ix_(own, own)], labels, where)


def check_start(matrix: np.ndarray, labels: Sequence[str], method: str, place: str = "") -> None:
    """Refuse a structure that is no covariance at the start."""
    _refuse(~np.isfinite(matrix), labels, f"NaN or infinite at the start{place}")
    _check_triangles(matrix, labels, f"at the start{place}")
    if method in ("cumd", "ml") and ((np.diag(matrix) <= 0).any() or first_dependent(matrix)):
        raise ModelError(
            f"Your structure is not positive definite at the start{place}, as {method!r} needs. "
            "Start the variances higher and the covariances nearer zero."
        )


def check_weight(problem: Problem, method: str, columns: int) -> list[JaxpanelWarning]:
    """Refuse a weight from fourth moments that is singular, and warn of one that is noisy."""
    weight, groups = np.asarray(problem.summaries.weight), problem.sample.groups
    count = len(weight)
    if not np.isfinite(weight).all() or (
        method == "optimal"
        and (groups <= count or first_dependent(np.linalg.inv(weight.T @ weight)))
    ):
        raise DataError(
            f"The variance of the {count} sample covariances is singular, with {groups} "
            f'independent observations, so {method!r} has no weight. Use method="cumd" or "ml".'
        )
    optimal = method == "optimal"
    if groups >= (
        OBSERVATIONS_PER_MOMENT * count if optimal else OBSERVATIONS_PER_COLUMN * columns
    ):
        return []
    text = (
        f"The weight of {count} moments comes from only {groups} observations. That "
        'biases variances toward zero and makes standard errors too small. Prefer "cumd".'
    )
    return [DataWarning(text, use=Use.ESTIMATES_IF_STABLE)]


def _deviance(sample: np.ndarray, fitted: np.ndarray) -> float:
    sign, volume = np.linalg.slogdet(fitted)
    return volume + np.trace(np.linalg.solve(fitted, sample)) if sign > 0 else np.nan


def with_deviances(sides: Sides) -> Sides:
    """Add those of groups whose units all have the same columns."""
    totals = np.zeros(3)
    for share, *terms in zip(*sides[:4], strict=True):
        (own_mean, own), (mean, fitted), (_, seen) = map(parted, terms)
        gap, pairs = (own_mean - mean)[np.diag(seen)], np.ix_(np.diag(seen), np.diag(seen))
        own, apart = own[pairs], np.diag(np.diag(own[pairs]))
        model = _deviance(own + np.outer(gap, gap), fitted[pairs])
        totals += share * np.array([model, _deviance(own, own), _deviance(own, apart)])
    return sides._replace(deviances=tuple(totals))
