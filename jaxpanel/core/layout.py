"""The map between a pytree of parameters and the flat vector that solvers work on."""

from dataclasses import dataclass, field, replace
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import Shaped

from jaxpanel.core.charts import Charts, packed
from jaxpanel.core.shapes import AnyArray
from jaxpanel.runtime.trees import PyTree


@dataclass(frozen=True)
class Layout:
    """A pytree's structure, and the shape and place in the vector of each of its leaves.

    Attributes
    ----------
    symmetric
        The offsets of the matrices of which the vector holds only the lower triangle.
    charts
        Turns the solver's vector into one of natural values.
    """

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    offsets: tuple[int, ...]
    symmetric: tuple[int, ...] = ()
    charts: Charts = field(default_factory=Charts)

    @property
    def natural(self) -> "Layout":
        """The layout of the reported values."""
        return replace(self, charts=Charts())

    def unflatten(self, theta: Shaped[AnyArray, " params"]) -> PyTree:
        """Cut `theta` into the pytree."""
        values = self.charts(theta)
        leaves = [
            values[offset + packed(shape[0])]
            if offset in self.symmetric and 0 not in shape
            else values[offset : offset + prod(shape)].reshape(shape)
            for offset, shape in zip(self.offsets, self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.tree, leaves)

    def flatten(self, params: PyTree) -> Shaped[Array, " params"]:
        """The natural values of a pytree, as a vector."""
        parts = sorted(zip(self.offsets, jax.tree.leaves(params), strict=True), key=lambda p: p[0])
        return jnp.concatenate(
            [
                leaf[np.tril_indices(len(leaf))]
                if offset in self.symmetric and np.size(leaf)
                else jnp.ravel(leaf)
                for offset, leaf in parts
            ]
        )
