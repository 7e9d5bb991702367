"""Minimise an objective, and estimate with it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxpanel.core.api.objective import Objective, kind_of, read_params
from jaxpanel.core.api.samples import Counting, Weights
from jaxpanel.core.api.search import search
from jaxpanel.core.charts import Charts
from jaxpanel.core.criterion import Criterion
from jaxpanel.core.infer import infer
from jaxpanel.core.inference.jumps import may_jump, misses_a_jump
from jaxpanel.core.inference.rank import NEGLIGIBLE
from jaxpanel.core.inputs import Bounds, read_region
from jaxpanel.core.layout import Layout
from jaxpanel.core.linalg import diagonal
from jaxpanel.core.problem import Problem, with_jacobian
from jaxpanel.core.solvers.descent import Solver
from jaxpanel.core.solvers.implicit import differentiable_if
from jaxpanel.core.solvers.run import Region, Run, Status
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Summariser
from jaxpanel.options import check_count
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.programs import fetched, inside_trace, program_if_traced
from jaxpanel.runtime.trees import PyTree, held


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


@program_if_traced(static=4)
def _conclude(
    summariser: Summariser,
    criterion: Criterion,
    charts: Charts,
    jumpy: bool,
    run: Run,
    sample: Sample,
    summaries: PyTree,
    region: Region,
) -> Estimate:
    """The estimate as vectors of natural values, with NaN where its inference does not hold."""
    theta = run.theta
    lower, upper, _ = region
    problem = Problem(summariser, criterion, sample, summaries, region, charts)
    inference = infer(problem, theta, "robust")
    covariance = inference.covariance
    xp = namespace(covariance)

    status = inference.status
    if jumpy:
        jumps = fetched(misses_a_jump(*held((criterion, summaries, theta, covariance, region))))
        status = xp.where(jumps, int(Status.JUMPS), status)
    values = theta
    identified = inference.rank.identified
    if charts.placed:
        values, jacobian = fetched(with_jacobian(charts, theta))
        covariance = jacobian @ covariance @ jacobian.T
        flat = inference.rank.directions
        identified = (abs(jacobian @ flat) <= NEGLIGIBLE * abs(jacobian) @ abs(flat)).all(axis=1)
        status = xp.where(charts.singular(theta, lower, upper), int(Status.NOT_A_MINIMUM), status)
    status = xp.where(run.status == Status.CONVERGED, status, run.status)
    converged = status == Status.CONVERGED

    on_bound = charts.on_edge(theta, lower, upper)
    # The last share of a simplex moves, although the solver holds its coordinate fixed.
    moving = (lower < upper) | charts.covers(len(theta))
    shown = converged & identified & moving & ~on_bound
    # The inner `where` keeps a hidden parameter's NaN out of the others' derivatives.
    errors = xp.where(shown, xp.sqrt(xp.where(shown, diagonal(covariance), 1.0)), np.nan)
    covariance = xp.where(shown[:, None] & shown, covariance, np.nan)
    if inside_trace():
        regular = converged & inference.rank.identified.all()
        values = differentiable_if(regular, values)
        errors = differentiable_if(regular, errors)
    return Estimate(values, errors, covariance, run.value, converged, status, on_bound, identified)


def _as_pytrees(flat: Estimate, layout: Layout) -> Estimate:
    """A symmetric matrix has its lower triangle in the vectors, and all entries in the pytrees."""
    covariance = flat.cov
    if layout.symmetric:
        places = jax.tree.leaves(layout.unflatten(np.arange(len(covariance))))
        order = np.concatenate([np.ravel(each) for each in places])
        covariance = covariance[order[:, None], order]
    return flat._replace(
        params=layout.unflatten(flat.params),
        std_errors=layout.unflatten(flat.std_errors),
        cov=covariance,
        on_bound=layout.unflatten(flat.on_bound),
        identified=layout.unflatten(flat.identified),
    )


def _in_jax(result: PyTree) -> PyTree:
    """A result has JAX's arrays, also where NumPy computed it."""
    return result if inside_trace() else jax.device_put(result)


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
        Any pytree of numbers. A leaf may be constrained, as by `jaxpanel.positive` or
        `jaxpanel.simplex`; under `jit`, close over such a start.
    bounds
        ``{name: (lower, upper)}``, as in `jaxpanel.fit_covariance`. A start outside is moved in.
    solver
        "lm" (Levenberg-Marquardt), "lbfgs", "adam" or an optax optimiser. The last three work on
        parameters scaled by the criterion's curvature, and "lm" then finishes their run.
    max_steps
        The most steps of each solver.
    """
    first = read_params(start)
    region = read_region(bounds, first)
    noise = np.zeros((0, len(first.names)))
    run = search(kind_of(objective), summary, first, region, noise, solver, max_steps)[2]
    params = first.layout.unflatten(run.theta)
    converged = run.status == Status.CONVERGED
    return _in_jax(Solution(params, run.value, converged, run.status, run.steps))


def estimate(
    objective: Objective,
    data: PyTree,
    start: PyTree,
    weights: Weights = None,
    bounds: Bounds = None,
    starts: int = 1,
    key: PRNGKeyArray | None = None,
    *,
    cluster: Any = None,
    n_clusters: int | None = None,
    solver: Solver = "lm",
    max_steps: int | Int[Array, ""] = 1000,
) -> Estimate:
    """Summarise the data, find the lowest minimum, and give it robust standard errors.

    Parameters
    ----------
    objective
        From `covariance`, `moments`, `likelihood` or `characteristic`.
    data, weights, cluster, n_clusters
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
    kind = kind_of(objective)
    first = read_params(start)
    region = read_region(bounds, first)
    sample, summary = kind.read(data, Counting(weights, cluster, n_clusters))
    shape = check_count("starts", starts) - 1, len(first.names)
    noise: Any = np.zeros(shape)
    if starts > 1:
        noise = jax.random.normal(jax.random.key(0) if key is None else key, shape)
    posed, region, run = search(kind, summary, first, region, noise, solver, max_steps)
    static = posed.summariser, posed.criterion, first.layout.charts, may_jump(posed.function)
    flat = _conclude(*static, run, sample, posed.summaries, region)
    return _in_jax(_as_pytrees(flat, first.layout.natural))
