"""Solve a problem again for each draw of a batch.

Each stage is a program for one draw. On an accelerator it runs once for the batch, under `vmap`,
and its results stay on the device. On a CPU each core takes one draw at a time, with the programs
that the fit compiled. Draws go through `vmap` there only to share work: the sums that are linear in
the weights, and the reading of units from disk.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.infer import infer
from jaxpanel.core.inference import linear_sums
from jaxpanel.core.inference.bootstrap import picked, picked_rows
from jaxpanel.core.objectives.linear_gmm import LinearGmm, Products
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import Flag, Theta
from jaxpanel.core.solvers.minimise import run_from
from jaxpanel.core.solvers.run import SAME_VALUE, Region, Run, Status
from jaxpanel.core.summaries.moments import CompleteMoments
from jaxpanel.core.summaries.poisson import Poisson
from jaxpanel.core.summaries.sample import Sample, is_sample
from jaxpanel.core.summaries.summariser import Summariser
from jaxpanel.runtime import batching, devices
from jaxpanel.runtime.batching import Call, Each, batched, map_members, member, together
from jaxpanel.runtime.programs import Program, program
from jaxpanel.runtime.stored import Stored
from jaxpanel.runtime.trees import PyTree, take

# Each core copies the picked units of a sample up to this size.
COPIED_BYTES = 1 << 27
# A sample's weights in every draw of a batch.
Weights = Each | Poisson


class Summaries(NamedTuple):
    """Each draw's summaries without their units, and whether its first stages converged."""

    parts: PyTree
    ready: PyTree


def _detach(summaries: PyTree) -> PyTree:
    """Leave out the units that some summaries carry, so that draws do not copy the data."""
    return jax.tree.map(
        lambda node: None if is_sample(node) else node, summaries, is_leaf=is_sample
    )


def _attach(template: PyTree, parts: PyTree, weights: Weights) -> PyTree:
    def rebuild(node: PyTree, part: PyTree) -> PyTree:
        if is_sample(node):
            return node._replace(weights=weights)
        return None if part is None else Each(part)

    return jax.tree.map(rebuild, template, parts, is_leaf=lambda n: n is None or is_sample(n))


def _on_disk(arguments: PyTree) -> bool:
    nodes = jax.tree.leaves(arguments, is_leaf=is_sample)
    return any(is_sample(node) and isinstance(node.units, Stored) for node in nodes)


@program()
def _resummarise(summary: Summariser, sample: Sample, guess: PyTree) -> tuple[PyTree, Flag]:
    summaries, converged = summary.compute(sample, guess)
    return _detach(summaries), converged


@program()
def _from_products(
    static: tuple[LinearGmm, bool], products: Products, sample: Sample, guess: PyTree
) -> tuple[PyTree, Flag]:
    gmm, copying = static
    sample, whole = picked(sample) if copying else (sample, True)
    summaries, converged = gmm.from_products(products, sample, guess)
    return _detach(summaries), converged & whole


@program()
def _covariance(
    static: tuple[Summariser, Criterion, str],
    theta: Theta,
    sample: Sample,
    summaries: PyTree,
    region: Region,
) -> Float[Array, "estimates estimates"]:
    return infer(Problem(*static[:2], sample, summaries, region), theta, static[2]).covariance


def _lowest(runs: list[Run]) -> Run:
    """For each draw, the lowest converged run; of those that tie, the first."""
    xp = runs[0].value.__array_namespace__()
    every = jax.tree.map(lambda *parts: xp.stack(parts), *runs)
    values = xp.where(every.status == Status.CONVERGED, every.value, np.inf)
    lowest = values <= values.min(axis=0) + SAME_VALUE * runs[0].magnitude
    return take(every, (lowest.argmax(axis=0), xp.arange(values.shape[1])))


warm_run = Program(run_from, static=1)
_lowest_on_device = Program(_lowest, static=0)


@dataclass(frozen=True, eq=False)
class Resampler:
    """Redoes every stage of a problem under other weights.

    Attributes
    ----------
    cov_type
        That of each draw's own covariance, or None if there is to be none.
    width
        How many draws go through `vmap` at once. On an accelerator, no batch may have more.
    """

    problem: Problem
    max_steps: int
    cov_type: str | None
    width: int

    @property
    def on_disk(self) -> bool:
        """Whether every pass over the units reads them from files."""
        return _on_disk(self.problem.sample)

    @cached_property
    def _shared(self) -> Call | None:
        """The program for the summary's linear sums, and its arguments beside the sample."""
        summary, guess = self.problem.summary, self.problem.summaries
        if type(summary) is CompleteMoments and (pairs := linear_sums.moment_pairs(guess)):
            return linear_sums.shared_moments, None, (guess, pairs)
        if isinstance(summary, LinearGmm) and (
            design := linear_sums.product_design(summary, guess)
        ):
            return linear_sums.shared_products, summary, (design,)
        return None

    def narrowed(self, weights: Weights, budget: int) -> "Resampler":
        """With a width whose stages take at most `budget` bytes, for weights like these."""
        summary, criterion, sample, template, region = self.problem[:5]
        one = jax.tree.map(batching.as_members, _detach(template))
        sample, summaries = sample._replace(weights=weights), _attach(template, one, weights)
        start = np.zeros(len(region.lower))
        calls: list[Call] = [(_resummarise, summary, (sample, template))]
        if self._shared is not None:
            calls.append((*self._shared[:2], (sample, *self._shared[2])))
        calls.append((warm_run, criterion, (summaries, start, region, self.max_steps)))
        if self.cov_type is not None:
            arguments = Each(start[None]), sample, summaries, region
            calls.append((_covariance, (summary, criterion, self.cov_type), arguments))
        return replace(self, width=batching.widest(calls, self.width, budget))

    def placed(self, weights: Weights) -> Weights:
        """The weights for the methods below. On an accelerator, the last draw fills the batch."""
        if not devices.vectorised():
            return weights
        full = np.minimum(np.arange(self.width), batching.count_members(weights) - 1)
        move = jax.device_put if devices.mesh() is None else np.asarray
        return map_members(lambda members: Each(move(members[full])), weights)

    def _run(
        self, function: Program, static: Hashable, *arguments: PyTree, sharing: bool = False
    ) -> PyTree:
        if devices.vectorised():
            return together(function, static, *arguments)
        width = self.width if sharing or _on_disk(arguments) else None
        return batched(function, static, *arguments, width=width)

    def _copies(self, weights: Weights) -> bool:
        """Whether linear GMM gains by leaving out the units that a draw does not pick."""
        sample = self.problem.sample
        if devices.vectorised() or devices.mesh() is not None or self.on_disk:
            return False
        return (
            isinstance(self.problem.criterion, LinearGmm)
            and isinstance(weights, Each)
            and sample.clusters is None
            and picked_rows(sample) < 0.75 * sample.present.shape[1]
            and sum(leaf.nbytes for leaf in jax.tree.leaves(sample.units)) <= COPIED_BYTES
        )

    def summarise(self, weights: Weights) -> Summaries:
        """Each draw's summaries."""
        summary, guess = self.problem.summary, self.problem.summaries
        sample = self.problem.sample._replace(weights=weights)
        if self._shared is None:
            return Summaries(*self._run(_resummarise, summary, sample, guess))
        function, static, rest = self._shared
        sums = self._run(function, static, sample, *rest, sharing=True)
        if isinstance(summary, LinearGmm):
            static = summary, self._copies(weights)
            return Summaries(*self._run(_from_products, static, Each(sums), sample, guess))
        moments, precise = sums[0], jax.device_get(sums[1])
        if not precise.all():
            careful = self._run(_resummarise, summary, sample, guess)[0]
            moments = jax.tree.map(
                lambda one, other: np.where(precise, one.T, other.T).T,
                *jax.device_get((moments, careful)),
            )
        return Summaries(moments, np.ones_like(precise))

    def _solve(self, summaries: PyTree, starts: Float[np.ndarray, "starts params"]) -> Run:
        criterion, region, steps = self.problem.criterion, self.problem.region, self.max_steps

        runs = [self._run(warm_run, criterion, summaries, each, region, steps) for each in starts]
        if len(runs) == 1:
            return runs[0]
        return (_lowest_on_device if devices.vectorised() else _lowest)(runs)

    def _covariances(self, weights: Weights, summaries: PyTree, runs: Run) -> PyTree:
        """In the solver's coordinates. Those of draws that failed mean nothing."""
        problem, cov_type = self.problem, str(self.cov_type)
        sample = problem.sample._replace(weights=weights)
        if devices.vectorised() or self.on_disk:
            static = problem.summary, problem.criterion, cov_type
            return self._run(
                _covariance, static, Each(runs.theta), sample, summaries, problem.region
            )

        def covariance(draw: int) -> np.ndarray | None:
            if runs.status[draw] != Status.CONVERGED:
                return None
            units, own = member((sample, summaries), draw)
            drawn = problem._replace(sample=units, summaries=own)
            return infer(drawn, runs.theta[draw], cov_type).covariance

        return batching.in_threads(covariance, range(len(runs.theta)))

    def estimates(
        self,
        weights: Weights,
        drawn: Summaries,
        starts: Float[np.ndarray, "starts params"],
        informed: Bool[np.ndarray, " params"],
    ) -> dict[str, Shaped[np.ndarray, "draws ..."]]:
        """The reported ``values``, each draw's ``status``, and whether it is ``on_bound``.

        With a `cov_type` there is also each draw's own ``covariance``. `informed` marks the
        parameters on which the whole sample has information.
        """
        problem, region = self.problem, self.problem.region
        summaries = _attach(problem.summaries, drawn.parts, weights)
        runs = self._solve(summaries, starts)
        unscaled = problem._replace(summaries=summaries).unscaled(runs.theta, self._run)
        inner = None if self.cov_type is None else self._covariances(weights, summaries, runs)
        theta, status, peak, ready, unscaled, inner = jax.device_get(
            (runs.theta, runs.status, runs.peak, drawn.ready, unscaled, inner)
        )
        values, jacobians = problem.rescaled(*unscaled)
        # A parameter that no unit of a draw informs stays at the estimate, and would seem precise.
        flat = ((peak == 0) & informed).any(axis=1)
        spurious = flat | problem.charts.cornered(theta, region.lower)
        status = np.where(spurious & (status == Status.CONVERGED), Status.NOT_A_MINIMUM, status)
        status = np.where(ready, status, Status.FIRST_STAGE_FAILED)
        touching = (theta <= region.lower) | (theta >= region.upper)
        result = {
            "values": values,
            "status": status,
            "on_bound": (touching & (region.lower < region.upper)).any(axis=1),
        }
        if inner is not None:
            result["covariance"] = np.full((*values.shape, values.shape[1]), np.nan)
            for draw in np.flatnonzero(status == Status.CONVERGED):
                result["covariance"][draw] = jacobians[draw] @ inner[draw] @ jacobians[draw].T
        return result
