"""Solve from many starts, and keep every distinct optimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.shapes import Count, Theta
from jaxpanel.core.solvers.descent import Solver, descend
from jaxpanel.core.solvers.levenberg import COLD, TOLERANCE, WARM, levenberg_marquardt
from jaxpanel.core.solvers.run import Region, Run, Status
from jaxpanel.runtime.batching import Each, among, batched, map_members
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree, take

FIRST_ROUND, SECOND_ROUND = 40, 25
# Two runs found the same optimum if they agree to these fractions of the natural scales.
SAME_VALUE, SAME_PARAMETER = 1e-10, 1e-3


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


@program()
def closed_form(criterion: Criterion, summaries: PyTree, start: Theta) -> Run:
    """The run of a quadratic criterion."""
    theta = criterion.minimiser(summaries)
    value, ones = criterion.value(theta, summaries), jnp.ones_like(start)
    status = jnp.where(jnp.isfinite(value), Status.CONVERGED.value, Status.NOT_FINITE.value)
    return Run(theta, value, status, 0, 1.0, ones, ones)


def solve_in_rounds(
    criterion: Criterion,
    summaries: PyTree,
    starts: Float[np.ndarray, "starts params"],
    region: Region,
    max_steps: int,
    *,
    damping: float = COLD,
    race: bool = False,
    tolerance: Float[np.ndarray, " starts"] | float = TOLERANCE,
    peaks: Float[np.ndarray, "starts params"] | None = None,
) -> Run:
    """Run Levenberg-Marquardt from each start in rounds of growing length.

    Only unfinished runs enter the next round. In a `race`, a run also stops, out of steps, when
    at its present pace it would not reach the best converged run. Parts of `summaries` and
    `region` may vary by run, wrapped in `Each`. A quadratic criterion takes no bounds, and is
    solved in closed form.
    """
    if criterion.quadratic:
        return batched(closed_form, criterion, summaries, Each(starts))
    spent, length = 0, FIRST_ROUND
    peaks = np.zeros_like(starts) if peaks is None else peaks
    active, runs = np.arange(len(starts)), None
    # These always vary by run, so that starts and profiles share one program.
    limits = map_members(np.asarray, region)
    boxes = Region(*(Each(np.broadcast_to(limit, starts.shape)) for limit in limits))
    tolerances = np.broadcast_to(tolerance, len(starts))
    while len(active) and spent < max_steps:
        length = min(length, max_steps - spent)
        own, box = among((summaries, boxes), active)
        theta, peak = (starts, peaks) if runs is None else take((runs.theta, runs.peak), active)
        new = batched(
            levenberg_marquardt,
            criterion,
            own,
            Each(theta),
            box,
            length,
            damping,
            Each(tolerances[active]),
            Each(peak),
        )
        unfinished = new.status == Status.OUT_OF_STEPS
        spent += length
        if runs is None:
            runs = new
        else:
            pace = (runs.value[active] - new.value) / length
            new = new._replace(steps=new.steps + runs.steps[active])
            for whole, part in zip(runs, new, strict=True):
                whole[active] = part
            record = runs.value[runs.status == Status.CONVERGED].min(initial=np.inf)
            if race:
                unfinished &= new.value - pace * (max_steps - spent) <= record
        active, damping = active[unfinished], WARM
        length = SECOND_ROUND if spent == FIRST_ROUND else 2 * length
    assert runs is not None
    return runs


@program()
def warm_run(
    criterion: Criterion, summaries: PyTree, start: Theta, region: Region, max_steps: Count
) -> Run:
    """One run of `solve_in_rounds` from near an optimum, as a program that needs no host."""
    if criterion.quadratic:
        return closed_form(criterion, summaries, start)

    def unfinished(state: tuple[Run, Array, Array]) -> Array:
        return (state[0].status == Status.OUT_OF_STEPS) & (state[1] < max_steps)

    def one_round(state: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        run, spent, length = state
        length = jnp.minimum(length, max_steps - spent)
        new = levenberg_marquardt(
            criterion, summaries, run.theta, region, length, WARM, TOLERANCE, run.peak
        )
        following = jnp.where(spent == 0, SECOND_ROUND, 2 * length)
        return new._replace(steps=new.steps + run.steps), spent + length, following

    zero, zeros, count = jnp.zeros(()), jnp.zeros_like(start), jnp.zeros((), int)
    before = Run(start, zero, count + int(Status.OUT_OF_STEPS), count, zero, zeros, zeros)
    return jax.lax.while_loop(unfinished, one_round, (before, count, count + FIRST_ROUND))[0]


def run_starts(
    criterion: Criterion,
    summaries: PyTree,
    starts: Float[np.ndarray, "starts params"],
    region: Region,
    max_steps: int,
    solver: Solver = "lm",
    damping: float = COLD,
) -> Run:
    """Run `solver` from each row of `starts`.

    Levenberg-Marquardt finishes the runs of the other solvers, so that every estimate sits
    exactly on its bounds and has passed the same test of convergence.
    """
    if solver == "lm":
        return solve_in_rounds(
            criterion, summaries, starts, region, max_steps, damping=damping, race=True
        )
    rough = batched(descend, (criterion, solver), summaries, Each(starts), region, max_steps)
    runs = solve_in_rounds(
        criterion,
        summaries,
        rough.theta,
        region,
        max_steps,
        damping=WARM,
        race=True,
        peaks=rough.peak,
    )
    return runs._replace(steps=runs.steps + rough.steps)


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


@program()
def perturb(
    criterion: Criterion, summaries: PyTree, start: Theta, noise: Theta, region: Region
) -> Theta:
    """A point near `start` where the criterion is defined, from standard normal `noise`."""
    curvature = jnp.abs(jnp.diag(criterion.curvature(start, summaries)))
    natural = jnp.sqrt(criterion.magnitude(start, summaries) / curvature)
    step = noise * (jnp.abs(start) / 2 + jnp.where(jnp.isfinite(natural), natural, 1.0))
    step = jnp.clip(step, 0.9 * (region.lower - start), 0.9 * (region.upper - start))

    def undefined(length: Array) -> Array:
        return ~jnp.isfinite(criterion.value(start + length * step, summaries)) & (length > 1e-6)

    return start + step * jax.lax.while_loop(undefined, lambda length: length / 2, jnp.ones(()))


def scatter(
    criterion: Criterion,
    summaries: PyTree,
    start: Float[np.ndarray, " params"],
    region: Region,
    count: int,
    seed: int,
) -> Float[np.ndarray, "starts params"]:
    """`start`, then seeded points around it, on each parameter's own scale and inside `region`."""
    if count == 1:
        return start[None]
    noise = np.random.default_rng(seed).normal(size=(count - 1, len(start)))
    return np.vstack([start, batched(perturb, criterion, summaries, start, Each(noise), region)])
