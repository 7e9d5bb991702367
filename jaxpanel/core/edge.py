"""Cut a criterion at the model's edge, so that a new model compiles only its own function.

Many criteria read the parameters only through a `structure`, such as a covariance matrix. Their
first derivatives need no more of it than its `Tangent`, which is arrays. So a program that takes
the tangent as an argument serves every structure of one shape. Second derivatives add one term,
the structure's own `bend`.

The parameters are padded with zeros to a standard number, so that a further one seldom compiles.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel.core.case import Case
from jaxpanel.core.criterion import Criterion, Distance
from jaxpanel.core.shapes import Leaf, Theta
from jaxpanel.runtime.batching import Call
from jaxpanel.runtime.programs import inside_trace, program
from jaxpanel.runtime.rows import Pipeline
from jaxpanel.runtime.trees import PyTree, take

Structure = Callable[[Theta], PyTree]
AnyCriterion = TypeVar("AnyCriterion", bound=Criterion)
LEAST_SIZE = 16


def standard_size(size: int) -> int:
    """Round a number of parameters up to 16, 32, 48, ..., 128, 160, 192, ..."""
    step = max(LEAST_SIZE, 1 << max(size.bit_length() - 3, 0))
    return max(-(-size // step), 1) * step


def padded(values: Float[Leaf, "*batch params"]) -> np.ndarray:
    """The last axis at its standard size, filled with zeros."""
    size = values.shape[-1]
    result = np.zeros((*values.shape[:-1], standard_size(size)))
    result[..., :size] = values
    return result


def pipeline(calls: list[Call], size: int) -> Pipeline:
    """For members that each hold a few square matrices of so many parameters."""
    return Pipeline(calls, 32 * standard_size(size) ** 2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tangent:
    """The linear structure with another's `value` and `slopes` at `origin`.

    The slopes have the padded parameters on their first axis.
    """

    origin: PyTree
    value: PyTree
    slopes: PyTree

    def __call__(self, theta: Theta) -> PyTree:
        """At padded parameters."""
        move = theta - self.origin
        return jax.tree.map(
            lambda value, slopes: value + jnp.tensordot(move, slopes, 1), self.value, self.slopes
        )


# Where a program takes a criterion: at parameters, or at the origin of its structure's tangent.
Place = Float[Leaf, " _params"] | Tangent


def structure_of(criterion: Criterion) -> Structure:
    """That of a `separable` criterion."""
    record: Any = criterion
    return record.structure


def with_structure(criterion: AnyCriterion, structure: Structure | None) -> AnyCriterion:
    """A `separable` criterion on another structure. With None, it is the same for all models."""
    record: Any = criterion
    return replace(record, structure=structure)


@program()
def _tangent(static: tuple[Structure, int], origin: Float[Array, " _padded"]) -> Tangent:
    structure, size = static

    def push(direction: Leaf) -> PyTree:
        return jax.jvp(structure, (origin[:size],), (direction,))

    def widened(slopes: Array) -> Array:
        spare = [(0, len(origin) - size, 0)] + [(0, 0, 0)] * (slopes.ndim - 1)
        return jax.lax.pad(slopes, 0.0, spare)

    value, slopes = jax.vmap(push, out_axes=(None, 0))(np.eye(size))
    return Tangent(origin, value, jax.tree.map(widened, slopes))


def tangent_call(structure: Structure, size: int) -> Call:
    """The first stage of a `pipeline` that takes padded parameters."""
    # A `Case` ignores the padding, so one program serves all of a standard size.
    if isinstance(structure, Case):
        size = standard_size(size)
    return _tangent, (structure, size), ()


def tangents(structure: Structure, thetas: Float[np.ndarray, "points params"]) -> Tangent:
    """The values and slopes at each row, from the program that the solver compiles anyway."""
    size = thetas.shape[1]
    return pipeline([tangent_call(structure, size)], size)(padded(thetas))


def value_of(structure: Structure, theta: Float[np.ndarray, " params"]) -> PyTree:
    """The structure at one point, from the same program."""
    return take(tangents(structure, theta[None]).value, 0)


def with_entries(criterion: AnyCriterion, entries: PyTree) -> AnyCriterion:
    """A `separable` criterion whose structure has this value, whatever the parameters."""
    return with_structure(criterion, lambda _: entries)


def cut(criterion: AnyCriterion, theta: Float[Leaf, " params"]) -> tuple[AnyCriterion, Place]:
    """A criterion and a point, as arguments for a program that needs only first derivatives.

    If it can, the criterion leaves its structure behind. Under a trace that would save nothing.
    """
    if inside_trace() or not criterion.separable:
        return criterion, theta
    tangent = take(tangents(structure_of(criterion), np.asarray(theta)[None]), 0)
    return with_structure(criterion, None), tangent


def joined(outer: Criterion, at: Place) -> tuple[Any, Float[Leaf, " _params"]]:
    """Inside that program: the criterion again, and its parameters, which may be padded."""
    if isinstance(at, Tangent):
        return with_structure(outer, at), at.origin
    return outer, at


def gauss_newton(distance: Distance, theta: Theta, summaries: PyTree) -> Float[Array, "_ _"]:
    """The curvature of a `separable` distance.

    On a tangent, `jacfwd` would first multiply the slopes by an identity, which can cost as much as
    all the rest.
    """
    at = structure_of(distance)
    if not isinstance(at, Tangent):
        return Distance.curvature(distance, theta, summaries)

    def residuals(entries: PyTree) -> Array:
        return with_entries(distance, entries).residuals(theta, summaries)

    moves = jax.vmap(lambda slopes: jax.jvp(residuals, (at(theta),), (slopes,))[1])(at.slopes)
    return 2 * moves @ moves.T


@runtime_checkable
class Explicit(Protocol):
    """A criterion that knows its `bend_weights`, and so can give them in NumPy."""

    def in_entries(self, entries: PyTree, summaries: PyTree) -> PyTree:
        """Its derivatives in the structure's entries."""


def bend_weights(outer: Criterion, at: Place, summaries: PyTree) -> PyTree:
    """A `cut` criterion's derivatives in its structure's entries; None if it was not cut."""
    if not isinstance(at, Tangent):
        return None
    if isinstance(outer, Explicit):
        return outer.in_entries(at.value, summaries)
    return jax.grad(lambda entries: with_entries(outer, entries).value(at.origin, summaries))(
        at.value
    )


@program()
def _bend(structure: Structure, theta: Theta, weights: PyTree) -> Float[Array, "params params"]:
    def gradient(at: Theta) -> Theta:
        return jax.vjp(structure, at)[1](weights)[0]

    return jax.jacfwd(gradient)(theta)


def bend(
    structure: Structure, theta: Float[Leaf, " params"], weights: PyTree
) -> Float[Leaf, "params params"]:
    """The Hessian of the structure's entries, added up with `weights`.

    With `bend_weights`, it is what a criterion's Hessian has beyond that on the tangent.
    """
    if inside_trace() or not isinstance(structure, Case):
        return _bend(structure, theta, weights)
    size = len(theta)
    return np.asarray(_bend(structure, padded(np.asarray(theta)), weights))[:size, :size]
