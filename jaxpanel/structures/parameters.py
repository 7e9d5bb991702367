"""A block's parameters: their names, bounds and guesses, and how they vary.

An equation reads a parameter as an array of *cells*, such as one for each period. A cell is a label
or a fixed number. Cells with the same label, in one group or in several, are one free value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpanel.core.linalg import pick
from jaxpanel.runtime.arrays import namespace
from jaxpanel.structures.calendar import Calendar

Cell = str | float


def taken(values: Any, positions: np.ndarray) -> Any:
    """`values[positions]`, in the form that is quickest to compile if the values are JAX's."""
    if np.array_equal(positions, np.arange(len(values))):
        return values
    return values[positions] if namespace(values) is np else pick(values, positions)


@dataclass(frozen=True, eq=False)
class Parameter:
    """A number, or one for each of `entries`.

    Attributes
    ----------
    guesses
        Rival starts for the cells.
    scales
        The block whose covariance is proportional to this and its other such parameters.
    """

    key: str
    calendar: Calendar
    guesses: Sequence[ArrayLike] = (1.0,)
    lower: ArrayLike = 0.0
    upper: ArrayLike = np.inf
    scales: str | None = None
    entries: Sequence[Cell] = ("",)
    by_group: bool = False

    def own_cells(self, groups: Sequence[int]) -> Sequence[Cell]:
        """The cells that these groups share."""
        return self.entries

    @cached_property
    def cells(self) -> list[Sequence[Cell]]:
        """Those of each group."""
        count = len(self.calendar.seen)
        if not self.by_group:
            return [self.own_cells(range(count))] * count
        return [
            [
                f"{label},{cell}".removesuffix(",") if isinstance(cell, str) else cell
                for cell in self.own_cells([group])
            ]
            for group, label in enumerate(self.calendar.groups or ())
        ]

    @cached_property
    def places(self) -> dict[str, int]:
        """The label of each free value, with the position of one of its cells."""
        return {c: at for own in self.cells for at, c in enumerate(own) if isinstance(c, str)}

    @property
    def names(self) -> list[str]:
        """Those of the free values."""
        return [f"{self.key}[{label}]" if label else self.key for label in self.places]

    def free(self, cells: ArrayLike) -> np.ndarray:
        """The free values, from numbers for the cells. A lone one has no axis."""
        values = np.broadcast_to(np.array(cells, float), len(self.cells[0]))
        return values[list(self.places.values())].reshape(() if "" in self.places else -1)

    def spread(self, values: Any, group: int) -> Any:
        """The way back: a group's cells, from the free values."""
        cells, xp = self.cells[group], namespace(values)
        fixed = list(dict.fromkeys(cell for cell in cells if not isinstance(cell, str)))
        if list(cells) == list(self.places) or not (fixed or np.ndim(values)):
            return xp.broadcast_to(values, len(cells))
        order = {cell: at for at, cell in enumerate([*self.places, *fixed])}
        values = xp.concatenate([xp.broadcast_to(values, len(self.places)), np.array(fixed)])
        return taken(values, np.array([order[cell] for cell in cells]))


@dataclass(frozen=True, eq=False)
class ShockVariance(Parameter):
    """The variance of each period's shock.

    Attributes
    ----------
    first_age
        That of the first shock which the data can tell from the process's start. Earlier periods,
        and those in which a group is not seen, share the next free variance.
    by_period
        None for one variance. Otherwise it maps periods to others whose variance they share.
    """

    first_age: float = -np.inf
    by_period: Mapping[Any, Any] | None = None

    def own_cells(self, groups: Sequence[int]) -> Sequence[Cell]:
        """One for each period."""
        calendar, labels = self.calendar, self.calendar.labels
        if self.by_period is None:
            return [""] * len(labels)
        shown = [calendar.seen[g] & (calendar.age(g) >= self.first_age) for g in groups]
        free = np.flatnonzero(np.any(shown, axis=0)).tolist() or [0]
        same = {calendar.position(a): calendar.position(b) for a, b in self.by_period.items()}
        own = np.take(free, np.searchsorted(free, range(len(labels))), mode="clip").tolist()
        return [labels[same.get(at, at)] for at in own]


@dataclass(frozen=True, eq=False)
class PeriodLoading(Parameter):
    """A loading for each period. It is one in the first in which it multiplies something."""

    active: np.ndarray = field(kw_only=True)

    def own_cells(self, groups: Sequence[int]) -> Sequence[Cell]:
        """One for each period."""
        shown = (self.calendar.seen & self.active)[list(groups)].any(axis=0)
        shown[shown.argmax()] = False
        return [cell if own else 1.0 for cell, own in zip(self.calendar.labels, shown, strict=True)]


@dataclass(frozen=True, eq=False)
class GroupLoading(Parameter):
    """A loading for each group, which is one in the first."""

    @cached_property
    def cells(self) -> list[Sequence[Cell]]:
        """One for each group."""
        return [[1.0], *([str(label)] for label in (self.calendar.groups or ())[1:])]


@dataclass(frozen=True, eq=False)
class FactorLoadings(Parameter):
    """Factor j has the loading one in the j-th period, and zero before. That fixes the rotation."""

    count: int = 1

    def own_cells(self, groups: Sequence[int]) -> Sequence[Cell]:
        """All periods of the first factor, then of the second, and so on."""
        seen = self.calendar.seen[list(groups)].any(axis=0)
        periods = list(zip(self.calendar.labels, np.where(seen, seen.cumsum(), 0), strict=True))
        return [
            (f"{j},{label}" if self.count > 1 else label) if rank > j else float(rank == j)
            for j in range(1, self.count + 1)
            for label, rank in periods
        ]
