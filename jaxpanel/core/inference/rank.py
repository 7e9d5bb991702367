"""The numerical rank of a Jacobian, and the directions that it cannot see."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.linalg import qr

from jaxpanel.core.shapes import AnyArray

# Autodiff is exact to rounding, so a true zero lies far below this and a weak direction above.
TOLERANCE = 1e-9
# A cross-product has squared singular values, and loses half of the digits.
SQUARED_TOLERANCE = 1e-14
NEGLIGIBLE = 1e-6
Matrix = TypeVar("Matrix", np.ndarray, Array)


class Rank(NamedTuple):
    """The decomposition of a Jacobian whose columns are scaled to unit length.

    Attributes
    ----------
    singular_values
        One for each parameter, from the largest down.
    null
        One column for each flat direction, in the parameters' own units.
    pivots
        For each flat direction, the parameter that moves by one in it and by zero in the others.
        Holding these fixed identifies the rest.
    """

    singular_values: Float[np.ndarray, " free"]
    null: Float[np.ndarray, "params flat"]
    pivots: Int[np.ndarray, " flat"]

    @property
    def rank(self) -> int:
        """The number of identified directions."""
        return len(self.singular_values) - len(self.pivots)


def _reduce(
    values: Float[np.ndarray, " params"],
    null: Float[np.ndarray, "params flat"],
    lengths: Float[np.ndarray, " params"],
) -> Rank:
    """Rotate the null space to echelon form, so that each direction names few parameters."""
    if null.shape[1] == 0:
        return Rank(values, null, np.zeros(0, int))
    pivots = np.sort(qr(null.T, pivoting=True)[2][: null.shape[1]])
    null = null @ np.linalg.inv(null[pivots])
    null[np.abs(null) < NEGLIGIBLE] = 0.0
    return Rank(values, null / lengths[:, None] * lengths[pivots], pivots)


def column_lengths(matrix: Float[Matrix, "rows columns"]) -> Float[Matrix, " columns"]:
    """The columns' norms, with one in place of zero."""
    xp: Any = matrix.__array_namespace__()
    lengths = xp.linalg.norm(matrix, axis=0)
    return xp.where(lengths > 0, lengths, 1.0)


def equilibrated(
    jacobian: Float[Matrix, "conditions params"],
) -> tuple[Float[Matrix, "conditions params"], Float[Matrix, " params"]]:
    """A Jacobian with rows and columns of one size, and what its columns were divided by."""
    lengths = column_lengths(jacobian)
    scaled: Any = jacobian / lengths
    # Rows that hold only rounding error must not be blown up.
    rows = column_lengths(scaled.T)
    scaled = scaled / rows.clip(NEGLIGIBLE * rows.max(initial=0.0))[:, None]
    again = column_lengths(scaled)
    return scaled / again, lengths * again


def jacobian_rank(jacobian: Float[AnyArray, "conditions params"]) -> Rank:
    """The rank of a Jacobian, whatever the units of its rows and columns."""
    size, (scaled, lengths) = jacobian.shape[1], equilibrated(np.asarray(jacobian))
    scaled = np.vstack([scaled, np.zeros((max(size - len(scaled), 0), size))])
    values = np.linalg.svd(root := np.linalg.qr(scaled, mode="r"), compute_uv=False)
    flat = values <= TOLERANCE * values.max(initial=0.0)
    vectors = np.linalg.svd(root)[2] if flat.any() else root
    return _reduce(values, vectors[flat].T, lengths)


def information_rank(information: Float[np.ndarray, "params params"]) -> Rank:
    """The rank of a positive semidefinite matrix such as J'J."""
    lengths = np.sqrt(np.diag(information))
    lengths = np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(information / np.outer(lengths, lengths))
    flat = values <= SQUARED_TOLERANCE * values.max(initial=0.0)
    return _reduce(np.sqrt(np.abs(values[::-1])), vectors[:, flat], lengths)
