"""Which columns the units of each group have, and so which moments the data show.

A group's moments are one vector: its means, and then the lower triangle of its covariance.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxpanel.core.linalg import restrict, unvech, vech, whitener
from jaxpanel.core.shapes import AnyArray, Leaf
from jaxpanel.core.summaries.sample import bucket
from jaxpanel.runtime.arrays import map_over, namespace
from jaxpanel.runtime.lapack import each_matrix
from jaxpanel.runtime.trees import PyTree, take

MISSING = ("two-stage", "fiml", "pairwise")
# The covariance of fewer units says next to nothing: that of one is zero.
FEWEST_IN_PAIR = 3
GROUP_BYTES = 4


class Members(NamedTuple):
    """Units' values with NaN where missing, their groups, and their patterns within those."""

    values: Float[Leaf, "*units columns"]
    group: Int[Leaf, "*units"]
    pattern: Int[Leaf, "*units"]


class Coverage(NamedTuple):
    """What does not change with the units' weights.

    Attributes
    ----------
    origin
        A point near each group's mean. Sums about it keep their digits.
    observed
        The columns that each pattern has. Patterns that only pad the array have none.
    seen, chosen
        The moments that are conditions; and their positions, one group after the other.
    overlap
        For pairwise moments, the factors by which missing values change their covariances.
    """

    origin: Float[Leaf, "groups columns"]
    observed: Bool[Leaf, "groups patterns columns"]
    seen: Bool[Leaf, "groups terms"]
    chosen: Int[Leaf, " conditions"]
    overlap: Float[Leaf, "groups terms terms"] = None

    @property
    def columns(self) -> Bool[Leaf, "groups columns"]:
        """The columns that a group has at all."""
        return self.observed.any(axis=1)


def joined(
    mean: Shaped[AnyArray, "*batch columns"], square: Shaped[AnyArray, "*batch columns columns"]
) -> Shaped[Leaf, "*batch terms"]:
    """Means and covariances as one vector."""
    return namespace(mean, square).concatenate([mean, vech(square)], axis=-1)


def parted(
    terms: Shaped[AnyArray, "*batch terms"],
) -> tuple[Shaped[Leaf, "*batch columns"], Shaped[Leaf, "*batch columns columns"]]:
    """The way back."""
    size = int(np.sqrt(2 * terms.shape[-1] + 2.25) - 1)
    return terms[..., :size], unvech(terms[..., size:])


def outer(rows: Shaped[AnyArray, "*batch columns"]) -> Shaped[AnyArray, "*batch columns columns"]:
    """Each row times itself."""
    return rows[..., :, None] * rows[..., None, :]


@cache
def one_group(size: int) -> Coverage:
    """One group that has all of so many columns, and free means."""
    seen = joined(np.zeros((1, size), bool), np.ones((1, size, size), bool))
    return Coverage(np.zeros((1, size)), np.ones((1, 1, size), bool), seen, np.flatnonzero(seen))


def each_group(function: Callable[[PyTree], Array], arrays: PyTree) -> Array:
    """A portable `vmap`, for a function that factorises each group's own matrix."""
    if len(jax.tree.leaves(arrays)[0]) == 1:
        return function(take(arrays, 0))[None]
    if namespace(arrays) is np:
        return map_over(function, arrays)
    return each_matrix(function, arrays)


def whiteners(
    variances: Float[Array, "groups terms terms"], cover: Coverage
) -> Float[Array, "groups terms terms"]:
    """Each group's, among the moments that are conditions."""
    return each_group(lambda own: whitener(restrict(*own)), (variances, cover.seen))


def whitened(
    terms: Float[Array, "groups terms"],
    variances: Float[Array, "groups terms terms"],
    cover: Coverage,
) -> Float[Array, " conditions"]:
    """Those of the terms that are conditions, made uncorrelated and of variance one."""
    seen = namespace(terms, cover).where(cover.seen, terms, 0.0)
    return (whiteners(variances, cover) @ seen[..., None]).ravel()[cover.chosen]


def by_group(
    terms: Float[Array, "rows terms"],
    group: Int[Array, " rows"],
    matrices: Float[Array, "groups terms outputs"],
) -> Float[Array, "rows outputs"]:
    """Each row times the matrix of its group."""
    if len(matrices) == 1:
        return terms @ matrices[0]
    own = group[:, None] == np.arange(len(matrices))
    return namespace(terms, matrices).tensordot(own[:, :, None] * terms[:, None], matrices, 2)


def pattern_keys(
    values: Float[np.ndarray, "units columns"], group: Int[np.ndarray, " units"]
) -> Shaped[np.ndarray, " units"]:
    """One value for each unit, which sorts by its group and tells which columns it has."""
    number = group.astype(f">u{GROUP_BYTES}").view(np.uint8).reshape(-1, GROUP_BYTES)
    packed = np.ascontiguousarray(np.hstack([number, np.packbits(~np.isnan(values), axis=1)]))
    return packed.view(f"V{packed.shape[1]}").ravel()


class Census(NamedTuple):
    """The distinct `pattern_keys` of so many columns, and how many units have each."""

    keys: Shaped[np.ndarray, " _keys"]
    counts: Int[np.ndarray, " _keys"]
    size: int

    @property
    def group(self) -> Int[np.ndarray, " _keys"]:
        """Each pattern's group."""
        raw = self.keys.view(np.uint8).reshape(len(self.keys), -1)[:, :GROUP_BYTES]
        return np.ascontiguousarray(raw).view(f">u{GROUP_BYTES}").ravel().astype(int)

    @property
    def sizes(self) -> Int[np.ndarray, " groups"]:
        """The numbers of units in the groups."""
        return np.bincount(self.group, self.counts).astype(int)

    @property
    def patterns(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each group, the columns of its patterns, and their counts."""
        raw = self.keys.view(np.uint8).reshape(len(self.keys), -1)[:, GROUP_BYTES:]
        observed, group = np.unpackbits(raw, axis=1, count=self.size) > 0, self.group
        return [(observed[group == g], self.counts[group == g]) for g in range(group.max() + 1)]

    @property
    def pair_counts(self) -> Float[np.ndarray, "groups columns columns"]:
        """How many of a group's units have both of two columns."""
        return np.array([(has.T * counts) @ (has * 1.0) for has, counts in self.patterns])

    @property
    def complete(self) -> bool:
        """Whether all units of a group have the same columns."""
        return len(self.keys) == int(self.group.max()) + 1

    def members(
        self, values: Float[np.ndarray, "units columns"], group: Int[np.ndarray, " units"]
    ) -> Members:
        """Number some units' patterns."""
        first = np.searchsorted(self.group, group)
        pattern = np.searchsorted(self.keys, pattern_keys(values, group)) - first
        return Members(values, group.astype(np.int32), pattern.astype(np.int32))

    def _overlap(self) -> Float[np.ndarray, "groups terms terms"]:
        """The share of units that two moments have in common, over the product of their own."""
        factors = []
        for has, counts in self.patterns:
            enters = joined(has, outer(has)) * 1.0
            both = (enters.T * counts) @ enters / counts.sum()
            factors.append(both / outer(np.where(np.diag(both) > 0, np.diag(both), 1.0)))
        return np.array(factors)

    def coverage(self, origin: Leaf, missing: str, with_mean: bool) -> Coverage:
        """For one of the ways in `MISSING`. The means are conditions only `with_mean`."""
        patterns = self.patterns
        pairs = self.pair_counts >= (FEWEST_IN_PAIR if missing == "pairwise" else 1)
        columns = pairs.diagonal(axis1=1, axis2=2)
        seen = joined(columns & with_mean, pairs)
        cover = Coverage(origin, columns[:, None], seen, np.flatnonzero(seen))
        if missing == "pairwise":
            return cover._replace(overlap=None if self.complete else self._overlap())
        width = bucket(max(len(has) for has, _ in patterns))
        observed = np.array([np.pad(has, ((0, width - len(has)), (0, 0))) for has, _ in patterns])
        return cover._replace(observed=observed)
