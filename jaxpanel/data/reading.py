"""Read a table or files once, into blocks of arrays.

A model says what it reads from a `Grid`. That is the whole of a table in memory, where a formula
may look across units, or else each block of the files in turn.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpanel.data.blocks import Blocks, over_processes, side_by_side
from jaxpanel.data.formulas.subset import evaluate_subset
from jaxpanel.data.grid import CrossSection, Grid
from jaxpanel.data.panel import Panel
from jaxpanel.data.roster import Roster, join_rosters
from jaxpanel.data.sampling import UnitWeights
from jaxpanel.data.stream import Stream, gathered
from jaxpanel.errors import DataError, JaxpanelWarning, ModelError
from jaxpanel.runtime.streaming import mapped
from jaxpanel.runtime.trees import PyTree, take

Facts = TypeVar("Facts")
# In memory, a block has about so many pairs of a unit and a period.
BLOCK_CELLS = 1 << 17
CHOSEN = ("subset",)


class Cells(NamedTuple):
    """A block: its values, and which of its (units, periods) the table has a row for.

    `chosen` marks those in the user's subset, if there is one.
    """

    values: PyTree
    has_row: np.ndarray
    chosen: np.ndarray | None = None


class Part(NamedTuple):
    """What was read from one grid. `keys` name its arrays, and are the same for every grid."""

    keys: tuple[Hashable, ...]
    cells: Cells
    roster: Roster
    periods: tuple[str, ...] | None
    alerts: Sequence[JaxpanelWarning]


class Reading(NamedTuple):
    """All parts together. A cross-section has no `periods`, and one in its arrays."""

    keys: tuple[Hashable, ...]
    blocks: Blocks[Cells]
    roster: Roster
    periods: tuple[str, ...] | None
    alerts: Sequence[JaxpanelWarning]


def weighted(part: Part, weights: UnitWeights) -> Part:
    """The part with sampling weights. Units that have none go at once, so no model meets them."""
    if (kept := weights.values > 0).all():
        return part._replace(roster=part.roster._replace(weights=weights))
    left_out = int((~kept).sum()), int(part.cells.has_row[~kept].sum())
    ids, clusters, labels, _ = part.roster
    weights = UnitWeights(weights.name, weights.values[kept], left_out)
    roster = Roster(ids[kept], take(clusters, kept), labels, weights)
    return part._replace(cells=take(part.cells, kept), roster=roster)


def _check_weighted(roster: Roster) -> None:
    if roster.weights is not None and not over_processes(len(roster.ids)):
        raise DataError(f"The weight {roster.weights.name!r} is zero or missing for every unit.")


def _packed(pack: Callable[[PyTree], PyTree], cells: Cells) -> Cells:
    return Cells(pack(cells.values), *jax.tree.map(np.asfortranarray, cells[1:]))


def in_memory(part: Part, pack: Callable[[PyTree], PyTree]) -> Reading:
    """Cut the one part of a table into blocks, and `pack` the values of each."""
    _check_weighted(part.roster)
    units, periods = part.cells.has_row.shape
    step = max(BLOCK_CELLS // periods, 1)
    cuts = [partial(take, part.cells, slice(at, at + step)) for at in range(0, units, step)]
    packed = Blocks(cuts).map(partial(_packed, pack))
    return Reading(part.keys, Blocks([partial(Cells, *cells) for cells in packed]), *part[2:])


def from_disk(stream: Stream, parts: Iterator[Part], pack: Callable[[PyTree], PyTree]) -> Reading:
    """Put each part on the stream's shelf."""

    def shelve(part: Part) -> tuple[Part, Callable[[], Cells]]:
        leaves, tree = jax.tree.flatten(_packed(pack, part.cells))
        fetch = stream.shelf.put(leaves)
        emptied = part._replace(cells=Cells(None, np.zeros(0)))
        return emptied, lambda: jax.tree.unflatten(tree, fetch())

    done: list[tuple[Part, Callable[[], Cells]]] = []

    def read() -> tuple[()]:
        for part, maker in mapped(shelve, parts):
            if done and part.keys != done[0][0].keys:
                raise ModelError(
                    "The formula gives other columns in one block of the files than in the first. "
                    "Store the variable as a column."
                )
            done.append((part, maker))
        return ()

    gathered(read)
    first, roster = done[0][0], join_rosters([part.roster for part, _ in done])
    _check_weighted(roster)
    stream.check_apart(roster.ids)
    blocks = Blocks([maker for _, maker in done], stream.disk)
    return Reading(first.keys, blocks, roster, first.periods, first.alerts)


def read_variables(
    data: Any,
    evaluate: Callable[[Grid], tuple[Facts, Mapping[Any, np.ndarray]]],
    cluster: Hashable,
    cross_section: bool = False,
    *,
    unit_weights: Hashable = None,
    subset: str | None = None,
    keep_outside: bool = False,
) -> tuple[Facts, Reading]:
    """Apply `evaluate`, which gives facts that hold for all units, and arrays (units, periods).

    The blocks' values are (units, periods, variables), in the order of the reading's `keys`. The
    data must be a panel, unless a `cross_section` will do.

    Outside the `subset` all variables are missing, though lags still read those rows. A model whose
    equations or instruments reach into other rows asks to `keep_outside`. It then gets one more
    variable, `CHOSEN`, which is zero in the subset and missing elsewhere.
    """
    facts: list[Facts] = []

    def read(grid: Grid) -> Part:
        if grid.periods is None and not cross_section:
            raise DataError("This estimator needs a panel. Give scan_parquet a unit and a time.")
        chosen = None if subset is None else evaluate_subset(subset, grid)
        grid.ignored = None if chosen is None or keep_outside else ~chosen
        own, variables = evaluate(grid)
        facts.append(own)
        if chosen is not None and keep_outside:
            variables = {**variables, CHOSEN: np.where(chosen, 0.0, np.nan)}
        elif chosen is not None:
            variables = {key: np.where(chosen, each, np.nan) for key, each in variables.items()}
        cells = Cells(list(variables.values()), grid.has_row, chosen)
        weights = None if unit_weights is None else grid.weights(unit_weights)
        part = Part(tuple(variables), cells, grid.roster(cluster), grid.periods, grid.alerts)
        return part if weights is None else weighted(part, weights)

    if isinstance(data, Stream):
        reading = from_disk(data, map(read, data.grids()), side_by_side)
    else:
        plain = cross_section and not isinstance(data, Panel)
        reading = in_memory(read(CrossSection(data) if plain else Grid(data)), side_by_side)
    return facts[0], reading
