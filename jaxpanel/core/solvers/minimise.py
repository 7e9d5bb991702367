"""Drive the solver from many starts. A driver only decides whether a run goes on.

Under `jit`, `vmap` or `grad`, the loop is part of the caller's program. Otherwise Python drives it,
between the criterion's program and the solver's. That one serves all models of a standard size, so
a new model does not compile it again, and a run that has ended costs nothing more. A study repeats
one model so often that it pays to compile the two together, and Python then waits for many steps.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpanel.core import edge
from jaxpanel.core.criterion import Criterion, Distance
from jaxpanel.core.shapes import AnyArray, Count
from jaxpanel.core.solvers import levenberg
from jaxpanel.core.solvers.descent import Solver, descend
from jaxpanel.core.solvers.expansion import expand, expander, packed_point, point_packing
from jaxpanel.core.solvers.implicit import minimum_of
from jaxpanel.core.solvers.levenberg import COLD, TOLERANCE, WARM, Limits, State
from jaxpanel.core.solvers.run import Region, Run, Status, lowest
from jaxpanel.runtime import devices, effort
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.batching import Each, batched
from jaxpanel.runtime.programs import inside_trace, program
from jaxpanel.runtime.rows import Packing
from jaxpanel.runtime.trees import PyTree, held, take

# A race measures each run's pace from this step on, over stretches that begin so long and double.
RACE_BEGINS, FIRST_STRETCH = 40, 25


@program(portable=True)
def _closed_form(criterion: Criterion, summaries: PyTree) -> Run:
    theta = criterion.minimiser(summaries)
    xp, value = namespace(theta), criterion.value(theta, summaries)
    status = xp.where(xp.isfinite(value), int(Status.CONVERGED), int(Status.NOT_FINITE))
    ones = xp.ones_like(theta)
    return Run(theta, value, status, xp.zeros((), int), xp.ones(()), ones, ones)


@program()
def _in_one_loop(criterion: Criterion, summaries: PyTree, state: State) -> Run:
    state = jax.lax.while_loop(
        lambda state: state.status == Status.RUNNING,
        lambda state: levenberg.step(state, expand(criterion, summaries, state.asked)),
        state,
    )
    beyond = jnp.asarray(levenberg.beyond(state))
    return levenberg.finish(state, criterion.value(beyond, summaries))


def _fused(criterion: Criterion, summaries: PyTree, states: State) -> Run:
    run = partial(_in_one_loop, criterion, summaries)
    if len(states.asked) > 1:
        return jax.vmap(run)(states)
    return jax.tree.map(lambda leaf: leaf[None], run(take(states, 0)))


@cache
def _state_packing(size: int, newton: bool) -> Packing:
    limits = Limits(Region.unbounded(size), 1, TOLERANCE)
    return Packing(levenberg.init(np.zeros(size), limits, COLD, 0.0, newton))


@program()
def _packed_step(static: tuple[int, bool], rows: tuple[Array, Array]) -> Array:
    states, points = _state_packing(*static), point_packing(static[0])
    return states.pack(levenberg.step(states.unpack(rows[0]), points.unpack(rows[1])))


@program()
def _packed_steps(
    static: tuple[Criterion, int, bool], row: Array, summaries: PyTree, most: Count
) -> Array:
    criterion, size, newton = static
    width = edge.standard_size(size)
    states, points = _state_packing(width, newton), point_packing(width)

    def going_on(walk: tuple[State, Array]) -> Array:
        return (walk[0].status == Status.RUNNING) & (walk[1] < most)

    def advance(walk: tuple[State, Array]) -> tuple[State, Array]:
        point = packed_point((criterion, size), walk[0].asked, summaries)
        return levenberg.step(walk[0], points.unpack(point)), walk[1] + 1

    first = states.unpack(row), jnp.zeros((), int)
    return states.pack(jax.lax.while_loop(going_on, advance, first)[0])


class _Race:
    """Finds the runs that, at their present pace, would not reach the best converged run."""

    def __init__(self) -> None:
        self.next, self.stretch = RACE_BEGINS, 0
        self.earlier: np.ndarray | None = None

    def lost(self, states: State, spent: int) -> Bool[np.ndarray, " starts"]:
        """After `spent` steps."""
        values = np.asarray(states.point.value)
        lost = np.zeros(len(values), bool)
        if spent < self.next:
            return lost
        if self.earlier is not None:
            pace = (self.earlier - values) / self.stretch
            record = values[states.status == Status.CONVERGED].min(initial=np.inf)
            lost = values - pace * (states.limits.max_steps - spent) > record
        self.earlier, self.stretch = values.copy(), max(2 * self.stretch, FIRST_STRETCH)
        self.next += self.stretch
        return lost


def _stepwise(criterion: Criterion, summaries: PyTree, size: int, first: State, race: bool) -> Run:
    """For padded states, of which so many parameters are the criterion's."""
    newton = first.valley is not None
    static = first.asked.shape[1], newton
    packing, points = _state_packing(*static), expander(criterion, summaries, size)
    with devices.on_host():
        steps = edge.pipeline([(_packed_step, static, ())], size)
    table = packing.pack(first)
    states, judge, spent = packing.views(table), _Race(), 0
    while len(running := np.flatnonzero(states.status == Status.RUNNING)):
        if effort.is_repeating():
            together = (criterion.for_solver, size, newton)
            call = _packed_steps, together, (summaries, judge.next - spent)
            table[running] = edge.pipeline([call], size)(table[running])
            spent = judge.next
        else:
            table[running] = points.then(steps, states.asked[running], table[running])
            spent += 1
        lost = judge.lost(states, spent) & (states.status == Status.RUNNING)
        if race:
            states.status[lost] = Status.OUT_OF_STEPS

    ends = packing.unpack(table)
    beyond, values = levenberg.beyond(ends), np.full(len(table), np.nan)
    if (asked := np.isfinite(beyond).all(axis=1)).any():
        values[asked] = point_packing(static[0]).views(points(beyond[asked])).value
    runs = levenberg.finish(ends, values)
    return jax.tree.map(lambda leaf: leaf[:, :size] if leaf.ndim > 1 else leaf, runs)


def _descended(
    method: tuple[Criterion, Solver],
    summaries: PyTree,
    starts: Float[AnyArray, "starts params"],
    region: Region,
    max_steps: Count,
) -> Run:
    if inside_trace():
        return jax.vmap(lambda start: descend(method, summaries, start, region, max_steps))(starts)
    return batched(descend, method, summaries, Each(starts), region, max_steps)


def run_starts(
    criterion: Criterion,
    summaries: PyTree,
    starts: Float[AnyArray, "starts params"],
    region: Region,
    max_steps: Count,
    solver: Solver = "lm",
    damping: float = COLD,
    *,
    tolerance: Float[np.ndarray, " starts"] | float = TOLERANCE,
    race: bool = False,
) -> Run:
    """A run from each row of `starts`, without derivatives.

    Levenberg-Marquardt finishes the runs of the other solvers, so that every estimate sits exactly
    on its bounds and has passed the same test of convergence. For it alone, the `region` may have
    a row for each start. In a `race` outside a trace, a run that has no hope ends out of steps. A
    quadratic criterion takes no bounds, and is solved in closed form.
    """
    criterion, summaries, starts, region = held((criterion, summaries, starts, region))
    traced = inside_trace()
    xp = jnp if traced else np
    if criterion.quadratic:
        run = _closed_form(criterion, summaries)
        return jax.tree.map(lambda leaf: xp.stack([leaf] * len(starts)), run)

    peak, earlier = xp.zeros(starts.shape), 0
    if solver != "lm":
        rough = _descended((criterion, solver), summaries, starts, region, max_steps)
        starts, peak, earlier, damping = rough.theta, rough.peak, rough.steps, WARM

    def first(starts: PyTree, region: Region, peak: PyTree) -> State:
        limits, newton = Limits(region, max_steps, tolerance), not isinstance(criterion, Distance)
        return levenberg.init(starts, limits, damping, peak, newton)

    starts = xp.asarray(starts, float)
    if traced:
        runs = _fused(criterion, summaries, first(starts, region, peak))
    else:
        # The padding is fixed at zero, and so takes no part.
        box = Region(*(np.broadcast_to(limit, starts.shape) for limit in region))
        state = first(*jax.tree.map(edge.padded, jax.device_get((starts, box, peak))))
        with np.errstate(all="ignore"):
            runs = _stepwise(criterion, summaries, starts.shape[1], jax.device_get(state), race)
    return runs._replace(steps=runs.steps + earlier)


def run_from(
    criterion: Criterion,
    summaries: PyTree,
    start: Float[AnyArray, " params"],
    region: Region,
    max_steps: Count,
    damping: float = WARM,
    tolerance: float = TOLERANCE,
) -> Run:
    """One run of Levenberg-Marquardt, by default from near an optimum."""
    arguments = criterion, summaries, start[None], region, max_steps
    return take(run_starts(*arguments, damping=damping, tolerance=tolerance), 0)


def minimise(
    criterion: Criterion,
    summaries: PyTree,
    starts: Float[AnyArray, "starts params"],
    region: Region,
    max_steps: Count,
    solver: Solver = "lm",
    damping: float = COLD,
) -> Run:
    """The `lowest` of the runs. Its `theta` has the derivative of a minimum."""
    best = lowest(run_starts(criterion, summaries, starts, region, max_steps, solver, damping))
    if not inside_trace():
        return best
    return best._replace(theta=minimum_of(criterion, summaries, best.theta, region))
