"""Read a user's arrays into a sample. Any of them may be traced."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Shaped

from jaxpanel.core.shapes import AnyArray
from jaxpanel.core.summaries.sample import Sample, bucket, traced_sample
from jaxpanel.errors import DataError
from jaxpanel.options import check_count
from jaxpanel.runtime.arrays import added_at, namespace
from jaxpanel.runtime.programs import inside_trace
from jaxpanel.runtime.trees import PyTree, any_traced, held

Weights = Shaped[ArrayLike, " units"] | Sequence[int | float] | None


class Counting(NamedTuple):
    """How often each unit counts, and which units belong together. See `Objective.summarise`."""

    weights: Weights = None
    cluster: Any = None
    n_clusters: int | None = None


def as_array(leaf: object) -> Shaped[AnyArray, "..."]:
    """An array of numbers, in double precision if they are real."""
    try:
        array: Any = (jnp if any_traced(leaf) else namespace(leaf)).asarray(leaf)
    except (TypeError, ValueError):
        array = np.array(None)
    if isinstance(array, np.ndarray) and array.dtype.kind not in "biufc":
        raise DataError(
            f"jaxpanel.core takes arrays of numbers, not this {type(leaf).__name__}. For a Panel "
            "or a table with labels, use the fit_* functions."
        )
    return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array


def _is_list_of_numbers(node: PyTree) -> bool:
    return isinstance(node, list) and all(isinstance(x, int | float) for x in jax.tree.leaves(node))


def _numbered(labels: np.ndarray) -> tuple[np.ndarray, int]:
    """Each unit's cluster as a number from zero, and how many there are."""
    try:
        distinct, numbers = np.unique(labels, return_inverse=True)
        complete = bool((distinct == distinct).all())
    except TypeError:
        complete = False
    if not complete:
        raise DataError("cluster needs a label of one type for every unit, and none missing.")
    if len(distinct) < 2:
        raise DataError("Clustered standard errors need at least two clusters, and there is one.")
    return numbers, len(distinct)


def _clusters(counting: Counting, weights: AnyArray) -> tuple[AnyArray, int, AnyArray]:
    """Each unit's cluster number, a limit on those, and the weights: NaN if a number is beyond."""
    traced = any_traced(counting.cluster)
    labels = (jnp if traced else np).asarray(counting.cluster)
    if labels.shape != weights.shape:
        raise DataError(
            f"cluster needs one label for each of {len(weights)} units, not {labels.shape}."
        )
    if not traced:
        return *_numbered(labels), weights
    if counting.n_clusters is None or not jnp.issubdtype(labels.dtype, jnp.integer):
        raise DataError(
            "Under jit or vmap, a traced cluster must be integers from 0 to n_clusters - 1, and "
            "n_clusters= a plain int, because it sets a shape."
        )
    limit = check_count("n_clusters", counting.n_clusters, 2)
    known = (labels >= 0) & (labels < limit)
    return labels, limit, jnp.where(known, weights, jnp.nan)


def _count_clusters(numbers: AnyArray, limit: int, weights: AnyArray) -> AnyArray:
    """As in `cluster_totals`, one whose units all count twice is two, and an empty one is none."""
    xp = namespace(numbers, weights)
    powers = xp.stack([weights, weights**2], axis=1)
    once, twice = added_at(xp.zeros((limit, 2)), numbers, powers).T
    copies = twice / xp.where(once > 0, once, 1.0)
    return xp.round(xp.nansum(copies)).astype(int)


def read_sample(data: PyTree, counting: Counting) -> Sample:
    """From a pytree of arrays, whose first axis runs over the units."""
    units = jax.tree.map(as_array, data, is_leaf=_is_list_of_numbers)
    shapes = [leaf.shape for leaf in jax.tree.leaves(units)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise DataError(
            f"Each array needs one entry for each unit on its first axis: {shapes[:6]}."
        )
    count = shapes[0][0]
    weights: Any = np.ones(count)
    if counting.weights is not None:
        weights = as_array(counting.weights).astype(float)
    if weights.shape != (count,):
        raise DataError(f"weights needs one number for each of {count} units, not {weights.shape}.")

    if counting.cluster is None:
        if counting.n_clusters is not None:
            raise DataError("n_clusters= needs cluster=, with a number for each unit.")
        sample = traced_sample(units, weights)
    else:
        numbers, limit, weights = _clusters(counting, weights)
        sample = traced_sample((units, numbers.astype(np.int32)), weights)
        sample = sample._replace(
            units=sample.units[0],
            clusters=sample.units[1],
            slots=np.arange(bucket(limit)),
            groups=_count_clusters(numbers, limit, held(weights)),
        )
    if inside_trace():
        return sample
    # NumPy's arrays would move to the device again in every step of the solver.
    units, weights, present = jax.device_put(sample[:3])
    return sample._replace(units=units, weights=weights, present=present)
