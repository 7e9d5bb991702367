"""Walk and rewrite jaxprs: the lists of operations that JAX records when it traces a function.

An operation such as a `jit`, a loop or a branch holds further jaxprs among its parameters.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

# JAX's special functions, and our summaries, have rules for their derivatives that read nothing of
# the user's. JAX has no public mark for them. One that moves elsewhere is frozen like a user's.
_JAX = Path(str(jax.__file__)).parent / "_src"
_SPECIAL_FUNCTIONS = [
    *(_JAX / part for part in ("numpy", "scipy", "nn", "lax/other.py")),
    Path(__file__).parents[1] / "core" / "summaries",
]


def opened(jaxpr: Jaxpr | ClosedJaxpr) -> Jaxpr:
    """The operations of a jaxpr without its constants. JAX 0.12 no longer tells the two apart."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr | ClosedJaxpr]:
    """The jaxprs that an operation holds."""
    for value in equation.params.values():
        for each in value if isinstance(value, tuple) else [value]:
            if isinstance(each, Jaxpr | ClosedJaxpr):
                yield each


def contains(jaxpr: Jaxpr | ClosedJaxpr, name: str) -> bool:
    """Whether an operation of this name occurs at any depth."""
    return any(
        equation.primitive.name == name
        or any(contains(inner, name) for inner in inner_jaxprs(equation))
        for equation in opened(jaxpr).eqns
    )


def has_own_derivative(equation: JaxprEqn) -> bool:
    """Whether an operation calls a `custom_jvp` or a `custom_vjp` function."""
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def is_special_function(equation: JaxprEqn) -> bool:
    """Whether such a function is JAX's or ours, like `logaddexp`."""
    if not has_own_derivative(equation):
        return False
    file = opened(equation.params["call_jaxpr"]).debug_info.func_filename
    return any(Path(file or "").is_relative_to(path) for path in _SPECIAL_FUNCTIONS)


def rewritten(
    jaxpr: ClosedJaxpr,
    operation: Callable[[JaxprEqn], JaxprEqn],
    constant: Callable[[ArrayLike], ArrayLike] = lambda value: value,
    enters: Callable[[JaxprEqn], bool] = lambda _: True,
) -> ClosedJaxpr:
    """Pass every operation and every constant, at any depth, through the two functions.

    `enters` says whether that includes the jaxprs that an operation holds.
    Parts that do not change stay the same objects, so that JAX still finds them in its caches.
    """
    done: dict[int, Jaxpr | ClosedJaxpr] = {}

    def same(new: Iterable[object], old: Iterable[object]) -> bool:
        return all(one is other for one, other in zip(new, old, strict=True))

    def atom(old: Var | Literal) -> Var | Literal:
        if not isinstance(old, Literal) or (value := constant(old.val)) is old.val:
            return old
        return Literal(value, old.aval)

    def parameter(old: Any) -> Any:
        if isinstance(old, Jaxpr | ClosedJaxpr):
            if id(old) not in done:
                done[id(old)] = whole(old)
            return done[id(old)]
        if not isinstance(old, tuple) or same(items := list(map(parameter, old)), old):
            return old
        return type(old)(*items) if hasattr(old, "_fields") else tuple(items)

    def equation(old: JaxprEqn) -> JaxprEqn:
        inputs = list(map(atom, old.invars))
        params = old.params
        if enters(old):
            params = {name: parameter(value) for name, value in params.items()}
        if same(inputs, old.invars) and same(params.values(), old.params.values()):
            return operation(old)
        return operation(old.replace(invars=inputs, params=params))

    def whole(old: Any) -> Any:
        body, held = opened(old), getattr(old, "consts", [])
        equations, outputs = list(map(equation, body.eqns)), list(map(atom, body.outvars))
        constants = list(map(constant, held))
        if same(equations, body.eqns) and same(outputs, body.outvars) and same(constants, held):
            return old
        body = body.replace(eqns=equations, outvars=outputs)
        return ClosedJaxpr(body, constants) if isinstance(old, ClosedJaxpr) else body

    return whole(jaxpr)


def as_function(equation: JaxprEqn) -> Callable[..., list[Array]]:
    """One operation, as a function from its inputs to the list of its outputs."""

    def apply(*inputs: Array) -> list[Array]:
        primitive = equation.primitive
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        return list(outputs) if primitive.multiple_results else [outputs]

    return apply


def replaced(equation: JaxprEqn, function: Callable[..., list[Array]]) -> JaxprEqn:
    """An operation that calls `function` on the inputs of `equation`, and stands in its place."""
    with equation.ctx.manager:
        (call,) = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _is_real(atom: Any) -> bool:
    return bool(jnp.issubdtype(atom.aval.dtype, jnp.inexact))


def in_moving_inputs(
    equation: JaxprEqn,
) -> tuple[list[int], Callable[[Sequence[Array]], Callable[..., list[Array]]]]:
    """The inputs that have derivatives, and the map from all inputs to a function of those."""
    first = equation.params["num_consts"]
    moving = [at for at, atom in enumerate(equation.invars) if at >= first and _is_real(atom)]

    def function(inputs: Sequence[Array], *values: Array) -> list[Array]:
        moved = dict(enumerate(inputs)) | dict(zip(moving, values, strict=True))
        return as_function(equation)(*moved.values())

    return moving, lambda inputs: partial(function, inputs)
