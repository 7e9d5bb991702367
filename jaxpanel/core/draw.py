"""A draw: the same problem, solved again under other weights of its units.

`draw` is one pure function. The bootstrap has the runtime map it over many weights, and an
influence is its derivative in them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Real

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.infer import infer
from jaxpanel.core.inference.bootstrap import draw_weights, poisson_keys, with_poisson_weights
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import AnyArray, Count, Leaf
from jaxpanel.core.solvers.levenberg import WARM
from jaxpanel.core.solvers.minimise import minimise
from jaxpanel.core.solvers.run import Status
from jaxpanel.core.summaries.poisson import Poisson
from jaxpanel.core.summaries.sample import COUNT, Sample, own_rows, reweighted
from jaxpanel.core.summaries.summariser import Summariser
from jaxpanel.runtime.programs import MANY, program
from jaxpanel.runtime.series import Series
from jaxpanel.runtime.trees import PyTree, take

Weights = Real[Leaf, "chunks rows"] | Poisson
Starts = Float[AnyArray, "starts params"]


class Draw(NamedTuple):
    """The result of a draw, or of many along a leading axis.

    Attributes
    ----------
    theta, peak
        As in the solver's `Run`.
    estimates, values
        The parameters with their by-products, and what the user sees of them. NaN on failure.
    covariance
        That of the values, if it was asked for.
    """

    status: Int[Leaf, "*draws"]
    theta: Float[Leaf, "*draws params"]
    peak: Float[Leaf, "*draws params"]
    estimates: Float[Leaf, "*draws estimates"]
    values: Float[Leaf, "*draws outputs"]
    covariance: Float[Leaf, "*draws outputs outputs"] | None


def draw(
    problem: Problem,
    weights: Weights,
    starts: Starts,
    max_steps: Count,
    cov_type: str | None = None,
    sums: PyTree = None,
) -> Draw:
    """Redo every stage, from the problem's own first stages and from `starts` near the optimum.

    `sums` are the summariser's `linear_sums` for these weights, if a batch has computed them.
    """
    sample = problem.sample._replace(weights=weights)
    if sums is None:
        summaries, ready = problem.summary.compute(sample, problem.summaries)
    else:
        summaries, ready = problem.summary.from_sums(sums, sample, problem.summaries)

    run = minimise(problem.criterion, summaries, starts, problem.region, max_steps, damping=WARM)
    status = jnp.where(ready, run.status, Status.FIRST_STAGE_FAILED)
    valid = jnp.where(status == Status.CONVERGED, 1.0, jnp.nan)
    estimates = jnp.append(run.theta, problem.criterion.by_products(run.theta, summaries))
    unscaled = problem.report(estimates)[None], jax.jacfwd(problem.report)(estimates)[None]
    values, jacobian = take(problem.rescaled(*unscaled), 0)

    covariance = None
    if cov_type is not None:
        drawn = problem._replace(sample=sample, summaries=summaries)
        covariance = valid * jacobian @ infer(drawn, run.theta, cov_type).covariance @ jacobian.T
    return Draw(status, run.theta, run.peak, valid * estimates, valid * values, covariance)


class _Method(NamedTuple):
    """The static part of a draw's arguments. A program gets the rest of the problem as `arrays`."""

    summary: Summariser
    criterion: Criterion
    report: Callable[[Array], Array]
    cov_type: str | None

    def joined(self, arrays: Problem) -> Problem:
        return arrays._replace(summary=self.summary, criterion=self.criterion, report=self.report)


def _split(problem: Problem, cov_type: str | None = None) -> tuple[_Method, Problem]:
    static: PyTree = {"summary": None, "criterion": None, "report": None}
    method = _Method(problem.summary, problem.criterion, problem.report, cov_type)
    return method, problem._replace(**static)


def _weights(sample: Sample, own: Array) -> Weights:
    """A sample with `Poisson` weights takes another key, and any other takes the counts."""
    if isinstance(sample.weights, Poisson):
        return replace(sample.weights, key=own)
    return own


@program(repeats=MANY)
def _draw(
    method: _Method, member: tuple[Array, PyTree], arrays: Problem, starts: Starts, max_steps: Count
) -> Draw:
    own, sums = member
    weights = _weights(arrays.sample, own)
    return draw(method.joined(arrays), weights, starts, max_steps, method.cov_type, sums)


@program(repeats=MANY)
def _linear_sums(summary: Summariser, own: Array, sample: Sample, design: PyTree) -> PyTree:
    return summary.linear_sums(sample._replace(weights=_weights(sample, own)), design)


def resampler(
    problem: Problem,
    resample: str,
    seed: int,
    count: int,
    starts: Starts,
    max_steps: int,
    cov_type: str | None,
) -> tuple[Callable[[Sequence[int]], Draw], int]:
    """The map from a batch of numbers to those draws of a bootstrap, and the size of a batch."""
    if resample == "poisson":
        members = partial(poisson_keys, seed)
        problem = problem._replace(sample=with_poisson_weights(problem.sample))
        like = np.zeros((), np.uint64)
    else:
        members = partial(draw_weights, problem.sample, seed)
        like = np.zeros(problem.sample.present.shape, COUNT)

    ahead = None
    design = problem.summary.sharing(problem.summaries)
    if design is not None:
        ahead = _linear_sums, problem.summary, (problem.sample, design)
    method, arrays = _split(problem, cov_type)
    series = Series((_draw, method, (arrays, starts, max_steps)), ahead, like, count)
    return lambda numbers: series(members(numbers)), series.size


def values_under(
    problem: Problem,
    weights: Real[AnyArray, " units"],
    start: Float[np.ndarray, " params"],
    max_steps: int,
) -> Float[Array, " outputs"]:
    """The values of one draw, for a weight of each unit. It runs under `jit`, `vmap` and `grad`."""
    method, arrays = _split(problem)
    chunked = reweighted(problem.sample, weights).weights
    return _draw(method, (chunked, None), arrays, start[None], max_steps).values


@program()
def _weight_slopes(
    method: _Method,
    arrays: Problem,
    starts: Starts,
    max_steps: Count,
    matrix: Float[Array, "outputs estimates"],
) -> Float[Array, "chunks rows outputs"]:
    def outputs(weights: Array) -> Array:
        return matrix @ draw(method.joined(arrays), weights, starts, max_steps).estimates

    values, pull = jax.vjp(outputs, arrays.sample.all_counts.astype(float))
    return jnp.moveaxis(jax.lax.map(pull, jnp.eye(len(values)))[0], 0, -1)


def weight_derivatives(
    problem: Problem,
    theta: Float[np.ndarray, " params"],
    matrix: Float[np.ndarray, "outputs estimates"],
    max_steps: int,
) -> Float[np.ndarray, "units outputs"]:
    """Each unit's influence on `matrix` times the estimates, with no term left out."""
    rows = _weight_slopes(*_split(problem), theta[None], max_steps, matrix)
    return own_rows(rows, problem.sample)
