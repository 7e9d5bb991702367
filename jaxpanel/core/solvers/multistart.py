"""Spread starts around a point, and keep every distinct optimum that they reach."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.shapes import AnyArray
from jaxpanel.core.solvers.expansion import expansions
from jaxpanel.core.solvers.run import SAME_VALUE, Region, Run, Status
from jaxpanel.runtime.arrays import while_loop
from jaxpanel.runtime.programs import inside_trace
from jaxpanel.runtime.trees import PyTree, held, take

# Two runs of the same value found the same optimum if they agree to this share of natural scales.
SAME_PARAMETER = 1e-3
# A start where the criterion is not defined moves halfway back, down to this share of its move.
SHORTEST = 1e-6


class Search(NamedTuple):
    """The runs, and the distinct optima among them from the lowest up.

    `optima` holds the number of the first run that reached each, and `counts` how many did.
    """

    runs: Run
    optima: Int[np.ndarray, " optima"]
    counts: Int[np.ndarray, " optima"]

    @property
    def best(self) -> Run:
        """The lowest optimum, or the lowest end point if no run converged."""
        if len(self.optima):
            return take(self.runs, self.optima[0])
        return take(self.runs, np.nan_to_num(self.runs.value, nan=np.inf).argmin())


def distinct_optima(runs: Run) -> Search:
    """Group the converged runs. Among equally low optima, the earliest start's comes first."""
    first: list[int] = []
    counts: list[int] = []
    for run in np.flatnonzero(runs.status == Status.CONVERGED):
        theta, magnitude = runs.theta[run], runs.magnitude[run]
        size = np.abs(theta) + np.sqrt(magnitude / runs.curvature[run])
        same = np.abs(runs.value[first] - runs.value[run]) <= SAME_VALUE * magnitude
        same &= (np.abs(runs.theta[first] - theta) <= SAME_PARAMETER * size).all(axis=1)
        if same.any():
            counts[same.argmax()] += 1
        else:
            first.append(int(run))
            counts.append(1)
    values = runs.value[first]
    margin = SAME_VALUE * runs.magnitude[first]
    order = np.argsort((values[None, :] < (values - margin)[:, None]).sum(axis=1), kind="stable")
    return Search(runs, np.array(first, int)[order], np.array(counts, int)[order])


def starts_around(
    criterion: Criterion,
    summaries: PyTree,
    start: Float[AnyArray, " params"],
    region: Region,
    noise: Float[AnyArray, "_starts params"],
) -> Float[AnyArray, "starts params"]:
    """`start`, and for each row of standard normal `noise` a point near it, where the criterion is
    defined. Each parameter moves on its own scale, and stays inside `region`."""
    if not len(noise):
        return start[None]
    criterion, summaries, start, region = held((criterion, summaries, start, region))
    xp = jnp if inside_trace() else np
    lower, upper, noise = map(xp.asarray, (region.lower, region.upper, noise))
    start = xp.clip(xp.asarray(start), lower, upper)
    points = expansions(criterion, summaries, len(start))
    here = take(points(start[None]), 0)
    with np.errstate(all="ignore"):
        natural = xp.sqrt(here.magnitude / abs(here.curvature.diagonal()))
    moves = noise * (abs(start) / 2 + xp.where(xp.isfinite(natural), natural, 1.0))
    moves = xp.clip(moves, 0.9 * (lower - start), 0.9 * (upper - start))

    def shorten(state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        lengths = xp.where(state[1], state[0] / 2, state[0])
        values = points(start + lengths[:, None] * moves).value
        return lengths, ~xp.isfinite(values) & (lengths > SHORTEST)

    first = xp.full(len(noise), 2.0), xp.ones(len(noise), bool)
    lengths = while_loop(lambda state: state[1].any(), shorten, first)[0]
    return xp.vstack([start, start + lengths[:, None] * moves])


def scatter(
    criterion: Criterion,
    summaries: PyTree,
    start: Float[np.ndarray, " params"],
    region: Region,
    count: int,
    seed: int,
) -> Float[np.ndarray, "starts params"]:
    """`count` such starts, from a seed."""
    noise = np.random.default_rng(seed).normal(size=(count - 1, len(start)))
    return np.asarray(starts_around(criterion, summaries, start, region, noise))
