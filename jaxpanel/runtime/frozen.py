"""A user's function, frozen as it is now.

A traced function still points at the arrays that it closes over, and traces the rules of its
custom derivatives only when they are needed. A fit compiles its tests and its bootstrap later, when
the user may have changed both. So the arrays are copied and the rules are traced at once. The
arrays become arguments, and all else goes into the hash by which programs are found again.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from jaxpanel.runtime import jaxprs
from jaxpanel.runtime.modes import Flat, in_both_modes
from jaxpanel.runtime.trees import PyTree, is_traced

# Standard errors take derivatives of a user's function up to this order.
ORDER = 2
# An array with more numbers than this is taken for data, and not for a table of coefficients.
MOST_EMBEDDED = 256
# JAX remembers the trace of a `jit` or of a loop's body, with the globals as they then were. Under
# a new value of this context, it traces them again.
_occasion = jax.make_user_context()


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Traced:
    """A function of the flat parameters, and perhaps of further arrays, with one output.

    Equality goes by the computation and not by the Python object. So a lambda written again does
    not compile again, and a function whose global variables have changed is never served stale.

    The arrays that it closes over, traced ones included, are its `values`: its leaves as a pytree,
    and the last inputs of its jaxpr. A program takes them as arguments, and so holds none of them.
    Those that only an inner `jit` or a derivative's rule reads cannot be taken out. It `embeds`
    data if one of these is large.
    """

    digest: str
    shape: tuple[int, ...]
    jaxpr: ClosedJaxpr = field(compare=False, repr=False)
    embeds: bool
    values: tuple[Any, ...] = field(default=(), compare=False, repr=False)

    def __call__(self, *arguments: PyTree) -> Array:
        """Evaluate it at `theta`, and at a unit if it takes one."""
        return jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments), *self.values)[0]

    @property
    def private(self) -> bool:
        """Whether a program with this static argument would hold the user's arrays."""
        return self.embeds or any(value is not None for value in self.values)

    @cached_property
    def _identity(self) -> tuple[Hashable, ...]:
        def contents(value: Any) -> Hashable:
            if isinstance(value, np.ndarray):
                return hashlib.sha256(value.tobytes()).digest()
            return id(value)

        return self.digest, *map(contents, self.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def tree_flatten(self) -> tuple[tuple[Array, ...], "Traced"]:
        """The leaves, and the rest."""
        return self.values, replace(self, values=()) if self.values else self

    @classmethod
    def tree_unflatten(cls, rest: "Traced", values: Sequence[Array]) -> "Traced":
        """The inverse."""
        return replace(rest, values=tuple(values)) if values else rest


def is_key(values: object) -> bool:
    """Whether an array holds JAX's typed random keys, which NumPy cannot read."""
    return isinstance(values, Array) and jnp.issubdtype(values.dtype, jax.dtypes.prng_key)


class _Freezer:
    """Copies jaxprs, and hashes all that it has copied."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.embeds = False

    def copy(self, jaxpr: ClosedJaxpr, order: int) -> ClosedJaxpr:
        """The jaxpr with its own constants, and with derivatives up to `order` that have theirs."""
        text = str(jaxpr)
        self.hash.update(re.sub(r"0x\w+", "", text).encode())
        if "callback" in text:
            self._never_equal()
        return jaxprs.rewritten(jaxpr, partial(self._operation, order), self._constant)

    def _never_equal(self) -> None:
        """For a function that runs Python code, whose results no hash can foresee."""
        self.hash.update(uuid.uuid4().bytes)

    def _constant(self, value: Any) -> Any:
        if is_key(value):
            with jax.ensure_compile_time_eval():
                data = self._constant(np.asarray(jax.random.key_data(value)))
                return jax.random.wrap_key_data(data, impl=jax.random.key_impl(value))
        # On a CPU, even a JAX array may share its memory with the user's NumPy array.
        if isinstance(value, Array):
            value = np.asarray(value)
        if isinstance(value, np.ndarray):
            value = value.copy()
        array = np.asarray(value)
        self.embeds |= array.size > MOST_EMBEDDED
        self.hash.update(repr((array.dtype, array.shape)).encode() + array.tobytes())
        return value

    def _operation(self, order: int, equation: JaxprEqn) -> JaxprEqn:
        if not order or not jaxprs.has_own_derivative(equation):
            return equation
        if jaxprs.is_special_function(equation):
            return equation
        rebuild = _with_jvp if equation.primitive.name == "custom_jvp_call" else _with_vjp
        try:
            return jaxprs.replaced(equation, rebuild(equation, partial(self._rule, order - 1)))
        except Exception:
            # A rule that cannot be traced does no harm unless the fit needs it, and fails then.
            self._never_equal()
            return equation

    def _rule(self, order: int, function: Callable[..., PyTree], *types: PyTree) -> Flat:
        return jaxpr_as_fun(self.copy(jax.make_jaxpr(function)(*types), order))


def _with_jvp(equation: JaxprEqn, freeze: Callable[..., Flat]) -> Flat:
    """A `custom_jvp` function like the operation's, whose rule is frozen."""
    (moving, given), types = (
        jaxprs.in_moving_inputs(equation),
        [atom.aval for atom in equation.invars],
    )

    def push(inputs: Sequence[Array], changes: Sequence[Array]) -> PyTree:
        return jax.jvp(given(inputs), [inputs[at] for at in moving], changes)

    rule, count = freeze(push, types, [types[at] for at in moving]), len(equation.outvars)

    def jvp(inputs: Sequence[Array], changes: Sequence[Array]) -> PyTree:
        both = rule(*inputs, *(changes[at] for at in moving))
        return both[:count], both[count:]

    function = jax.custom_jvp(lambda *inputs: jaxpr_as_fun(equation.params["call_jaxpr"])(*inputs))
    function.defjvp(jvp)
    return function


def _with_vjp(equation: JaxprEqn, freeze: Callable[..., Flat]) -> Flat:
    """A `custom_vjp` function like the operation's, whose two passes are frozen."""
    (moving, given), types = (
        jaxprs.in_moving_inputs(equation),
        [atom.aval for atom in equation.invars],
    )

    def linearised(inputs: Sequence[Array]) -> PyTree:
        return jax.vjp(given(inputs), *(inputs[at] for at in moving))

    forward = freeze(lambda inputs: linearised(inputs)[0], types)
    backward = freeze(
        lambda inputs, weights: linearised(inputs)[1](weights),
        types,
        [output.aval.to_tangent_aval() for output in equation.outvars],
    )

    def pull(inputs: Sequence[Array], weights: Sequence[Array]) -> PyTree:
        slopes = dict(zip(moving, backward(*inputs, *weights), strict=True))
        return tuple(map(slopes.get, range(len(inputs))))

    function = jax.custom_vjp(lambda *inputs: jaxpr_as_fun(equation.params["call_jaxpr"])(*inputs))
    function.defvjp(lambda *inputs: (forward(*inputs), inputs), pull)
    return function


def _reading_from_inputs(jaxpr: ClosedJaxpr, values: tuple[Array, ...]) -> ClosedJaxpr:
    """The jaxpr, with these constants turned into its last inputs."""

    def function(inputs: list[Array], new: tuple[Array, ...]) -> list[Array]:
        by_id = dict(zip(map(id, values), new, strict=True))
        constants = [by_id.get(id(each), each) for each in jaxpr.consts]
        return jax.core.eval_jaxpr(jaxprs.opened(jaxpr), constants, *inputs)

    return jax.make_jaxpr(function)(list(jaxpr.in_avals), values)


def freeze(function: Callable[..., Array], *arguments: PyTree) -> Traced:
    """Trace `function` on arrays like `arguments`."""
    freezer = _Freezer()
    with _occasion(uuid.uuid4()):
        jaxpr = jax.make_jaxpr(function)(*arguments)
        values = tuple(each for each in jaxpr.consts if is_traced(each) or not is_key(each))
        if values:
            jaxpr = _reading_from_inputs(jaxpr, values)
        jaxpr = in_both_modes(freezer.copy(jaxpr, ORDER))
    values = tuple(each if is_traced(each) else np.array(each) for each in values)
    digest, shape = freezer.hash.hexdigest(), jaxpr.out_avals[0].shape
    return Traced(digest, shape, jaxpr, freezer.embeds, values)
