"""Turn a user's function into what a criterion calls. `core` and the estimators share these."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from jaxpanel.core.indices import check_indices
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.characteristic import OnCharacteristic, rows_of
from jaxpanel.core.shapes import Theta
from jaxpanel.core.summaries.characteristic import Rows, derivative
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.user_code import user_errors
from jaxpanel.errors import ModelError, listing
from jaxpanel.options import check_count
from jaxpanel.runtime.frozen import Traced, freeze
from jaxpanel.runtime.trees import PyTree


def available(start: Labelled, columns: Collection[object] = ()) -> str:
    """The names that a function may ask for, for a message."""
    keys = dict.fromkeys(name.split("[")[0] for name in start.keys)
    return f"The parameters are {listing(keys, 12)}." + (
        f" The columns are {listing(columns, 12)}." if columns else ""
    )


def _real(role: str, result: PyTree) -> Array:
    if result is None or isinstance(result, Mapping):
        raise ModelError(f"Your {role} must return real numbers, not {type(result).__name__}.")
    if jnp.iscomplexobj(jnp.asarray(result)):
        raise ModelError(f"Your {role} must return real numbers, not complex ones.")
    return jnp.asarray(result, float)


def trace(role: str, function: Callable[..., PyTree], start: Labelled, *unit: PyTree) -> Traced:
    """Run `function` once on abstract values, and freeze it as it is now.

    Its indices are checked at the start, unless it takes data, on which they may depend.
    """

    def flat(theta: Theta, *unit: PyTree) -> Array:
        return _real(role, function(start.layout.unflatten(theta), *unit))

    with user_errors(role, available(start)):
        traced = freeze(flat, start.values, *unit)
    if not unit:
        check_indices(role, traced, start.values)
    return traced


class MomentFunctions(NamedTuple):
    """A user's covariance and mean. With a number of `groups`, they also take a group's number.

    Without a `mean`, the last parameters may be the `free_means` that are marked for each group.
    The package's own functions are `trusted` to keep their indices in range.
    """

    structure: Callable[..., PyTree]
    mean: Callable[..., PyTree] | None
    groups: int | None
    free_means: np.ndarray | None = None
    trusted: bool = False


def trace_moments(
    model: MomentFunctions,
    start: Labelled,
    size: int,
    check: Callable[[str, tuple[int, ...], int], None],
) -> Traced:
    """Each group's mean above its covariance, (groups, 1 + size, size).

    `check(role, shape, axes)` refuses a result without `size` entries along so many axes.
    """

    def call(role: str, function: Callable[..., PyTree], params: PyTree, group: int) -> Array:
        with user_errors(role, available(start)):
            arguments = () if model.groups is None else (group,)
            result = _real(role, function(params, *arguments))
        if role == "mean" and not result.ndim:
            result = jnp.broadcast_to(result, size)
        check(role, result.shape, 1 + (role == "structure"))
        return result

    def mean(theta: Theta, params: PyTree, group: int) -> ArrayLike:
        if model.mean is not None:
            return call("mean", model.mean, params, group)
        if model.free_means is None:
            return np.zeros(size)
        own = model.free_means[group]
        first = len(theta) - model.free_means[group:].sum()
        return np.eye(size)[:, own] @ theta[first : first + own.sum()]

    def stacked(theta: Theta) -> Array:
        params = start.layout.unflatten(theta)
        rows = []
        for group in range(model.groups or 1):
            rows.append(jnp.reshape(mean(theta, params, group), (1, size)))
            rows.append(call("structure", model.structure, params, group))
        return jnp.concatenate(rows).reshape(-1, 1 + size, size)

    with user_errors("structure", available(start)):
        traced = freeze(stacked, start.values)
    if not model.trusted:
        check_indices("structure", traced, start.values)
    return traced


def check_scalar(loglik: Traced) -> None:
    """Refuse a log-likelihood that is not one number."""
    if loglik.shape != ():
        raise ModelError(
            f"Your log-likelihood returns shape {loglik.shape}, but must return one number for the "
            "unit. Sum it over the periods."
        )


def _real_vector(parts: list[ArrayLike]) -> Real[Array, " conditions"]:
    """All real parts, and then the imaginary ones of the complex arrays."""
    arrays = [jnp.ravel(part) for part in parts]
    imaginary = [array.imag for array in arrays if jnp.iscomplexobj(array)]
    return jnp.concatenate([array.real for array in arrays] + imaginary)


def _moment_labels(named: Mapping[Hashable, ArrayLike]) -> list[str]:
    """In the order of `_real_vector`."""
    real: list[str] = []
    imaginary: list[str] = []
    for name, part in named.items():
        places = [",".join(map(str, index)) for index in np.ndindex(jnp.shape(part))]
        labels = [f"{name}[{place}]" if place else str(name) for place in places]
        real += labels
        if jnp.iscomplexobj(part):
            imaginary += [f"{label}.imag" for label in labels]
    return real + imaginary


class MomentVector:
    """A moment function whose array, or list or dict of arrays, becomes one real vector.

    Once it has run, `labels` has the names that a dict gives the moments.
    """

    def __init__(self, moments: Callable[[PyTree, PyTree], PyTree]) -> None:
        self.moments = moments
        self.labels: list[str] = []

    def __call__(self, params: PyTree, unit: PyTree) -> PyTree:
        """The vector."""
        result = self.moments(params, unit)
        if isinstance(result, Mapping):
            named = {name: jnp.asarray(part) for name, part in result.items()}
            self.labels = _moment_labels(named)
            result = list(named.values())
        if isinstance(result, list | tuple):
            return _real_vector(list(result))
        return _real_vector([result]) if hasattr(result, "shape") else result


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ForEachUnit:
    """A function of one unit, applied to a chunk."""

    function: Traced

    def __call__(
        self, theta: Theta, units: PyTree, design: None = None
    ) -> Float[Array, "rows ..."]:
        """One row for each unit."""
        return jax.vmap(partial(self.function, theta))(units)


def read_points(points: object, columns: int, order: int) -> Float[Array, "... columns"]:
    """Check the arguments of a log characteristic function."""
    check_count("order", order, 0)
    points = jnp.asarray(points, float)
    if points.shape[-1:] != (columns,):
        raise ModelError(
            f"The points have shape {points.shape}, but their last axis needs one entry for each "
            f"of the {columns} columns."
        )
    return points


def trace_conditions(
    conditions: Callable[..., PyTree], start: Labelled, sample: Sample, columns: int
) -> OnCharacteristic:
    """Trace `conditions(params, log_cf)`, for data with so many columns."""

    def vector(params: PyTree, rows: Rows) -> Array:
        def log_cf(points: object, order: int = 0) -> Array:
            return derivative(rows, read_points(points, columns, order), order)

        return _real_vector(jax.tree.leaves(conditions(params, log_cf)))

    rows = rows_of(sample, np.zeros(columns))
    traced = trace("conditions", vector, start, rows)
    check_indices("conditions", traced, start.values, rows)
    return OnCharacteristic(traced)
