"""Give a user's function derivatives in both of JAX's modes, to any order.

The engine needs both. But a `custom_vjp` function has no forward mode, and a `while_loop` has no
reverse mode. Each gets the missing mode from the one that it has.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from jaxpanel.runtime import jaxprs
from jaxpanel.runtime.trees import PyTree

Flat = Callable[..., list[Array]]


def _is_real(value: Array) -> bool:
    return bool(jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact))


def _call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Apply a part of a derivative, with both modes. A trial here would recur without end."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs = jaxpr_as_fun(in_both_modes(jaxpr, _has_bare_loop))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _with_forward_mode(equation: JaxprEqn) -> JaxprEqn:
    """The backward pass is linear in its weights, so its own backward pass runs forward."""
    if equation.primitive.name != "custom_vjp_call":
        return equation
    moving, given = jaxprs.in_moving_inputs(equation)

    def pull(inputs: Sequence[Array], weights: list[Array]) -> tuple[Array, ...]:
        def real_outputs(*values: Array) -> list[Array]:
            return list(filter(_is_real, given(inputs)(*values)))

        return jax.vjp(real_outputs, *(inputs[at] for at in moving))[1](weights)

    def push(inputs: Sequence[Array], changes: Sequence[Array]) -> PyTree:
        outputs = both(*inputs)
        zeros = [jnp.zeros_like(output) for output in outputs if _is_real(output)]
        forward = jax.vjp(lambda weights: _call(pull, inputs, weights), zeros)[1]
        moves = iter(forward(tuple(changes[at] for at in moving))[0])
        return outputs, [
            next(moves) if _is_real(output) else jax.custom_derivatives.zero_from_primal(output)
            for output in outputs
        ]

    both: jax.custom_jvp[list[Array]] = jax.custom_jvp(
        lambda *inputs: jaxpr_as_fun(equation.params["call_jaxpr"])(*inputs)
    )
    both.defjvp(push)
    return jaxprs.replaced(equation, both)


def _with_reverse_mode(forward_only: Flat) -> Flat:
    """A product with the whole Jacobian runs in either direction."""

    def push(inputs: Sequence[Array], changes: Sequence[Array]) -> PyTree:
        moving = [at for at, each in enumerate(changes) if not isinstance(each, SymbolicZero)]
        jacobians = _call(jax.jacfwd(forward_only, moving), *inputs)
        return both(*inputs), [
            sum(
                jnp.tensordot(slopes, changes[at], changes[at].ndim)
                for slopes, at in zip(own, moving, strict=True)
            )
            for own in jacobians
        ]

    both: jax.custom_jvp[list[Array]] = jax.custom_jvp(lambda *inputs: forward_only(*inputs))
    both.defjvp(push, symbolic_zeros=True)
    return both


def _has_bare_loop(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Whether a `while_loop` lies outside all functions that bring their own derivative."""
    return any(
        equation.primitive.name == "while"
        or any(map(_has_bare_loop, jaxprs.inner_jaxprs(equation)))
        for equation in jaxprs.opened(jaxpr).eqns
        if not jaxprs.has_own_derivative(equation)
    )


def _fails_in_reverse(jaxpr: ClosedJaxpr) -> bool:
    """By trial, to second order. A loop that no parameter reaches does no harm."""

    def backward(function: Flat) -> Flat:
        def pull(*inputs: Array) -> list[Array]:
            outputs, back = jax.vjp(function, *inputs)
            slopes = zip(inputs, back(outputs), strict=True)
            return [slope for value, slope in slopes if _is_real(value)]

        return pull

    if not jaxprs.contains(jaxpr, "while"):
        return False
    try:
        jax.make_jaxpr(backward(backward(jaxpr_as_fun(jaxpr))))(*jaxpr.in_avals)
    except Exception as error:
        # Any other failure shows again when the fit needs that derivative.
        return isinstance(error, ValueError)
    return False


def in_both_modes(
    jaxpr: ClosedJaxpr, lacks_reverse: Callable[[ClosedJaxpr], bool] = _fails_in_reverse
) -> ClosedJaxpr:
    """The same computation, whose outputs must be real. Most functions need no change."""
    jaxpr = jaxprs.rewritten(jaxpr, _with_forward_mode)
    if not lacks_reverse(jaxpr):
        return jaxpr
    return jax.make_jaxpr(_with_reverse_mode(jaxpr_as_fun(jaxpr)))(*jaxpr.in_avals)
