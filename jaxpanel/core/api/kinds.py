"""The four kinds of objective: how each reads data, and which criterion of the engine it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import jax
from jax import Array
from jaxtyping import Float

from jaxpanel.core.api.samples import Counting, as_array, read_sample
from jaxpanel.core.criterion import Criterion
from jaxpanel.core.labels import Labelled
from jaxpanel.core.linalg import cholesky
from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.objectives.likelihood import Likelihood
from jaxpanel.core.objectives.means import Means
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Summariser
from jaxpanel.core.tracing import ForEachUnit, MomentVector, check_scalar, trace, trace_conditions
from jaxpanel.errors import DataError, ModelError
from jaxpanel.runtime.frozen import Traced
from jaxpanel.runtime.trees import PyTree

STATIC = {"static": True}


class Posed(NamedTuple):
    """The engine's view of an objective, once the parameters' shapes are known.

    For GMM, the summaries still lack a `weight` if its earlier steps are yet to be taken.
    """

    summariser: Summariser
    criterion: Criterion
    summaries: PyTree
    function: Traced

    def problem(self, sample: Any, region: Region) -> Problem:
        """The same with its sample, which only inference needs, and its bounds."""
        return Problem(self.summariser, self.criterion, sample, self.summaries, region)


def _one_unit(sample: Sample) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[2:], leaf.dtype), sample.units)


def _units(summary: Sample | Staged) -> Sample:
    return summary.sample if isinstance(summary, Staged) else summary


def _staged(summary: Sample | Staged, count: int, start: Labelled, region: Region) -> Staged:
    if isinstance(summary, Staged):
        return summary
    return Staged.of(summary, start.values, region, count)


@dataclass(frozen=True, eq=False)
class Kind(ABC):
    """A user's function with its options."""

    function: Callable[..., PyTree] = field(metadata=STATIC)
    method: str = field(metadata=STATIC)

    def sample(self, data: PyTree, counting: Counting) -> Sample:
        """Read a pytree of arrays, whose first axis runs over the units."""
        return read_sample(data, counting)

    def summarise(self, sample: Sample) -> PyTree:
        """What can be summed without the parameters. By default nothing can."""
        return sample

    def read(self, data: PyTree, counting: Counting) -> tuple[Sample, PyTree]:
        """The `sample`, and its summary."""
        sample = self.sample(data, counting)
        return sample, self.summarise(sample)

    @abstractmethod
    def pose(self, summary: PyTree, start: Labelled, region: Region) -> Posed:
        """Trace the function at parameters like `start`."""


@dataclass(frozen=True, eq=False)
class OnRows(Kind):
    """A kind whose data are a matrix."""

    def sample(self, data: PyTree, counting: Counting) -> Sample:
        """Read an array with a row for each unit."""
        rows = as_array(data).astype(float)
        if rows.ndim not in (1, 2):
            raise DataError(f"The data must be an array (units, columns), not {rows.shape}.")
        return read_sample(rows[:, None] if rows.ndim == 1 else rows, counting)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LikelihoodKind(Kind):
    """See `core.likelihood`."""

    def pose(self, summary: Sample, start: Labelled, region: Region) -> Posed:
        """Check that the function gives one number."""
        loglik = trace("log-likelihood", self.function, start, _one_unit(summary))
        check_scalar(loglik)
        criterion = Likelihood(ForEachUnit(loglik))
        return Posed(criterion, criterion, summary, loglik)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MomentKind(Kind):
    """See `core.moments`."""

    center: bool = field(metadata=STATIC)
    weight: Float[Array, "conditions conditions"] | None

    def pose(self, summary: Sample | Staged, start: Labelled, region: Region) -> Posed:
        """Any weight of the user's is the first step's."""
        unit = _one_unit(_units(summary))
        moments = trace("moment function", MomentVector(self.function), start, unit)
        count = prod(moments.shape)
        staged = _staged(summary, count, start, region)
        if self.weight is not None:
            if self.weight.shape != (count, count):
                raise ModelError(f"weight must be a positive definite {count} by {count} matrix.")
            staged = staged._replace(first_weight=cholesky(self.weight).T)
        criterion = Gmm(Means(ForEachUnit(moments), self.center), self.method)
        return Posed(criterion, criterion, staged, moments)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CharacteristicKind(OnRows):
    """See `core.characteristic`."""

    def pose(self, summary: Sample | Staged, start: Labelled, region: Region) -> Posed:
        """The conditions read all units."""
        sample = _units(summary)
        statistic = trace_conditions(self.function, start, sample, sample.units.shape[2])
        staged = _staged(summary, statistic.function.shape[0], start, region)
        if staged.stage is None:
            staged = statistic.prepared(staged)
        criterion = Gmm(statistic, self.method)
        return Posed(criterion, criterion, staged, statistic.function)
