"""What the Hessian says at an estimate. All of it is portable."""

import numpy as np
from jaxtyping import Bool, Float

from jaxpanel.core.inference.rank import NEGLIGIBLE, Rank, finite_part
from jaxpanel.core.linalg import diagonal, eigh, restrict, whitener
from jaxpanel.core.shapes import Leaf
from jaxpanel.runtime.arrays import namespace, while_loop, with_derivative
from jaxpanel.runtime.trees import PyTree

# Along a flat direction, a bend below this share of its parameters' own is rounding error.
BEND = 1e-4
# The most by which the other parameters may inflate one's entry in the inverse Hessian.
MOST_INFLATION = 3e13

Square = Float[Leaf, "params params"]
Mask = Bool[Leaf, " params"]


def masked_inverse(matrix: Square, keep: Mask) -> Square:
    """Invert the kept block and put zeros elsewhere. NaN if it is not positive definite."""
    white = whitener(restrict(matrix, keep)) * keep
    return white.T @ white


@with_derivative
def inverses(hessian: Square, inside: Mask, waiting: Mask) -> tuple[Square, Square]:
    """The `masked_inverse` in the parameters `inside`, and in further ones too.

    Those that are `waiting` join one by one, if the block stays positive definite. Each adds a row
    to the inverse Cholesky factor, so there is only one factorisation.
    """
    xp = namespace(hessian, inside, waiting)

    def release(state: tuple[Leaf, Leaf]) -> tuple[Leaf, Leaf]:
        white, waiting = state
        chosen = np.arange(len(waiting)) == waiting.argmax()
        block = chosen | (diagonal(white) > 0)
        column = xp.where(chosen & block[:, None], hessian, 0.0).sum(axis=1)
        explained = white @ column
        left = column @ chosen - explained @ explained
        row = (chosen - explained @ white) / xp.sqrt(left)
        regular = (left > 0) & (left < np.inf)
        return xp.where(regular & chosen[:, None], row, white), waiting & ~chosen

    white = whitener(restrict(hessian, inside)) * inside
    wider = while_loop(lambda state: state[1].any(), release, (white, waiting))[0]
    return white.T @ white, wider.T @ wider


@inverses.defjvp
def _inverses_jvp(arguments: PyTree, changes: PyTree) -> PyTree:
    """The loop only chooses the block, and so needs no derivative."""
    found = inverses(*arguments)

    def move(inverse: Square) -> Square:
        block = diagonal(inverse) != 0
        change = namespace(inverse).where(block & block[:, None], changes[0], 0.0)
        return -inverse @ change @ inverse

    return found, tuple(map(move, found))


def is_resolved(hessian: Square, inverse: Square) -> Bool[Leaf, ""]:
    """Whether rounding in the Hessian leaves its inverse about two digits."""
    return (diagonal(hessian * inverse) < MOST_INFLATION).all()


def curves_down(hessian: Square, rank: Rank, on_bound: Mask) -> Bool[Leaf, ""]:
    """Whether the criterion falls along a mixture of the flat directions that touch no bound."""
    xp = namespace(hessian)
    if xp is np and not rank.pinned.any():
        return np.False_
    hessian = finite_part(hessian)
    own = abs(diagonal(hessian))
    null = rank.directions * (on_bound @ abs(rank.directions) == 0)
    sizes = own @ null**2
    null = null / xp.sqrt(xp.where(sizes > 0, sizes, 1.0))
    bends = eigh(null.T @ (hessian + BEND * own * np.eye(len(own))) @ null)[0]
    return bends[0] < -NEGLIGIBLE * abs(bends).max()
