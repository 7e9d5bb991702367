"""All that a solver knows of a criterion: its quadratic expansion at a point."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel.core import edge
from jaxpanel.core.criterion import Criterion
from jaxpanel.core.shapes import AnyArray, Leaf, Theta
from jaxpanel.runtime.programs import inside_trace, program
from jaxpanel.runtime.rows import Packing, Pipeline
from jaxpanel.runtime.trees import PyTree, take


class Point(NamedTuple):
    """The criterion's `expansion` and `magnitude` at `theta`, or at many along leading axes."""

    theta: Float[Leaf, "*points params"]
    value: Float[Leaf, "*points"]
    gradient: Float[Leaf, "*points params"]
    curvature: Float[Leaf, "*points params params"]
    magnitude: Float[Leaf, "*points"]


def expand(criterion: Criterion, summaries: PyTree, theta: Theta) -> Point:
    """The point, as a pure function."""
    value, gradient, curvature = criterion.expansion(theta, summaries)
    return Point(theta, value, gradient, curvature, criterion.magnitude(theta, summaries))


@cache
def point_packing(size: int) -> Packing:
    """A point with so many parameters, as a row."""
    vector, number = np.zeros(size), np.zeros(())
    return Packing(Point(vector, number, vector, np.zeros((size, size)), number))


@program()
def packed_point(
    static: tuple[Criterion, int], theta: Float[Array, " _padded"], summaries: PyTree
) -> Float[Array, " _row"]:
    """The point at padded parameters, of which so many are the criterion's."""
    criterion, size = static
    point, spare = expand(criterion, summaries, theta[:size]), (0, len(theta) - size, 0)
    gradient = jax.lax.pad(point.gradient, 0.0, [spare])
    curvature = jax.lax.pad(point.curvature, 0.0, [spare, spare])
    widened = Point(theta, point.value, gradient, curvature, jnp.asarray(point.magnitude))
    return point_packing(len(theta)).pack(widened)


@program()
def _on_tangent(
    outer: Criterion, tangent: edge.Tangent, summaries: PyTree
) -> Float[Array, " _row"]:
    point = expand(edge.with_structure(outer, tangent), summaries, tangent.origin)
    return point_packing(len(point.theta)).pack(point)


def expander(criterion: Criterion, summaries: PyTree, size: int) -> Pipeline:
    """The map from rows of padded parameters to packed points, for a solver that Python drives."""
    criterion = criterion.for_solver
    if (standard := criterion.standardised(summaries)) is not None:
        criterion, summaries, _ = standard
        size = edge.standard_size(size)
    # Portable code makes arrays of Python's numbers, and is to find the same program.
    summaries = jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x, int | float) else x, summaries
    )
    if not criterion.separable:
        return edge.pipeline([(packed_point, (criterion, size), (summaries,))], size)
    inner = edge.tangent_call(criterion.structure, size)  # type: ignore[attr-defined]
    outer = _on_tangent, edge.with_structure(criterion, None), (summaries,)
    return edge.pipeline([inner, outer], size)


def expansions(
    criterion: Criterion, summaries: PyTree, size: int
) -> Callable[[Float[AnyArray, "points params"]], Point]:
    """The map from rows of parameters to their points. Outside a trace, it compiles nothing but
    what the solver does."""
    if inside_trace():
        return jax.vmap(partial(expand, criterion, summaries))
    packed = expander(criterion, summaries, size)

    def points(thetas: Float[AnyArray, "points params"]) -> Point:
        rows = packed(edge.padded(np.asarray(thetas)))
        wide = point_packing(edge.standard_size(size)).views(rows)
        return wide._replace(
            theta=wide.theta[:, :size],
            gradient=wide.gradient[:, :size],
            curvature=wide.curvature[:, :size, :size],
        )

    return points


def point_at(criterion: Criterion, theta: Float[AnyArray, " params"], summaries: PyTree) -> Point:
    """One of those points."""
    return take(expansions(criterion, summaries, len(theta))(theta[None]), 0)
