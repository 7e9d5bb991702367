"""The kind of objective for covariances with means, groups or missing values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Shaped

from jaxpanel.core.api.kinds import STATIC, Kind, Posed
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.grouped import FullInformation, GroupFit, Patterned
from jaxpanel.core.shapes import Leaf
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.coverage import Census, Members, pattern_keys
from jaxpanel.core.summaries.grouped import GroupMoments, PairwiseMoments
from jaxpanel.core.summaries.patterns import pattern_sums
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.core.tracing import GroupFunctions, trace_groups
from jaxpanel.errors import DataError, ModelError
from jaxpanel.options import check_choice, check_count
from jaxpanel.runtime.trees import PyTree, any_traced, held


def _census(rows: np.ndarray, group: np.ndarray, count: int) -> Census:
    if set(group.tolist()) != set(range(count)):
        raise DataError(
            f"The units' groups must be the numbers from 0 to {count - 1}, all of them."
        )
    return Census(*np.unique(pattern_keys(rows, group), return_counts=True), rows.shape[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GroupedKind(Kind):
    """See `core.covariance`."""

    mean: Callable[..., PyTree] | None = field(metadata=STATIC)
    groups: int | None = field(metadata=STATIC)
    missing: str | None = field(metadata=STATIC)

    @property
    def summariser(self) -> PairwiseMoments:
        """Complete rows are a special case of pairwise ones."""
        return PairwiseMoments(self.method if self.method in ("diagonal", "optimal") else None)

    def _arrays(self, data: PyTree) -> tuple[Leaf, Leaf]:
        if self.groups is not None and not (isinstance(data, tuple) and len(data) == 2):
            raise DataError("With groups, the data are a pair: the rows, and each row's group.")
        rows, group = data if self.groups is not None else (data, np.zeros(len(data), int))
        xp = jnp if any_traced(data) else np
        rows, group = xp.asarray(rows, float), xp.asarray(group).astype(np.int32)
        if rows.ndim != 2:
            raise DataError(f"The data must be an array (units, columns), not {rows.shape}.")
        return rows, group

    def read(
        self, data: PyTree, weights: Shaped[ArrayLike, " units"] | Sequence[int | float] | None
    ) -> tuple[Sample, GroupMoments | Patterned]:
        """Without `missing`, a NaN or a group that does not exist makes every moment NaN."""
        (rows, group), count = self._arrays(data), self.groups or 1
        if self.missing is None:
            census = _census(np.zeros((count, rows.shape[1])), np.arange(count), count)
            known = ((group >= 0) & (group < count)).all()
            units, origin = Members(rows, group, 0 * group), jnp.where(known, rows.mean(0), jnp.nan)
        elif any_traced(data):
            raise DataError("With missing=, the data cannot be traced. Their weights can.")
        else:
            census = _census(rows, group, count)
            units, origin = census.members(rows, group), np.nanmean(rows, 0)
        origins = jnp.tile(held(origin), (count, 1))
        cover = census.coverage(origins, self.missing or "two-stage", self.mean is not None)
        sample = self.sample(units, weights)
        if self.missing == "fiml":
            return sample, Patterned(sample, cover, pattern_sums(sample, cover))
        return sample, summarise(self.summariser, sample, GroupMoments(cover))[0]

    def pose(self, summary: GroupMoments | Patterned, start: Labelled, region: Region) -> Posed:
        """Check the functions' shapes."""
        size = summary.cover.origin.shape[1]

        def check(role: str, shape: tuple[int, ...], axes: int) -> None:
            if shape != (size,) * axes:
                raise ModelError(
                    f"Your {role} returns shape {shape}, but the data have {size} columns."
                )

        terms = trace_groups(
            GroupFunctions(self.function, self.mean, self.groups), start, size, check
        )
        if self.missing == "fiml":
            return Posed(criterion := FullInformation(terms), criterion, summary, terms.stacked)
        distance = GroupFit(terms, self.method, summary.cover.overlap is not None)
        return Posed(self.summariser, distance, summary, terms.stacked)


def grouped_kind(
    structure: Callable[..., PyTree],
    method: str,
    mean: Callable[..., PyTree] | None,
    groups: int | None,
    missing: str | None,
) -> GroupedKind:
    """Check the options."""
    check_choice("missing", missing, (None, "fiml", "pairwise"))
    if missing == "fiml" and mean is None:
        raise ModelError('missing="fiml" needs a mean. For free means, make them parameters.')
    if missing == "pairwise" and method in ("ml", "gls"):
        raise ModelError(f"Pairwise covariances need not form the matrix that {method!r} needs.")
    return GroupedKind(structure, method, mean, groups and check_count("groups", groups), missing)
