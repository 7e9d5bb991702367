"""Keep batched LAPACK calls out of compiled programs, where they can deadlock a CPU.

`each_matrix` gives the reason. A user's function may make such calls itself, and `vmap` and
derivatives make more. So they are replaced by loops last of all, in the finished program.
"""

import re
from collections.abc import Callable
from functools import wraps
from math import prod
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jaxpanel.runtime.jaxprs import as_function, replaced, rewritten

# The operations that call LAPACK, and the axes that their first input has without a batch.
AXES = {"tridiagonal_solve": 1} | dict.fromkeys(
    (
        *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product"),
        *("lu", "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal"),
    ),
    2,
)


def each_matrix(function: Callable[[Any], Any], members: Any) -> Any:
    """`vmap`, for a function that factorises or solves with each member's own matrix.

    On a CPU it loops. jaxlib 0.10 spreads a batched LAPACK call over XLA's thread pool and waits
    for it from inside that pool, so as many such calls at once as there are cores never return.
    """
    return jax.lax.platform_dependent(
        members, cpu=lambda members: jax.lax.map(function, members), default=jax.vmap(function)
    )


def has_batched_lapack(program: str) -> bool:
    """Whether a lowered program makes a call that `each_matrix` exists to avoid."""
    return re.search(r"@lapack_.* : \(tensor<(\d+x){3}", program) is not None


def _looped(equation: JaxprEqn) -> JaxprEqn:
    if (axes := AXES.get(equation.primitive.name)) is None:
        return equation
    first: Any = equation.invars[0].aval
    if not (batch := first.shape[:-axes]):
        return equation

    def one_by_one(*inputs: Any) -> list[Any]:
        members = [each.reshape(prod(batch), *each.shape[len(batch) :]) for each in inputs]
        outputs = each_matrix(lambda member: as_function(equation)(*member), members)
        return [each.reshape(*batch, *each.shape[1:]) for each in outputs]

    return replaced(equation, one_by_one)


def one_matrix_at_a_time(function: Callable[..., Any], static: int) -> Callable[..., Any]:
    """The same function, for `jax.jit`. Its first `static` arguments are not arrays."""

    @wraps(function)
    def guarded(*arguments: Any) -> Any:
        # As a single call, the traced function costs nothing to evaluate again.
        call = jax.jit(lambda *arrays: function(*arguments[:static], *arrays))
        jaxpr, shapes = jax.make_jaxpr(call, return_shape=True)(*arguments[static:])
        outputs = jaxpr_as_fun(rewritten(jaxpr, _looped))(*jax.tree.leaves(arguments[static:]))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return guarded
