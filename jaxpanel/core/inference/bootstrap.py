"""Solve a problem again under resampled weights."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Float, Shaped, UInt8

from jaxpanel.core.criterion import Distance
from jaxpanel.core.inference.sandwich import infer
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import Flag, Leaf, Theta
from jaxpanel.core.solvers.levenberg import WARM
from jaxpanel.core.solvers.multistart import SAME_VALUE, solve_in_rounds
from jaxpanel.core.solvers.run import Run, Status
from jaxpanel.core.summaries.sample import COUNT, Sample, is_sample
from jaxpanel.core.summaries.summariser import Summariser
from jaxpanel.runtime.batching import Each, batched, in_threads
from jaxpanel.runtime.devices import processes, to_host
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree, take

PIECE = 1 << 20


def _counts(groups: int, seed: int, draw: int) -> UInt8[np.ndarray, " clusters"]:
    """A multinomial draw, made in pieces."""
    rng, counts = np.random.default_rng([seed, draw]), np.zeros(groups, COUNT)
    for first in range(0, groups, PIECE):
        np.add.at(counts, rng.integers(groups, size=min(PIECE, groups - first)), COUNT(1))
    return counts


def draw_weights(
    sample: Sample, seed: int, draws: Sequence[int]
) -> UInt8[np.ndarray, "draws chunks rows"]:
    """How often each draw picks each unit's cluster. A draw depends on its number and the seed."""
    present = to_host(sample.present)
    clusters = None if sample.clusters is None else to_host(sample.clusters)
    weights = np.zeros((len(draws), *present.shape), COUNT)

    def by_process(values: np.ndarray) -> np.ndarray:
        # Each process holds a slice of every chunk, and units are numbered process by process.
        return values.reshape(len(values), processes(), -1).swapaxes(0, 1)

    for own, draw in zip(weights, draws, strict=True):
        counts = _counts(sample.groups, seed, draw)
        if clusters is None:
            by_process(own)[by_process(present > 0)] = counts
        else:
            np.multiply(counts[clusters], present, out=own)
    return weights


def _detach(summaries: PyTree) -> PyTree:
    """Leave out the units that some summaries carry, so that draws do not copy the data."""
    return jax.tree.map(
        lambda node: None if is_sample(node) else node, summaries, is_leaf=is_sample
    )


def _attach(
    template: PyTree,
    detached: PyTree,
    weights: UInt8[Leaf, "... chunks rows"],
    wrap: Callable[[PyTree], PyTree],
) -> PyTree:
    def rebuild(node: PyTree, part: PyTree) -> PyTree:
        if is_sample(node):
            return node._replace(weights=wrap(weights))
        return None if part is None else wrap(part)

    return jax.tree.map(rebuild, template, detached, is_leaf=lambda n: n is None or is_sample(n))


@program()
def _resummarise(summary: Summariser, sample: Sample, guess: PyTree) -> tuple[PyTree, Flag]:
    summaries, converged = summary.compute(sample, guess)
    return _detach(summaries), converged


@program()
def null_shift(criterion: Distance, theta: Theta, summaries: PyTree) -> PyTree:
    """What makes the model hold exactly in the sample."""
    return criterion.null_shift(theta, summaries)


@program()
def _impose(criterion: Distance, shift: PyTree, summaries: PyTree) -> tuple[PyTree, Flag]:
    summaries, converged = criterion.impose(shift, summaries)
    return _detach(summaries), converged


def _lowest(
    problem: Problem,
    summaries: PyTree,
    starts: Float[np.ndarray, "starts params"],
    count: int,
    max_steps: int,
) -> Run:
    """For each draw, the lowest converged run from `starts`; of those that tie, the first."""
    runs = [
        solve_in_rounds(
            problem.criterion,
            summaries,
            np.tile(start, (count, 1)),
            problem.region,
            max_steps,
            damping=WARM,
        )
        for start in starts
    ]
    values = [np.where(run.status == Status.CONVERGED, run.value, np.inf) for run in runs]
    lowest = values <= np.min(values, axis=0) + SAME_VALUE * runs[0].magnitude
    both = jax.tree.map(lambda *parts: np.stack(parts), *runs)
    return take(both, (lowest.argmax(axis=0), np.arange(count)))


def solve_draws(
    problem: Problem,
    weights: UInt8[np.ndarray, "draws chunks rows"],
    starts: Float[np.ndarray, "starts params"],
    max_steps: int,
    shift: PyTree | None,
    cov_type: str | None,
) -> dict[str, Shaped[np.ndarray, "draws ..."]]:
    """Redo every stage for each row of `weights`.

    Returns the reported ``values``, each draw's ``status`` and whether it is ``on_bound``. With a
    `shift` it adds ``null``, the criterion with the model imposed, and with a `cov_type` each
    draw's own ``covariance``.
    """
    count, region, template = len(weights), problem.region, problem.summaries
    sample = problem.sample._replace(weights=Each(weights))
    parts, ready = batched(_resummarise, problem.summary, sample, template)
    summaries = _attach(template, parts, weights, Each)
    runs = _lowest(problem, summaries, starts, count, max_steps)
    status = np.where(ready, runs.status, Status.FIRST_STAGE_FAILED)
    touching = (runs.theta <= region.lower) | (runs.theta >= region.upper)
    values, jacobians = problem._replace(summaries=summaries).reported(runs.theta)
    result = {
        "values": values,
        "status": status,
        "on_bound": (touching & (region.lower < region.upper)).any(axis=1),
    }

    if shift is not None:
        imposed, settled = batched(_impose, problem.criterion, shift, summaries)
        null = _lowest(
            problem, _attach(template, imposed, weights, Each), starts[:1], count, max_steps
        )
        usable = ready & settled & (null.status == Status.CONVERGED)
        result["null"] = np.where(usable, null.value, np.nan)

    def covariance(draw: int) -> np.ndarray:
        if status[draw] != Status.CONVERGED:
            return np.full((values.shape[1], values.shape[1]), np.nan)
        own = problem._replace(
            sample=problem.sample._replace(weights=weights[draw]),
            summaries=_attach(template, take(parts, draw), weights[draw], lambda part: part),
        )
        inference = infer(own, runs.theta[draw], str(cov_type))
        return jacobians[draw] @ inference.covariance @ jacobians[draw].T

    if cov_type is not None:
        result["covariance"] = np.stack(in_threads(covariance, range(count)))
    return result
