"""The map between a pytree of parameters and the flat vector that solvers work on."""

from dataclasses import dataclass
from math import prod

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import Shaped

from jaxpanel.core.shapes import AnyArray
from jaxpanel.runtime.trees import PyTree


@dataclass(frozen=True)
class Layout:
    """A pytree's structure, and the shape and place in the vector of each of its leaves."""

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    offsets: tuple[int, ...]

    def unflatten(self, theta: Shaped[AnyArray, " params"]) -> PyTree:
        """Cut `theta` into the pytree."""
        leaves = [
            theta[offset : offset + prod(shape)].reshape(shape)
            for offset, shape in zip(self.offsets, self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.tree, leaves)
