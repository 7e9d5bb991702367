"""Small portable matrix helpers. They give NaN where NumPy would raise an exception."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Inexact, Int, Shaped

from jaxpanel.core.shapes import Leaf, Scalar, Theta
from jaxpanel.runtime.arrays import namespace, with_derivative
from jaxpanel.runtime.lapack import guarded
from jaxpanel.runtime.trees import PyTree

# A variable is redundant if the others leave less than this share of its second moment.
REDUNDANT = 1e-11
DENSE = 1 << 14


def pick(
    rows: Inexact[Array, "_rows ..."], positions: Int[np.ndarray, "..."]
) -> Inexact[Array, "..."]:
    """`rows[positions]`. A small one is a product, because XLA on a CPU scatters in a slow loop."""
    if isinstance(rows, np.ndarray) or positions.size * len(rows) > DENSE:
        return rows[positions]
    return namespace(rows).tensordot(np.equal.outer(positions, range(len(rows))) * 1.0, rows, 1)


def diagonal(matrix: Float[Array, "size size"]) -> Float[Array, " size"]:
    """`jnp.diag`, without a scatter in its derivative."""
    return namespace(matrix).where(np.eye(len(matrix), dtype=bool), matrix, 0.0).sum(axis=0)


def vech(matrix: Shaped[Leaf, "*batch size size"]) -> Shaped[Leaf, "*batch pairs"]:
    """The lower triangle of the last two axes, row by row."""
    rows, columns = np.tril_indices(matrix.shape[-1])
    return matrix[..., rows, columns]


def unvech(vector: Shaped[Leaf, "*batch pairs"]) -> Shaped[Leaf, "*batch size size"]:
    """The symmetric matrix whose lower triangle is `vector`."""
    size = int(np.sqrt(2 * vector.shape[-1]))
    rows, columns = np.tril_indices(size)
    position = np.zeros((size, size), int)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return vector[..., position]


def half_norm_vech(matrix: Float[Array, "size size"]) -> Float[Array, " pairs"]:
    """The lower triangle of a symmetric A, scaled so that its squares add to tr(A²) / 2."""
    rows, columns = np.tril_indices(matrix.shape[-1])
    return vech(matrix) * np.where(rows == columns, np.sqrt(0.5), 1.0)


def solve(
    matrix: Float[Leaf, "size size"], right: Float[Leaf, "size ..."]
) -> Float[Leaf, "size ..."]:
    """`linalg.solve`. The result is not finite if the matrix is singular."""
    try:
        return namespace(matrix, right).linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return right * np.nan


@with_derivative
def inverse(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """That of any regular matrix. Its derivative is by products, and so compiles to little."""
    return _inverse(matrix) if namespace(matrix) is jnp else solve(matrix, np.eye(len(matrix)))


@inverse.defjvp
def _inverse_jvp(
    matrix: tuple[Float[Array, "size size"]], change: tuple[Float[Array, "size size"]]
) -> tuple[Float[Array, "size size"], Float[Array, "size size"]]:
    result = inverse(matrix[0])
    return result, -result @ change[0] @ result


_inverse = jax.jit(guarded(jnp.linalg.inv))


def _iterated(routine: str, matrix: Float[Array, "_ _"], **options: PyTree) -> PyTree:
    """A routine that iterates, and so must not see NaN. `guarded` does the same for JAX."""
    xp = namespace(matrix)
    function = getattr(xp.linalg, routine)
    if xp is jnp or np.isfinite(matrix).all():
        return function(matrix, **options)
    return jax.tree.map(lambda each: each * np.nan, function(np.zeros_like(matrix), **options))


def eigh(
    matrix: Float[Leaf, "size size"],
) -> tuple[Float[Leaf, " size"], Float[Leaf, "size size"]]:
    """The rising eigenvalues of a matrix's symmetric part, and the eigenvectors as columns."""
    if namespace(matrix) is np:
        matrix = (matrix + matrix.T) / 2
    return _iterated("eigh", matrix)


def svd(
    matrix: Float[Leaf, "rows columns"], full: bool = False
) -> tuple[Float[Leaf, "rows _"], Float[Leaf, " _"], Float[Leaf, "_ columns"]]:
    """The singular value decomposition; by default the thin one."""
    return _iterated("svd", matrix, full_matrices=full)


def pseudo_inverse(
    matrix: Float[Leaf, "rows columns"], tolerance: float
) -> Float[Leaf, "columns rows"]:
    """The Moore-Penrose inverse, without singular values below `tolerance` times the largest."""
    return _iterated("pinv", matrix, rtol=tolerance)


# A custom derivative is traced late, perhaps outside any program, so it needs its own guard.
@jax.jit
@guarded
def _root_and_inverse(
    covariance: Float[Array, "size size"],
) -> tuple[Float[Array, "size size"], Float[Array, "size size"]]:
    root = jnp.linalg.cholesky(covariance)
    return root, solve_triangular(root, jnp.eye(len(root)), lower=True)


def cholesky(matrix: Float[Leaf, "size size"]) -> Float[Leaf, "size size"]:
    """The lower triangular L with L @ L.T = `matrix`; NaN unless that is positive definite."""
    if namespace(matrix) is jnp:
        return _root_and_inverse(matrix)[0]
    try:
        return np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)


@with_derivative
def whitener(covariance: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The lower triangular A with A @ covariance @ A.T = I."""
    if namespace(covariance) is jnp:
        return _root_and_inverse(covariance)[1]
    # An upper triangle needs no pivots, so this is back substitution.
    return solve(cholesky(covariance).T, np.eye(len(covariance))).T


@whitener.defjvp
def _whitener_jvp(
    covariance: tuple[Float[Array, "size size"]], change: tuple[Float[Array, "size size"]]
) -> tuple[Float[Array, "size size"], Float[Array, "size size"]]:
    """By products alone, which are faster than triangular solves and compile to less."""
    white = whitener(covariance[0])
    inner = white @ change[0] @ white.T
    halved = (np.tri(len(white)) - np.eye(len(white)) / 2) / 2
    return white, -((inner + inner.T) * halved) @ white


@with_derivative
def log_determinant(covariance: Float[Array, "size size"]) -> Scalar:
    """The log determinant of a positive definite matrix."""
    return 2 * namespace(covariance).log(diagonal(cholesky(covariance))).sum()


@log_determinant.defjvp
def _log_determinant_jvp(
    covariance: tuple[Float[Array, "size size"]], change: tuple[Float[Array, "size size"]]
) -> tuple[Scalar, Scalar]:
    white = whitener(covariance[0])
    return log_determinant(covariance[0]), (white.T @ white * change[0]).sum()


def restrict(
    matrix: Float[Array, "size size"], free: Bool[Array, " size"]
) -> Float[Array, "size size"]:
    """Replace the rows and columns that are not `free` by those of the identity."""
    xp = namespace(matrix, free)
    return xp.where(free[:, None] & free[None, :], matrix, xp.eye(len(matrix)))


def jacobian_and_value(
    function: Callable[..., Float[Array, " outputs"]], theta: Theta, *more: PyTree
) -> tuple[Float[Array, "outputs params"], Float[Array, " outputs"]]:
    """Both in one forward pass."""
    return jax.jacfwd(lambda at: (function(at, *more),) * 2, has_aux=True)(theta)
