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
from jaxpanel.data.formulas.formula import Variable
from jaxpanel.data.formulas.subset import evaluate_subset
from jaxpanel.data.grid import CrossSection, Grid
from jaxpanel.data.options import one_name
from jaxpanel.data.panel import Panel
from jaxpanel.data.roster import Roster, join_rosters
from jaxpanel.data.sampling import UnitWeights
from jaxpanel.data.stream import Stream, gathered
from jaxpanel.data.visible import visible
from jaxpanel.errors import DataError, JaxpanelWarning, ModelError
from jaxpanel.options import Options
from jaxpanel.runtime.streaming import mapped
from jaxpanel.runtime.trees import PyTree, take

Facts = TypeVar("Facts")
# In memory, a block has about so many pairs of a unit and a period.
BLOCK_CELLS = 1 << 17
CHOSEN = ("subset",)
NO_ROW = "No row satisfies the condition in subset."


class Cells(NamedTuple):
    """A block: its values, and which of its (units, periods) the table has a row for.

    `chosen` marks those in the user's subset, if there is one. `beyond` counts each unit's rows
    in the periods that were left out for being far from it.
    """

    values: PyTree
    has_row: np.ndarray
    chosen: np.ndarray | None = None
    beyond: np.ndarray | None = None

    def row_counts(self) -> np.ndarray:
        """Each unit's number of rows in the table."""
        counts = np.count_nonzero(self.has_row, axis=1)
        return counts if self.beyond is None else counts + self.beyond


class Part(NamedTuple):
    """What was read from one grid. `keys` name its arrays, and are the same for every grid."""

    keys: tuple[Hashable, ...]
    cells: Cells
    roster: Roster
    periods: tuple[str, ...] | None
    alerts: Sequence[JaxpanelWarning]
    skipped: int = 0


class Reading(NamedTuple):
    """All parts together. A cross-section has no `periods`, and one in its arrays.

    `skipped` counts the panel's periods before the first of the `periods`.
    """

    keys: tuple[Hashable, ...]
    blocks: Blocks[Cells]
    roster: Roster
    periods: tuple[str, ...] | None
    alerts: Sequence[JaxpanelWarning]
    skipped: int = 0


def weighted(part: Part, weights: UnitWeights) -> Part:
    """The part with sampling weights. Units that have none go at once, so no model meets them."""
    if (kept := weights.values > 0).all():
        return part._replace(roster=part.roster._replace(weights=weights))
    left_out = int((~kept).sum()), int(part.cells.row_counts()[~kept].sum())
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
    return Reading(first.keys, blocks, roster, first.periods, first.alerts, first.skipped)


def _periods_of(chosen: np.ndarray, grid: Grid) -> np.ndarray:
    """Which of a panel's periods have a chosen row."""
    return np.bincount(grid.panel.time_codes[chosen], minlength=len(grid.panel.periods)) > 0


def _periods_on_disk(subset: str, stream: Stream) -> np.ndarray | None:
    """The same for files, from a pass over the condition's columns. None if they are no panel."""
    first = stream.preview()
    if first.periods is None:
        return None
    text = visible(str(subset))
    columns = [name for name in first.frame.columns if visible(name) in text]

    def read() -> list[np.ndarray]:
        marks = [_periods_of(evaluate_subset(subset, grid), grid) for grid in stream.grids(columns)]
        return [np.any(marks, axis=0)]

    return np.any([marks for (marks,) in gathered(read)], axis=0)


def _window(marks: np.ndarray, before: float, after: float) -> range:
    """From so many periods before the first marked one, to so many after the last."""
    if not marks.any():
        raise DataError(NO_ROW)
    first, last = np.flatnonzero(marks)[[0, -1]]
    return range(int(max(first - before, 0)), int(min(last + 1 + after, len(marks))))


def _with_lagged_periods(
    variables: Mapping[Any, np.ndarray], grid: Grid
) -> Mapping[Any, np.ndarray]:
    """Widen the window by the periods that lags come from, since a model may name them."""
    lags = [key.dating.lag for key in variables if isinstance(key, Variable)]
    added = min(max(lags, default=0), grid.window.start)
    if not added:
        return variables
    grid.narrow(range(grid.window.start - added, grid.window.stop))
    blank = np.full((grid.shape[0], added), np.nan)
    return {key: np.hstack([blank, values]) for key, values in variables.items()}


def read_variables(
    data: Any,
    evaluate: Callable[[Grid], tuple[Facts, Mapping[Any, np.ndarray]]],
    options: Options,
    cross_section: bool = False,
    *,
    keep_outside: bool = False,
    reach: tuple[float, float] = (np.inf, np.inf),
) -> tuple[Facts, Reading]:
    """Apply `evaluate`, which gives facts that hold for all units, and arrays (units, periods).

    The blocks' values are (units, periods, variables), in the order of the reading's `keys`. The
    data must be a panel, unless a `cross_section` will do.

    Outside the `subset` all variables are missing, though lags still read those rows. A model whose
    equations or instruments reach into other rows asks to `keep_outside`. It then gets one more
    variable, `CHOSEN`, which is zero in the subset and missing elsewhere. Its `reach` says how many
    periods before and after the subset it can use. Periods that a model cannot use are left out.
    """
    facts: list[Facts] = []
    cluster = one_name(options["cluster"])
    unit_weights = one_name(options["unit_weights"])
    subset = options["subset"]
    marks = None
    if subset is not None and isinstance(data, Stream):
        marks = _periods_on_disk(subset, data)

    def in_subset(grid: Grid, subset: str) -> tuple[Facts, Mapping[Any, np.ndarray], np.ndarray]:
        rows = evaluate_subset(subset, grid)
        grid.ignore(~rows)
        if grid.periods is not None:
            periods = _periods_of(rows, grid) if marks is None else marks
            grid.narrow(_window(periods, *(reach if keep_outside else (0, 0))))
        own, variables = evaluate(grid)
        if keep_outside:
            chosen = grid.spread(rows, False)
            return own, {**variables, CHOSEN: np.where(chosen, 0.0, np.nan)}, chosen
        variables = _with_lagged_periods(variables, grid)
        chosen = grid.spread(rows, False)
        return own, {key: np.where(chosen, each, np.nan) for key, each in variables.items()}, chosen

    def read(grid: Grid) -> Part:
        if grid.periods is None and not cross_section:
            raise DataError("This estimator needs a panel. Give scan_parquet a unit and a time.")
        chosen = None
        if subset is None:
            own, variables = evaluate(grid)
        else:
            own, variables, chosen = in_subset(grid, subset)
        facts.append(own)
        cells = Cells(list(variables.values()), grid.has_row, chosen, grid.rows_beyond())
        weights = None if unit_weights is None else grid.weights(unit_weights)
        roster = grid.roster(cluster)
        part = Part(tuple(variables), cells, roster, grid.periods, grid.alerts, grid.window.start)
        return part if weights is None else weighted(part, weights)

    if isinstance(data, Stream):
        reading = from_disk(data, map(read, data.grids()), side_by_side)
    else:
        plain = cross_section and not isinstance(data, Panel)
        reading = in_memory(read(CrossSection(data) if plain else Grid(data)), side_by_side)
    return facts[0], reading
