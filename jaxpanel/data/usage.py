"""The account of which units and rows an estimator used, and which it left out."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from math import prod
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxpanel.data.blocks import Blocks, over_processes, select
from jaxpanel.data.reading import NO_ROW, Cells, Reading
from jaxpanel.data.sampling import WEIGHTLESS, UnitWeights
from jaxpanel.data.spacing import check_spacing
from jaxpanel.data.statistics import Extremes, merge
from jaxpanel.errors import DataError, JaxpanelError, JaxpanelWarning
from jaxpanel.runtime.trees import PyTree

# From a block's values, and the cells that earlier filters left: a mask of the usable cells.
Filter = Callable[[PyTree, np.ndarray], np.ndarray]
OUTSIDE = "it is outside the subset"


class Dropped(NamedTuple):
    """Rows left out for one reason, and the number of units that this removed altogether."""

    reason: str
    units: int
    rows: int


class Bits(NamedTuple):
    """A block's mask, in an eighth of the space."""

    packed: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def of(cls, mask: np.ndarray) -> "Bits":
        """Pack a mask."""
        return cls(np.packbits(mask.ravel("F")), mask.shape)

    def mask(self) -> np.ndarray:
        """Unpack it."""
        return np.unpackbits(self.packed, count=prod(self.shape)).reshape(self.shape, order="F") > 0


class Usage(NamedTuple):
    """The sample behind an estimate. `clusters` numbers each used unit's cluster from zero.

    `ids` and `clusters` are those of this process, and `cluster_labels` the clusters' own values.
    `periods` marks those with a used row. `alerts` are the warnings about how the data and the
    formula were read. `cells` marks the used rows of each block. Sampling `weights` are those of
    the `ids`, and have a mean of one over all processes. `remedy` follows a message about units
    that were left out. `skipped` counts the panel's periods before the first of the `periods`.
    """

    nobs: int
    n_units: int
    dropped: tuple[Dropped, ...]
    periods: np.ndarray
    clusters: np.ndarray | None
    n_clusters: int | None
    ids: pd.Index
    cluster_labels: pd.Index | None
    alerts: tuple[JaxpanelWarning, ...]
    cells: tuple[Bits, ...] = ()
    weights: UnitWeights | None = None
    remedy: str = ""
    skipped: int = 0

    def rows(self) -> np.ndarray:
        """The periods that are used of each of the `ids`, (units, periods)."""
        used = np.concatenate([block.mask() for block in self.cells])
        return used[used.any(axis=1)]

    def kept(self) -> np.ndarray:
        """Which of the units that were read are used."""
        return np.concatenate([block.mask().any(axis=1) for block in self.cells])

    def by_block(self, values: np.ndarray) -> list[np.ndarray]:
        """Cut one value for each of the `ids` into the blocks of the used units."""
        sizes = [int(block.mask().any(axis=1).sum()) for block in self.cells]
        return np.split(values, np.cumsum(sizes)[:-1])

    def with_weights(self, units: Blocks[PyTree]) -> Blocks[tuple[PyTree, np.ndarray]]:
        """Each block of the used units beside their sampling weights, or beside ones."""
        values = (
            np.broadcast_to(1.0, len(self.ids)) if self.weights is None else self.weights.values
        )
        return units.map(lambda *pair: pair, self.by_block(values))

    def mean(self, units: Blocks[np.ndarray]) -> np.ndarray:
        """The weighted mean of each entry, over the units that have it."""

        def sums(block: tuple[np.ndarray, np.ndarray]) -> list[np.ndarray]:
            values, weights = block
            return [np.tensordot(weights, x, 1) for x in (np.nan_to_num(values), ~np.isnan(values))]

        return np.divide(*self.with_weights(units).total(sums))


def _normalised(weights: UnitWeights, kept: np.ndarray, count: int) -> UnitWeights:
    values = weights.values[kept]
    # The total of the weights as they were given may overflow.
    values = values / over_processes(Extremes.of(values)).high
    return weights._replace(values=values * (count / over_processes(values.sum())))


def _restricted(cells: Cells, units: np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: select(leaf, units), cells.values)


def select_units(
    reading: Reading,
    filters: Mapping[str, Filter],
    alerts: Sequence[JaxpanelWarning] = (),
    if_empty: JaxpanelError | None = None,
    remedy: str = "",
    lags: bool = True,
) -> tuple[Blocks[PyTree], Usage]:
    """Apply the filters in turn, and count what each removes. Their keys give the reasons.

    A subset comes before them all.
    Returns the values of the units that keep a row. `if_empty` is a model's own error for none.
    `remedy` says how to keep the units that the filters remove. `lags` is whether the values are
    (units, periods, variables), and a step that is too short may be why no row is left.
    """

    def account(cells: Cells) -> tuple[PyTree, Bits, PyTree]:
        masks = [cells.has_row, cells.has_row]
        if cells.chosen is not None:
            masks[1] = cells.has_row & cells.chosen
        for usable in filters.values():
            masks.append(masks[-1] & usable(cells.values, masks[-1]))
        units = [mask.any(axis=1) for mask in masks]
        counts = [list(map(np.count_nonzero, pair)) for pair in zip(units, masks, strict=True)]
        if cells.beyond is not None:
            rows = cells.row_counts()
            counts[0] = [np.count_nonzero(rows), rows.sum()]
        return units[-1], Bits.of(masks[-1]), (np.array(counts), masks[-1].any(axis=0))

    kept, cells, sums = zip(*reading.blocks.map(account), strict=True)
    counts, periods = over_processes(reduce(merge, sums))
    (ids, clusters, labels, weights), dropped = reading.roster, []
    if weights is not None and (lost := over_processes(np.array(weights.left_out))).any():
        dropped.append(Dropped(WEIGHTLESS, *lost.tolist()))
    for reason, before, after in zip([OUTSIDE, *filters], counts, counts[1:], strict=False):
        if before[1] > after[1]:
            dropped.append(Dropped(reason, *(before - after).tolist()))
        if reason == OUTSIDE:
            if before[1] and not after[1]:
                raise DataError(NO_ROW)
        elif not after[1]:
            if lags:
                check_spacing(reading)
            text = f"No rows are left after dropping those with: {reason}. {remedy}"
            raise if_empty or DataError(text.strip())

    units, groups = np.concatenate(kept), None
    if clusters is not None and labels is not None:
        present = over_processes(np.bincount(clusters[units], minlength=len(labels)) > 0)
        clusters, labels = (np.cumsum(present) - 1)[clusters[units]], labels[present]
        if (groups := len(labels)) < 2:
            raise DataError("All units lie in one cluster. Clustering needs many.")
    n_units, nobs = counts[-1].tolist()
    ids, every = ids if units.all() else ids[units], (*reading.alerts, *alerts)
    counted = nobs, n_units, tuple(dropped), periods
    weights = None if weights is None else _normalised(weights, units, n_units)
    remedy = remedy if any(each.reason in filters for each in dropped) else ""
    usage = Usage(*counted, clusters, groups, ids, labels, every, cells, weights, remedy)
    usage = usage._replace(skipped=reading.skipped)
    return reading.blocks.map(_restricted, kept), usage


def has_all(values: np.ndarray, _: object = None) -> np.ndarray:
    """The filter that keeps the cells with every variable."""
    return ~np.isnan(values).any(axis=2)


def has_any(values: np.ndarray, _: object = None) -> np.ndarray:
    """The filter that keeps the cells with some variable."""
    return ~np.isnan(values).all(axis=2)
