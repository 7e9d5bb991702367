"""What every solver takes and returns."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.shapes import Flag, Leaf


class Status(IntEnum):
    """How a run ended. Checkpoints store these numbers."""

    RUNNING = -1
    CONVERGED = 0
    OUT_OF_STEPS = 1
    DIVERGING = 2
    NOT_FINITE = 3
    STALLED = 4
    FIRST_STAGE_FAILED = 5
    NOT_A_MINIMUM = 6
    JUMPS = 7
    BADLY_CONDITIONED = 8

    @property
    def label(self) -> str:
        """The status in words."""
        return self.name.lower().replace("_", " ")


def first_status(rules: dict[Status, Flag], otherwise: Status = Status.RUNNING) -> Int[Array, ""]:
    """The first status whose condition holds."""
    return jnp.select(list(rules.values()), [int(key) for key in rules], int(otherwise))


class Region(NamedTuple):
    """Where to search. Equal bounds fix a parameter. A run diverges once |θ| passes `horizon`."""

    lower: Float[Leaf, " params"]
    upper: Float[Leaf, " params"]
    horizon: Float[Leaf, " params"]

    @classmethod
    def unbounded(cls, size: int) -> "Region":
        """All of the space."""
        return cls(np.full(size, -np.inf), np.full(size, np.inf), np.full(size, np.inf))


class Run(NamedTuple):
    """The end of a run, or of many runs along a leading axis.

    `magnitude` is the criterion's, and `curvature` approximates the Hessian's diagonal. Together
    they give each parameter a natural scale. `peak` is the largest curvature along the way.
    """

    theta: Float[Leaf, "*starts params"]
    value: Float[Leaf, "*starts"]
    status: Int[Leaf, "*starts"]
    steps: Int[Leaf, "*starts"]
    magnitude: Float[Leaf, "*starts"]
    curvature: Float[Leaf, "*starts params"]
    peak: Float[Leaf, "*starts params"]
