"""What every solver takes and returns."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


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

    @property
    def label(self) -> str:
        """The status in words."""
        return self.name.lower().replace("_", " ")


def first_status(rules: dict[Status, Array], otherwise: Status = Status.RUNNING) -> Array:
    """The first status whose condition holds."""
    return jnp.select(list(rules.values()), [int(key) for key in rules], int(otherwise))


class Region(NamedTuple):
    """Where to search. Equal bounds fix a parameter. A run diverges once |θ| passes `horizon`."""

    lower: Any
    upper: Any
    horizon: Any

    @classmethod
    def unbounded(cls, size: int) -> "Region":
        """All of the space."""
        return cls(np.full(size, -np.inf), np.full(size, np.inf), np.full(size, np.inf))


class Run(NamedTuple):
    """The end of a run, or of many runs along a leading axis.

    `magnitude` is the criterion's, and `curvature` approximates the Hessian's diagonal. Together
    they give each parameter a natural scale. `peak` is the largest curvature along the way.
    """

    theta: Any
    value: Any
    status: Any
    steps: Any
    magnitude: Any
    curvature: Any
    peak: Any
