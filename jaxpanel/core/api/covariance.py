"""The kind of objective for a structure of covariances, and perhaps of means."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.core.api.kinds import STATIC, OnRows, Posed
from jaxpanel.core.api.samples import Counting, read_sample
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.covariance import METHODS, CovarianceFit
from jaxpanel.core.objectives.full_information import FullInformation, Patterned
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.coverage import Census, Coverage, Members, pattern_keys
from jaxpanel.core.summaries.grouped import GroupMoments, PairwiseMoments
from jaxpanel.core.summaries.moments import CompleteMoments, Moments, WeightedMoments
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Summariser, summarise
from jaxpanel.core.tracing import MomentFunctions, trace_moments
from jaxpanel.errors import DataError, ModelError
from jaxpanel.options import check_choice, check_count
from jaxpanel.runtime.trees import PyTree, any_traced, held

Summaries = Moments | GroupMoments | Patterned


def _census(rows: np.ndarray, group: np.ndarray, count: int) -> Census:
    if set(group.tolist()) != set(range(count)):
        raise DataError(
            f"The units' groups must be the numbers from 0 to {count - 1}, all of them."
        )
    return Census(*np.unique(pattern_keys(rows, group), return_counts=True), rows.shape[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CovarianceKind(OnRows):
    """See `core.covariance`."""

    mean: Callable[..., PyTree] | None = field(metadata=STATIC)
    groups: int | None = field(metadata=STATIC)
    missing: str | None = field(metadata=STATIC)

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("missing", self.missing, (None, "fiml", "pairwise"))
        if self.groups is not None:
            check_count("groups", self.groups)
        if self.missing == "fiml" and self.mean is None:
            raise ModelError('missing="fiml" needs a mean. For free means, make them parameters.')
        if self.missing == "pairwise" and self.method in ("ml", "gls"):
            raise ModelError(
                f"Pairwise covariances need not form the matrix that {self.method!r} needs."
            )

    @property
    def plain(self) -> bool:
        """Whether the data are the complete rows of one group, with free means."""
        return self.mean is None and self.groups is None and self.missing is None

    @property
    def summariser(self) -> Summariser:
        """Two methods need fourth moments too. Complete groups are a case of pairwise ones."""
        weighted = self.method in ("diagonal", "optimal")
        if self.missing == "fiml":
            return FullInformation()
        if not self.plain:
            return PairwiseMoments(self.method if weighted else None)
        if weighted:
            return WeightedMoments(CompleteMoments(), self.method == "diagonal")
        return CompleteMoments()

    def _members(self, data: PyTree) -> tuple[Members, Coverage]:
        """Without `missing`, a NaN or a group that does not exist makes every moment NaN."""
        if self.groups is not None and not (isinstance(data, tuple) and len(data) == 2):
            raise DataError("With groups, the data are a pair: the rows, and each row's group.")
        rows, group = data if self.groups is not None else (data, np.zeros(len(data), int))
        xp = jnp if any_traced(data) else np
        rows = xp.asarray(rows, float)
        group = xp.asarray(group).astype(np.int32)
        if rows.ndim != 2:
            raise DataError(f"The data must be an array (units, columns), not {rows.shape}.")
        count = self.groups or 1
        if self.missing is None:
            census = _census(np.zeros((count, rows.shape[1])), np.arange(count), count)
            units = Members(rows, group, 0 * group)
            origin = xp.where(((group >= 0) & (group < count)).all(), rows.mean(0), np.nan)
        elif any_traced(data):
            raise DataError("With missing=, the data cannot be traced. Their weights can.")
        else:
            census = _census(rows, group, count)
            units = census.members(rows, group)
            origin = np.nanmean(rows, 0)
        origins = xp.tile(held(origin), (count, 1))
        return units, census.coverage(origins, self.missing or "two-stage", self.mean is not None)

    def read(self, data: PyTree, counting: Counting) -> tuple[Sample, Summaries]:
        """The sample, and its moments or its patterns' sums."""
        if self.plain:
            sample = self.sample(data, counting)
            return sample, summarise(self.summariser, sample, None)[0]
        units, cover = self._members(data)
        sample = read_sample(units, counting)
        guess = Patterned(sample, cover) if self.missing == "fiml" else GroupMoments(cover)
        return sample, summarise(self.summariser, sample, guess)[0]

    def pose(self, summary: Summaries, start: Labelled, region: Region) -> Posed:
        """Check the functions' shapes."""
        if isinstance(summary, Moments):
            size = len(summary.covariance)
            pairwise = False
        else:
            size = summary.cover.origin.shape[1]
            pairwise = summary.cover.overlap is not None

        def check(role: str, shape: tuple[int, ...], axes: int) -> None:
            if shape != (size,) * axes:
                raise ModelError(
                    f"Your {role} returns shape {shape}, but the data have {size} columns, so it "
                    f"must be {' by '.join([str(size)] * axes)}."
                )

        functions = MomentFunctions(self.function, self.mean, self.groups)
        traced = trace_moments(functions, start, size, check)
        if self.missing == "fiml":
            return Posed(self.summariser, FullInformation(traced), summary, traced)
        return Posed(self.summariser, CovarianceFit(traced, self.method, pairwise), summary, traced)
