"""Minimise an objective, and estimate with it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxpanel.core.api import programs
from jaxpanel.core.api.kinds import Kind, Posed
from jaxpanel.core.api.objective import Objective, kind_of, read_params
from jaxpanel.core.criterion import Criterion
from jaxpanel.core.infer import infer
from jaxpanel.core.inference.jumps import may_jump, misses_a_jump
from jaxpanel.core.inputs import Bounds, check_solver, read_region
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import Count
from jaxpanel.core.solvers.descent import Solver
from jaxpanel.core.solvers.implicit import differentiable_if
from jaxpanel.core.solvers.run import Region, Run, Status
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Summariser
from jaxpanel.options import check_count
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree, held, is_traced


class Solution(NamedTuple):
    """What `solve` returns.

    Attributes
    ----------
    params
        A pytree like `start`. After a failure it is the last point, and its derivative is NaN.
    value
        The criterion there.
    converged, status
        Whether the run ended at a minimum, and how it ended, as a number of `Status`.
    steps
        The solver's steps; for GMM, those with the last weight.
    """

    params: PyTree
    value: Float[Array, ""]
    converged: Bool[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]


class Estimate(NamedTuple):
    """What `estimate` returns.

    Attributes
    ----------
    params, value, converged, status
        As in `Solution`, after further checks of the minimum.
    std_errors
        A pytree like `start`. An entry is NaN if it is fixed, on a bound or not identified, and all
        are if the estimate did not converge.
    cov
        Their matrix, in the order of ``jax.flatten_util.ravel_pytree(params)``.
    on_bound, identified
        Pytrees of booleans, like `start`.
    """

    params: PyTree
    std_errors: PyTree
    cov: Float[Array, "params params"]
    value: Float[Array, ""]
    converged: Bool[Array, ""]
    status: Int[Array, ""]
    on_bound: PyTree
    identified: PyTree


def _search(
    kind: Kind,
    summary: PyTree,
    start: Labelled,
    region: Region,
    noise: Float[ArrayLike, "_starts params"],
    solver: Solver,
    max_steps: Count,
) -> tuple[Posed, Run]:
    check_solver(solver)
    if not is_traced(max_steps):
        max_steps = check_count("max_steps", max_steps)
    posed, theta = kind.pose(summary, start, region), start.values
    if isinstance(posed.summaries, Staged) and posed.summaries.weight is None:
        staged = programs.earlier_steps(posed.criterion, solver, posed.summaries, noise, max_steps)
        posed, theta = posed._replace(summaries=staged), held(staged.anchor)
        if kind.method in ("iterated", "cross-fitted"):
            noise = np.zeros((0, len(theta)))  # Another optimum would not be this weight's own.
    return posed, programs.last_step(
        posed.criterion, solver, posed.summaries, theta, region, noise, max_steps
    )


@program(static=3)
def _conclude(
    summariser: Summariser,
    criterion: Criterion,
    jumpy: bool,
    run: Run,
    sample: Sample,
    summaries: PyTree,
    region: Region,
) -> tuple[Array, ...]:
    """The estimate, its standard errors, and its inference with NaN where that does not hold."""
    theta = run.theta
    inference = infer(Problem(summariser, criterion, sample, summaries, region), theta, "robust")
    covariance, identified, status = (
        inference.covariance,
        inference.rank.identified,
        inference.status,
    )
    if jumpy:
        jumps = misses_a_jump(*held((criterion, summaries, theta, covariance, region)))
        status = jnp.where(jumps, int(Status.JUMPS), status)
    status = jnp.where(run.status == Status.CONVERGED, status, run.status)
    converged = status == Status.CONVERGED
    shown = converged & identified & (region.lower < theta) & (theta < region.upper)
    # The inner `where` keeps a hidden parameter's NaN out of the others' derivatives.
    errors = jnp.where(shown, jnp.sqrt(jnp.where(shown, jnp.diag(covariance), 1.0)), jnp.nan)
    covariance = jnp.where(shown[:, None] & shown, covariance, jnp.nan)
    theta, errors = (differentiable_if(converged & identified.all(), x) for x in (theta, errors))
    return theta, errors, covariance, identified, status


def solve(
    objective: Objective,
    summary: PyTree,
    start: PyTree,
    bounds: Bounds = None,
    solver: Solver = "lm",
    max_steps: int | Int[Array, ""] = 1000,
) -> Solution:
    """Minimise an objective from one start.

    The solution's derivatives come from the implicit function theorem, in both modes. They reach
    the summary, the bounds, and whatever the objective's function closes over. A parameter on a
    bound moves only with that bound.

    Parameters
    ----------
    objective
        From `covariance`, `moments`, `likelihood` or `characteristic`.
    summary
        What the criterion needs of the data, from `Objective.summarise`.
    start
        Any pytree of numbers.
    bounds
        ``{name: (lower, upper)}``, as in `jaxpanel.fit_covariance`. A start outside is moved in.
    solver
        "lm" (Levenberg-Marquardt), "lbfgs", "adam" or an optax optimiser. The last three work on
        parameters scaled by the criterion's curvature, and "lm" then finishes their run.
    max_steps
        The most steps of each solver.
    """
    first = read_params(start)
    region, noise = read_region(bounds, first), np.zeros((0, len(first.names)))
    run = _search(kind_of(objective), summary, first, region, noise, solver, max_steps)[1]
    params, converged = first.layout.unflatten(run.theta), run.status == Status.CONVERGED
    return Solution(params, run.value, converged, run.status, run.steps)


def estimate(
    objective: Objective,
    data: PyTree,
    start: PyTree,
    weights: Shaped[ArrayLike, " units"] | Sequence[int | float] | None = None,
    bounds: Bounds = None,
    starts: int = 1,
    key: PRNGKeyArray | None = None,
    *,
    solver: Solver = "lm",
    max_steps: int | Int[Array, ""] = 1000,
) -> Estimate:
    """Summarise the data, find the lowest minimum, and give it robust standard errors.

    Parameters
    ----------
    objective
        From `covariance`, `moments`, `likelihood` or `characteristic`.
    data, weights
        As in `Objective.summarise`. The standard errors take the weights as counts of units.
    start, bounds, solver, max_steps
        As in `solve`.
    starts, key
        The number of runs, which go through `vmap`: one from `start`, and the rest from random
        points around it. By default the key is ``jax.random.key(0)``.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from jaxpanel import core
    >>> objective = core.likelihood(lambda p, y: y * jnp.log(p["rate"]) - p["rate"])
    >>> def rate(counts):
    ...     return core.estimate(objective, counts, {"rate": 1.0}).params["rate"]
    >>> counts = jnp.array([1.0, 2.0, 4.0, 5.0])
    >>> round(float(rate(counts)), 6), jax.grad(rate)(counts).round(6).tolist()
    (3.0, [0.25, 0.25, 0.25, 0.25])
    """
    kind, first = kind_of(objective), read_params(start)
    region, (sample, summary) = read_region(bounds, first), kind.read(data, weights)
    shape = check_count("starts", starts) - 1, len(first.names)
    noise: ArrayLike = np.zeros(shape)
    if starts > 1:
        noise = jax.random.normal(jax.random.key(0) if key is None else key, shape)
    posed, run = _search(kind, summary, first, region, noise, solver, max_steps)
    jumpy = may_jump(posed.function)
    theta, errors, cov, identified, status = _conclude(
        posed.summariser, posed.criterion, jumpy, run, sample, posed.summaries, region
    )
    touching = jnp.logical_or(theta <= region.lower, theta >= region.upper)
    on_bound, tree = touching & (region.lower < region.upper), first.layout.unflatten
    converged = status == Status.CONVERGED
    return Estimate(
        tree(theta),
        tree(errors),
        cov,
        run.value,
        converged,
        status,
        tree(on_bound),
        tree(identified),
    )
