"""Structures that differ only in numbers, and so share their compiled code."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float

from jaxpanel.core.shapes import Leaf
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.trees import PyTree

# The place of an entry that is zero, and no parameter.
ZERO = -1


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Case:
    """The structure `family(theta[places], *numbers)`, for a pytree of integer arrays `places`.

    A lag that a model lacks is a place that is `ZERO`, and a coefficient that periods share is a
    place that repeats. Programs take the arrays as arguments.
    """

    family: Callable[..., PyTree] = field(metadata={"static": True})
    places: PyTree
    numbers: tuple[PyTree, ...] = ()

    def entries(self, theta: Float[Leaf, " _params"]) -> PyTree:
        """The pytree that the family takes. The parameters may be padded. It is portable."""
        xp = namespace(theta, self.places)
        places = jax.tree.leaves(self.places)
        # One gather for all, because the derivative of each is a loop to compile.
        values = xp.append(theta, 0.0)[xp.concatenate([each.ravel() for each in places])]
        parts = xp.split(values, np.cumsum([each.size for each in places])[:-1])
        shaped = [part.reshape(each.shape) for part, each in zip(parts, places, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(self.places), shaped)

    def __call__(self, theta: Float[Leaf, " _params"]) -> PyTree:
        """At these parameters."""
        return self.family(self.entries(theta), *self.numbers)

    def _identity(self) -> Hashable:
        arrays, tree = jax.tree.flatten(self)
        return tree, *((each.shape, np.asarray(each).tobytes()) for each in arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Case) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())
