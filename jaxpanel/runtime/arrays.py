"""Write a function once, and run it in NumPy or in JAX.

Such a function is *portable*. It takes its operations from the `namespace` of its arguments, and
its loops from here. On NumPy's arrays it needs no compiler, and on JAX's it can be transformed.
"""

import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce, update_wrapper
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.runtime.trees import PyTree, stack, take

State = TypeVar("State")


def namespace(*arrays: PyTree) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays)):
        return jnp
    return np


def while_loop(
    going_on: Callable[[State], Any], advance: Callable[[State], State], state: State
) -> State:
    """`jax.lax.while_loop`, or Python's loop for a state of NumPy's arrays."""
    if namespace(state) is jnp:
        return jax.lax.while_loop(going_on, advance, state)
    while going_on(state):
        state = advance(state)
    return state


def _entries(arrays: PyTree) -> Iterator[PyTree]:
    return (take(arrays, at) for at in range(len(jax.tree.leaves(arrays)[0])))


def map_over(function: Callable[[PyTree], PyTree], arrays: PyTree) -> PyTree:
    """`jax.lax.map`: a loop over the leading axis of the arrays, whose results are stacked."""
    if namespace(arrays) is jnp:
        return jax.lax.map(function, arrays)
    return stack([function(entry) for entry in _entries(arrays)])


def fold_over(advance: Callable[[State, PyTree], State], state: State, arrays: PyTree) -> State:
    """The last state of such a loop. Derivatives recompute each round, to save memory."""
    if namespace(state, arrays) is np:
        return reduce(advance, _entries(arrays), state)
    again = jax.checkpoint(advance, prevent_cse=False)
    return jax.lax.scan(lambda state, entry: (again(state, entry), None), state, arrays)[0]


def sum_over(function: Callable[[PyTree], PyTree], arrays: PyTree) -> PyTree:
    """The total of `function` over the leading axis. Derivatives recompute each term."""
    add = partial(jax.tree.map, operator.add)
    if namespace(arrays) is np:
        return reduce(add, map(function, _entries(arrays)))
    again = jax.checkpoint(function, prevent_cse=False)
    entry = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), arrays)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(again, entry))
    return jax.lax.scan(lambda total, entry: (add(total, again(entry)), None), zero, arrays)[0]


def shape_of(function: Callable[..., Any], *arguments: PyTree) -> tuple[int, ...]:
    """The shape of a function's result. NumPy has to call it."""
    if namespace(arguments) is jnp:
        return jax.eval_shape(function, *arguments).shape
    return function(*arguments).shape


def added_at(array: Any, index: Any, values: Any) -> Any:
    """`array.at[index].add(values)`."""
    if namespace(array, index, values) is jnp:
        return jnp.asarray(array).at[index].add(values)
    total = np.array(array)
    np.add.at(total, index, values)
    return total


def barrier(array: Any) -> Any:
    """The same array, which XLA must then really store. NumPy always does."""
    if namespace(array) is jnp:
        return jax.lax.optimization_barrier(array)
    return array


def row_products(vectors: Any, matrices: Any) -> Any:
    """Each row's vector times its matrix, in the form that is fast in the namespace."""
    if namespace(vectors, matrices) is jnp:
        return (vectors[:, :, None] * matrices).sum(axis=1)
    return (vectors[:, None] @ matrices)[:, 0]


class with_derivative:
    """`jax.custom_jvp` for a portable function. NumPy calls the function alone."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        update_wrapper(self, function)
        self._plain = function
        self._differentiable = jax.custom_jvp(function)
        self.defjvp = self._differentiable.defjvp

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Run it."""
        if namespace(arguments) is jnp:
            return self._differentiable(*arguments)
        return self._plain(*arguments)


def chosen_if(condition: Any, first: State, otherwise: State) -> State:
    """`where`, for two pytrees and one condition."""
    xp = namespace(condition, first, otherwise)
    return jax.tree.map(lambda one, other: xp.where(condition, one, other), first, otherwise)
