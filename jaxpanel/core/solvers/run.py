"""What every solver takes and returns."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.shapes import Flag, Leaf
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.trees import take

# Two runs reached the same value if they agree to this share of the criterion's magnitude.
SAME_VALUE = 1e-10


class Status(IntEnum):
    """How a run ended. Checkpoints store these numbers.

    Attributes
    ----------
    CONVERGED
        It reached a minimum.
    OUT_OF_STEPS
        It used up ``max_steps``.
    DIVERGING
        The parameters grow while the criterion flattens.
    NOT_FINITE
        The criterion or a derivative is NaN at the start, or the bounds cross.
    STALLED
        No step helps, as at a kink or at the edge of the model's domain.
    FIRST_STAGE_FAILED
        An earlier step of GMM did not converge, or its weight matrix is singular.
    NOT_A_MINIMUM
        It ended at a saddle point, or where no parameter matters.
    JUMPS
        The criterion jumps near the estimate, which its derivatives miss.
    BADLY_CONDITIONED
        The Hessian is singular to working precision. Centre and rescale the data.
    RUNNING
        It has not ended yet.
    """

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
    xp = namespace(list(rules.values()))
    status = xp.asarray(int(otherwise))
    for key, holds in reversed(rules.items()):
        status = xp.where(holds, int(key), status)
    return status


class Region(NamedTuple):
    """Where to search. Equal bounds fix a parameter. A run diverges once |θ| passes `horizon`.

    A bound may have a row for each run.
    """

    lower: Float[Leaf, "*#runs params"]
    upper: Float[Leaf, "*#runs params"]
    horizon: Float[Leaf, "*#runs params"]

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


def lowest(runs: Run) -> Run:
    """The lowest converged run, or else the lowest run. Of runs that tie, it is the first."""
    if len(runs.value) == 1:
        return take(runs, 0)
    xp, converged = namespace(runs), runs.status == Status.CONVERGED
    counted = xp.where(converged.any(), converged, xp.isfinite(runs.value))
    values = xp.where(counted, runs.value, xp.inf)
    return take(runs, (values <= values.min() + SAME_VALUE * runs.magnitude).argmax())
