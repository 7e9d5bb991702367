"""Write a function once, and run it in NumPy or in JAX.

Such a function is *portable*. It takes its operations from the `namespace` of its arguments, and
its loops from here. On NumPy's arrays it needs no compiler, and on JAX's it can be transformed.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.runtime.trees import PyTree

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


def chosen_if(condition: Any, first: State, otherwise: State) -> State:
    """`where`, for two pytrees and one condition."""
    xp = namespace(condition, first, otherwise)
    return jax.tree.map(lambda one, other: xp.where(condition, one, other), first, otherwise)
