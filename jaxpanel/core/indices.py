"""Refuse a user's function that indexes an array out of range, which JAX does in silence.

JAX reads the nearest entry in its place, and drops such a write. So a copy of the function gets a
check before each operation that indexes. Only the checks' outcome is asked for, so the compiler
drops all that no index depends on. A function without such an operation costs nothing.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Bool, Float, Int

from jaxpanel.core.shapes import Flag, Theta
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.errors import ModelError
from jaxpanel.runtime import jaxprs
from jaxpanel.runtime.devices import to_host
from jaxpanel.runtime.frozen import Traced
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree, any_traced, is_traced

Mode = jax.lax.GatherScatterMode
# Checks can stand inside these operations. They cannot in others, such as a linear solve.
CALLS = ("jit", "scan", "cond", "while", "remat2", "custom_jvp_call", "custom_vjp_call")


def _can_hold_checks(equation: JaxprEqn) -> bool:
    return equation.primitive.name in CALLS and not jaxprs.is_special_function(equation)


def _widths(equation: JaxprEqn) -> dict[int, int]:
    """The axes whose indices are to be checked, each with the entries that one index takes."""
    name, params = equation.primitive.name, equation.params
    inputs: Any = equation.invars
    if name == "dynamic_slice":
        return dict(enumerate(params["slice_sizes"]))
    if name == "dynamic_update_slice":
        return dict(enumerate(inputs[1].aval.shape))
    if name == "gather":
        numbers = params["dimension_numbers"]
        # `vmap` turns a dynamic slice into a gather that clips and keeps all axes. Other modes were
        # chosen, as in `x.at[i].get(mode="clip")`, or give NaN.
        sliced = params["mode"] == Mode.CLIP and not numbers.collapsed_slice_dims
        if sliced or params["mode"] == Mode.PROMISE_IN_BOUNDS:
            return {axis: params["slice_sizes"][axis] for axis in numbers.start_index_map}
    if name.startswith("scatter") and params["mode"] != Mode.CLIP:
        # JAX's own `nonzero`, `tril_indices` and `repeat` drop writes of integers on purpose.
        real = jnp.issubdtype(inputs[0].aval.dtype, jnp.inexact)
        if real:
            return dict.fromkeys(params["dimension_numbers"].scatter_dims_to_operand_dims, 1)
    return {}


def _starts(equation: JaxprEqn, inputs: tuple[Array, ...]) -> Int[Array, "... axes"]:
    """The operation's indices, with a column for each of its `_widths`."""
    if equation.primitive.name.startswith("dynamic"):
        return jnp.stack(inputs[-inputs[0].ndim :]).astype(int)
    return inputs[1].astype(int)


def _with_check(equation: JaxprEqn) -> JaxprEqn:
    widths = _widths(equation)
    if not widths:
        return equation

    def checked(*inputs: Array) -> list[Array]:
        shape = inputs[0].shape
        sizes = np.array([shape[axis] for axis in widths])
        first = _starts(equation, inputs)
        if first.size:
            last = first + np.array(list(widths.values())) - 1
            outside = (first < 0) | (last >= sizes)
            # JAX has already added the size to a negative index.
            index = jnp.where(first < 0, first - sizes, last).ravel()[outside.argmax()]
            text = f"index {{}} is out of range for an array of shape {shape}"
            checkify.check(~outside.any(), text, index)
        return jaxprs.as_function(equation)(*inputs)

    return jaxprs.replaced(equation, checked)


def _error(function: Traced, *arguments: PyTree) -> checkify.Error:
    checked = jaxpr_as_fun(jaxprs.rewritten(function.jaxpr, _with_check, enters=_can_hold_checks))
    return checkify.checkify(checked)(*jax.tree.leaves(arguments), *function.values)[0]


@program()
def _fails(function: Traced, *arguments: PyTree) -> Flag:
    flags = [leaf for leaf in jax.tree.leaves(_error(function, *arguments)) if leaf.dtype == bool]
    return jnp.array(flags, bool).any()


@program()
def _failing_units(
    function: Traced, theta: Theta, sample: Sample
) -> tuple[Bool[Array, " chunks"], PyTree]:
    """Whether each chunk has a unit that fails, and the first such unit."""

    def in_chunk(index: Int[Array, ""]) -> tuple[Flag, PyTree]:
        units = sample.chunk(index)
        fails = jax.vmap(partial(_fails, function, theta))(units)
        return fails.any(), jax.tree.map(lambda column: column[fails.argmax()], units)

    return jax.lax.map(in_chunk, jnp.arange(len(sample.present)))


def _reached(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    """The operations that a check can stand before, at any depth."""
    for equation in jaxprs.opened(jaxpr).eqns:
        yield equation
        if _can_hold_checks(equation):
            for inner in jaxprs.inner_jaxprs(equation):
                yield from _reached(inner)


def _is_batched_loop(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "while":
        return False
    return bool(equation.params["cond_jaxpr"].out_avals[0].shape)


def _indexes(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Whether there is anything to check. checkify cannot run a `while_loop` under a `vmap`."""
    equations = list(_reached(jaxpr))
    return any(map(_widths, equations)) and not any(map(_is_batched_loop, equations))


def check_indices(role: str, function: Traced, *arguments: PyTree) -> None:
    """Refuse a function that indexes out of range at these arguments, unless they are traced."""
    if any_traced(function) or not _indexes(function.jaxpr):
        return
    fails = _fails(function, *arguments)
    if is_traced(fails) or not fails:
        return
    found = str(jax.jit(partial(_error, function))(*arguments).get())
    raise ModelError(
        f"In your {role}, {found.partition(' (`check`')[0]}. JAX would use the nearest entry, or "
        "drop a write, without a word. Indices count from 0: check them against the sizes of the "
        "start and of the data. If you mask that entry later, jnp.clip its index first."
    )


def check_unit_indices(
    role: str, function: Traced, theta: Float[np.ndarray, " params"], sample: Sample
) -> None:
    """The same for a function of one unit, at every unit."""
    if not _indexes(function.jaxpr):
        return
    fails, units = jax.tree.map(to_host, _failing_units(function, theta, sample))
    if fails.any():
        unit = jax.tree.map(lambda column: column[fails.argmax()], units)
        check_indices(role, function, theta, unit)
