"""Large arguments that a function returns unchanged. Compiled code would copy them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax

from jaxpanel.runtime.trees import PyTree

LARGE = 1 << 16


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Argument:
    position: int


class _Incomplete(NamedTuple):
    result: PyTree


def forwarding(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function, with marks in its result in place of such arguments."""

    def call(*arguments: PyTree) -> PyTree:
        leaves = enumerate(jax.tree.leaves(arguments))
        large = {id(leaf): _Argument(at) for at, leaf in leaves if leaf.size >= LARGE}
        result = function(*arguments)
        if not large.keys() & set(map(id, jax.tree.leaves(result))):
            return result
        return _Incomplete(jax.tree.map(lambda leaf: large.get(id(leaf), leaf), result))

    return call


def completed(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call such a function, and put the arguments back in their places."""
    result = function(*arguments)
    if not isinstance(result, _Incomplete):
        return result
    leaves = jax.tree.leaves(arguments)
    return jax.tree.map(
        lambda node: leaves[node.position] if isinstance(node, _Argument) else node,
        result.result,
        is_leaf=lambda node: isinstance(node, _Argument),
    )
