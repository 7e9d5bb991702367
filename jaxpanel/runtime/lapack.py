"""Keep batched LAPACK calls out of compiled programs, where they can deadlock a CPU.

`each_matrix` gives the reason. A user's function may make such calls itself, and `vmap` and
derivatives make more, also from outside a finished program. So each LAPACK operation is wrapped in
one of our own. That behaves like the original under every transformation, and becomes a loop only
when it is compiled. The wrapper also keeps NaN out of the routines that iterate.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxpanel.runtime import jaxprs
from jaxpanel.runtime.trees import PyTree

# The operations that call LAPACK, and the axes that their first input has without a batch.
AXES = {"tridiagonal_solve": 1} | dict.fromkeys(
    (
        *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product"),
        *("lu", "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal"),
    ),
    2,
)
ITERATIVE = ("eigh", "svd")


def each_matrix(function: Callable[[PyTree], PyTree], members: PyTree) -> PyTree:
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


@dataclass(frozen=True)
class _Operation:
    primitive: Primitive
    options: tuple[tuple[str, object], ...]

    def __call__(self, *inputs: Array) -> list[Array]:
        outputs = self.primitive.bind(*inputs, **dict(self.options))
        return list(outputs) if self.primitive.multiple_results else [outputs]


def _on_one(operation: _Operation, inputs: Sequence[Array]) -> list[Array]:
    """A matrix that is not finite gives NaN, and never reaches an iterative routine.

    cuSOLVER may answer it with finite numbers, or with an error that ends a whole batch of draws.
    """
    if operation.primitive.name not in ITERATIVE:
        return operation(*inputs)
    (matrix,) = inputs
    finite = jnp.isfinite(matrix).all()
    outputs = operation(jnp.where(finite, matrix, 0))
    return [jnp.where(finite, each, jnp.nan) for each in outputs]


def _looped(*inputs: Array, operation: _Operation) -> list[Array]:
    if not (batch := inputs[0].shape[: -AXES[operation.primitive.name]]):
        return _on_one(operation, inputs)
    members = [each.reshape(prod(batch), *each.shape[len(batch) :]) for each in inputs]
    outputs = each_matrix(partial(_on_one, operation), members)
    return [each.reshape(*batch, *each.shape[1:]) for each in outputs]


def _types(*inputs: ShapedArray, operation: _Operation) -> list[ShapedArray]:
    types = operation.primitive.abstract_eval(*inputs, **dict(operation.options))[0]
    return list(types) if operation.primitive.multiple_results else [types]


def _in_some(operation: _Operation, inputs: Sequence[Array]) -> Callable[..., list[Array]]:
    """The operation as a function of a dict that replaces some inputs, by position."""
    return lambda some: operation(*(dict(enumerate(inputs)) | some).values())


def _batch(
    inputs: Sequence[Array], axes: Sequence[int | None], *, operation: _Operation
) -> tuple[list[Array], list[int]]:
    outputs = guarded(jax.vmap(operation, tuple(axes)))(*inputs)
    return outputs, [0] * len(outputs)


def _push(
    inputs: Sequence[Array], changes: Sequence[Array], *, operation: _Operation
) -> tuple[list[Array], list[Array | ad.Zero]]:
    def push(inputs: Sequence[Array], moving: dict[int, Array]) -> PyTree:
        return jax.jvp(_in_some(operation, inputs), ({at: inputs[at] for at in moving},), (moving,))

    moving = {at: each for at, each in enumerate(changes) if not isinstance(each, ad.Zero)}
    outputs, moves = guarded(push)(inputs, moving)
    return outputs, [
        move
        if jnp.issubdtype(output.dtype, jnp.inexact)
        else ad.Zero(jax.typeof(output).to_tangent_aval())
        for output, move in zip(outputs, moves, strict=True)
    ]


def _pull(weights: Sequence[Array], *inputs: Any, operation: _Operation) -> list[Array | None]:
    linear = {at: each.aval for at, each in enumerate(inputs) if ad.is_undefined_primal(each)}

    def pull(known: Sequence[Array], weights: list[Array]) -> dict[int, Array]:
        return jax.linear_transpose(_in_some(operation, known), linear)(weights)[0]

    known = [None if at in linear else each for at, each in enumerate(inputs)]
    slopes = guarded(pull)(known, list(map(ad.instantiate_zeros, weights)))
    return list(map(slopes.get, range(len(inputs))))


_wrapper = Primitive("one_matrix_at_a_time")
_wrapper.multiple_results = True
_wrapper.def_impl(_looped)
_wrapper.def_abstract_eval(_types)
mlir.register_lowering(_wrapper, mlir.lower_fun(_looped, multiple_results=True))
batching.primitive_batchers[_wrapper] = _batch
ad.primitive_jvps[_wrapper] = _push
ad.primitive_transposes[_wrapper] = _pull


def _with_guarded_rule(equation: JaxprEqn) -> JaxprEqn:
    """A function such as `slogdet` makes further calls in the rule for its derivative."""
    moving, given = jaxprs.in_moving_inputs(equation)

    def push(inputs: Sequence[Array], changes: Sequence[Array]) -> PyTree:
        point, direction = ([each[at] for at in moving] for each in (inputs, changes))
        return jax.jvp(given(inputs), point, direction)

    function = jax.custom_jvp(lambda *inputs: jaxpr_as_fun(equation.params["call_jaxpr"])(*inputs))
    function.defjvp(guarded(push))
    return jaxprs.replaced(equation, function)


def _wrapped(equation: JaxprEqn) -> JaxprEqn:
    special = jaxprs.is_special_function(equation)
    if special and jaxprs.contains(equation.params["call_jaxpr"], _wrapper.name):
        return _with_guarded_rule(equation)
    if equation.primitive.name not in AXES:
        return equation
    operation = _Operation(equation.primitive, tuple(equation.params.items()))
    return equation.replace(primitive=_wrapper, params={"operation": operation})


def guarded(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function of arrays, with its LAPACK operations wrapped. Call it inside `jit`."""

    def call(*arguments: PyTree) -> PyTree:
        # As a single call, the traced function costs nothing to evaluate again.
        single = jax.jit(lambda *arrays: function(*arrays))
        jaxpr, shapes = jax.make_jaxpr(single, return_shape=True)(*arguments)
        outputs = jaxpr_as_fun(jaxprs.rewritten(jaxpr, _wrapped))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call
