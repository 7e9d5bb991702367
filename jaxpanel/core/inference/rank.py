"""The numerical rank of a Jacobian, and the directions that it cannot see. It is portable."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpanel.core.linalg import diagonal, eigh, svd
from jaxpanel.core.shapes import Leaf
from jaxpanel.runtime.arrays import namespace, while_loop

# Autodiff is exact to rounding, so a true zero lies far below this and a weak direction above.
TOLERANCE = 1e-9
# A cross-product has squared singular values, and loses half of the digits.
SQUARED_TOLERANCE = 1e-14
NEGLIGIBLE = 1e-6
# A GPU batches an SVD only up to so many rows. A taller Jacobian is first reduced to a triangle.
TALL = 32


class Rank(NamedTuple):
    """The decomposition of a Jacobian whose columns are scaled to unit length.

    The fields have fixed shapes, and so also serve under a trace.

    Attributes
    ----------
    values
        The singular values from the largest down, with a zero for each fixed parameter.
    pinned
        One parameter for each flat direction. Holding these fixed identifies the rest.
    directions
        In each pinned parameter's column, the flat direction that moves it by one and no other
        pinned one, in the parameters' own units. The other columns are zero.
    """

    values: Float[Leaf, " params"]
    free: Bool[Leaf, " params"]
    pinned: Bool[Leaf, " params"]
    directions: Float[Leaf, "params params"]

    @property
    def keep(self) -> Bool[Leaf, " params"]:
        """The parameters that are neither fixed nor pinned."""
        return self.free & ~self.pinned

    @property
    def identified(self) -> Bool[Leaf, " params"]:
        """The parameters that no flat direction moves."""
        return (self.directions == 0).all(axis=1)

    @property
    def rank(self) -> int:
        """The number of identified directions."""
        return int(self.keep.sum())

    @property
    def singular_values(self) -> Float[np.ndarray, " free"]:
        """One for each free parameter."""
        return self.values[: self.free.sum()]

    @property
    def pivots(self) -> Int[np.ndarray, " flat"]:
        """The positions of the pinned parameters."""
        return np.flatnonzero(self.pinned)

    @property
    def null(self) -> Float[np.ndarray, "params flat"]:
        """One column for each flat direction."""
        return self.directions[:, self.pinned]


def finite_part(values: Float[Leaf, "*shape"]) -> Float[Leaf, "*shape"]:
    """Zero in place of all that is not finite."""
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, 0.0)


def column_lengths(matrix: Float[Leaf, "rows columns"]) -> Float[Leaf, " columns"]:
    """The columns' norms, with one in place of zero."""
    xp = namespace(matrix)
    squares = (matrix**2).sum(axis=0)
    return xp.sqrt(xp.where(squares > 0, squares, 1.0))


def _in_echelon_form(
    values: Float[Leaf, " params"],
    null: Float[Leaf, "params params"],
    lengths: Float[Leaf, " params"],
    free: Bool[Leaf, " params"],
) -> Rank:
    """Rotate the orthonormal columns of `null`, so that each direction names few parameters."""
    xp = namespace(null)
    size = len(free)

    def pin(state: tuple[Leaf, Leaf]) -> tuple[Leaf, Leaf]:
        projection, directions = state
        shares = diagonal(projection)
        # Of parameters that tie, the first is taken, so that rounding does not choose.
        chosen = np.arange(size) == (shares > (1 - NEGLIGIBLE) * shares.max()).argmax()
        column = projection @ chosen
        direction = (column / (column @ chosen))[:, None]
        # The earlier directions lose their move in this parameter.
        directions = directions + direction * (chosen - chosen @ directions)
        return projection - direction * column, directions

    null = null * free[:, None]
    first = null @ null.T, xp.zeros((size, size))
    directions = while_loop(lambda state: diagonal(state[0]).sum() > 0.5, pin, first)[1]
    pinned = diagonal(directions) > 0.5
    directions = xp.where(abs(directions) < NEGLIGIBLE, 0.0, directions)
    return Rank(values, free, pinned, directions / lengths[:, None] * lengths)


def jacobian_rank(
    jacobian: Float[Leaf, "conditions params"], free: Bool[Leaf, " params"] | None = None
) -> Rank:
    """The rank in the `free` parameters, whatever the units of the rows and columns."""
    xp = namespace(jacobian)
    count, size = jacobian.shape
    if free is None:
        free = np.ones(size, bool)
    scaled = finite_part(jacobian * free)
    lengths = column_lengths(scaled)
    scaled = scaled / lengths
    # Rows that hold only rounding error must not be blown up.
    rows = column_lengths(scaled.T)
    scaled = scaled / xp.maximum(rows, NEGLIGIBLE * rows.max(initial=0.0))[:, None]
    again = column_lengths(scaled)
    scaled = scaled / again
    if count < size:
        scaled = xp.vstack([scaled, xp.zeros((size - count, size))])
    elif count > TALL:
        scaled = xp.linalg.qr(scaled, mode="r")
    _, values, vectors = svd(scaled)
    flat = values <= TOLERANCE * values.max(initial=0.0)
    return _in_echelon_form(values, vectors.T * flat, lengths * again, free)


def information_rank(
    information: Float[Leaf, "params params"], free: Bool[Leaf, " params"] | None = None
) -> Rank:
    """The same for a positive semidefinite matrix such as J'J."""
    xp = namespace(information)
    if free is None:
        free = np.ones(len(information), bool)
    information = finite_part(information * free * free[:, None])
    squares = diagonal(information)
    lengths = xp.sqrt(xp.where(squares > 0, squares, 1.0))
    values, vectors = eigh(information / lengths / lengths[:, None])
    flat = values <= SQUARED_TOLERANCE * values.max(initial=0.0)
    return _in_echelon_form(xp.sqrt(abs(values[::-1])), vectors * flat, lengths, free)
