"""Pytrees: nested dicts, tuples and records of arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

PyTree = Any


def take(members: PyTree, index: Any) -> PyTree:
    """Select along the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], members)


def stack(members: list[PyTree]) -> PyTree:
    """Join pytrees along a new leading axis."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *members)


def join(batches: list[PyTree]) -> PyTree:
    """Join pytrees along their leading axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


def is_traced(leaf: object) -> bool:
    """Whether a value is known only to a transformation such as `jit`, `vmap` or `grad`."""
    return isinstance(leaf, jax.core.Tracer)


def any_traced(tree: PyTree) -> bool:
    """Whether any leaf is."""
    return any(map(is_traced, jax.tree.leaves(tree)))


def held(tree: PyTree) -> PyTree:
    """`stop_gradient`, for a pytree whose leaves need not all be arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


class Skeleton(NamedTuple):
    """A pytree with None in place of some leaves."""

    tree: PyTreeDef
    leaves: tuple[object, ...]

    @property
    def blank(self) -> PyTree:
        """The pytree, with None in those places."""
        return self.tree.unflatten(self.leaves)

    def filled(self, values: Sequence[Array]) -> PyTree:
        """The pytree, with `values` in those places."""
        rest = iter(values)
        return self.tree.unflatten([next(rest) if leaf is None else leaf for leaf in self.leaves])


def _split(tree: PyTree, taken: Callable[[object], bool]) -> tuple[Skeleton, list[Array]]:
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if taken(leaf) else leaf for leaf in leaves)
    return Skeleton(structure, rest), list(filter(taken, leaves))


def split_traced(tree: PyTree) -> tuple[Skeleton, list[Array]]:
    """Take the traced leaves out, so that they can be passed as arguments."""
    return _split(tree, is_traced)


def split_arrays(tree: PyTree) -> tuple[Skeleton, list[Array]]:
    """The same for all arrays."""
    return _split(tree, lambda leaf: isinstance(leaf, np.ndarray | Array))


class OnDisk:
    """The base of a pytree whose arrays lie in files, and take no memory."""


def any_on_disk(arguments: PyTree) -> bool:
    """Whether any part of a pytree is."""
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, OnDisk))
    return any(isinstance(node, OnDisk) for node in nodes)


def resident_bytes(arguments: PyTree) -> int:
    """The memory that the distinct arrays of a pytree take, without those that are on disk."""
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, OnDisk))
    return sum({id(node): getattr(node, "nbytes", 0) for node in nodes}.values())
