"""Build instruments as a table of entries."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.core.summaries.instruments import Entries
from jaxpanel.data.blocks import Blocks
from jaxpanel.data.formulas.formula import Values, Variable, evaluate_terms
from jaxpanel.data.grid import Grid
from jaxpanel.data.statistics import Spread
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, ModelError, Use, listing

Lags = tuple[int | None, int | None]
# From a block of units to some values (units, columns) that serve as instruments.
Source = Callable[[Any], np.ndarray]
# Beyond this ratio of mean to spread, an instrument's lags are collinear to working precision.
FAR_FROM_ZERO = 1e5


class Lagged(NamedTuple):
    """A variable whose lags from `first` to `last` are instruments."""

    variable: Variable
    first: int
    last: int


class Moment(NamedTuple):
    """A column of Z: its group for tests, its variable, and its (equation, source) entries."""

    group: str
    variable: str
    entries: list[tuple[int, int]]
    label: str


def read_lags(gmm: object, grid: Grid) -> tuple[list[Lagged], Values]:
    """Evaluate ``{term: (first lag, last lag)}``. None is no limit, and a negative lag a lead."""
    if not isinstance(gmm, Mapping):
        raise ModelError(f'gmm must be a dict such as {{"y": (2, None)}}, not {gmm!r}.')
    result, values, periods = list[Lagged](), Values(), grid.shape[1]
    for term, lags in gmm.items():
        pair = isinstance(lags, tuple | list) and len(lags) == 2
        if not (pair and all(isinstance(lag, Integral | None) for lag in lags)):
            raise ModelError(
                f"The lags of {term!r} must be a pair such as (2, 4) or (2, None), not {lags!r}."
            )
        if None not in lags and lags[0] > lags[1]:
            raise ModelError(f"The first lag of {term!r} comes after its last: {lags!r}.")
        first, last = (
            -periods if lags[0] is None else lags[0],
            periods if lags[1] is None else lags[1],
        )
        values |= (own := evaluate_terms(term, grid))
        result += [Lagged(variable, first, last) for variable in own]
    return result, values


def describe_lags(gmm: Mapping[str, Lags]) -> str:
    """The lag ranges, for a summary."""
    return ", ".join(f"{term} {tuple(lags)}" for term, lags in gmm.items()) or "none"


def moment_units(moments: Iterable[Moment]) -> pd.Series:
    """The moments' labels, for the table of sensitivities. They are in the data's units."""
    return pd.Series(1.0, [moment.label for moment in moments])


def check_origin(variables: Mapping[str, Spread]) -> None:
    """Refuse variables whose level enters the estimator, and dwarfs their variation."""
    for name, by_period in variables.items():
        _, mean, variance = by_period.pooled()
        if 0 < FAR_FROM_ZERO * np.sqrt(variance) < abs(mean):
            raise DataError(
                f"The mean of {name!r} is {abs(mean) / np.sqrt(variance):.0e} times its spread. "
                "This estimator uses its level, so the result would depend on that origin, and "
                "rounding would hide its variation. Centre it."
            )


def _some_columns(source: Source, columns: np.ndarray, block: Any) -> np.ndarray:
    return source(block)[:, columns]


@dataclass
class Instruments:
    """Collects the moments, and the way from a block of units to the values in them."""

    periods: Sequence[str]
    moments: list[Moment] = field(default_factory=list)
    _sources: list[Source] = field(default_factory=list)
    _widths: list[int] = field(default_factory=list)
    _given: list[str] = field(default_factory=list)

    def add(
        self,
        source: Source,
        width: int,
        group: str,
        variable: str,
        columns: Mapping[str, Iterable[tuple[int, int]]],
    ) -> None:
        """Add moments by label. An entry is an equation and one of the `width` columns."""
        offset = sum(self._widths)
        self._widths.append(width)
        self._sources.append(source)
        self._given += [variable] * bool(group)
        for label, pairs in columns.items():
            entries = [(row, offset + at) for row, at in pairs if 0 <= at < width]
            self.moments.append(Moment(group, variable, entries, label))

    def _presence(self, block: Any) -> np.ndarray:
        """(sources, equations): whether a unit that has the equation has a value other than zero.

        The block's `used` marks the equations of each unit.
        """
        used = block.used.astype(np.float32)
        own = [(np.abs(of(block)) > 0).T.astype(np.float32) @ used > 0 for of in self._sources]
        return np.vstack(own) if own else np.zeros((0, 0), bool)

    def prune(self, blocks: Blocks[Any], equations: np.ndarray) -> list[JaxpanelWarning]:
        """Leave out the entries that are zero or missing in every unit, and then empty moments.

        `equations` marks those that some unit has. Usually the first block shows all their entries.
        """
        present = blocks.first().total(self._presence)
        entries = (entry for moment in self.moments for entry in moment.entries)
        if not all(present[source, row] for row, source in entries if equations[row]):
            present = blocks.total(self._presence)
        moments = (
            m._replace(entries=[e for e in m.entries if present[e[1], e[0]]]) for m in self.moments
        )
        self.moments = [moment for moment in moments if moment.entries]
        left = {moment.variable for moment in self.moments}
        if idle := [name for name in dict.fromkeys(self._given) if name not in left]:
            text = "it is zero or missing in every equation, or the panel lacks such lags"
            return [
                DataWarning(f"The instrument {listing(idle)} gives no moment: {text}.", use=Use.ALL)
            ]
        return []

    def drop_unused_sources(self) -> None:
        """Number only the values that an entry reads. Most of a period dummy's are zero."""
        read = np.zeros(sum(self._widths), bool)
        read[[source for moment in self.moments for _, source in moment.entries]] = True
        numbers = (np.cumsum(read) - 1).tolist()
        self.moments = [
            moment._replace(entries=[(row, numbers[source]) for row, source in moment.entries])
            for moment in self.moments
        ]
        for at, own in enumerate(np.split(read, np.cumsum(self._widths))[:-1]):
            self._sources[at] = partial(_some_columns, self._sources[at], own)
            self._widths[at] = int(own.sum())

    def add_lags(
        self,
        source: Source,
        lagged: Lagged,
        equations: Mapping[int, int],
        collapse: bool,
        prefix: str = "",
    ) -> None:
        """Add one moment for each lag, and unless `collapse` for each period.

        `equations` maps a period to its equation, and `prefix` goes before the name in the labels.
        """
        periods, name = len(self.periods), lagged.variable.name
        lags = range(max(lagged.first, -periods), min(lagged.last, periods) + 1)
        stems = {lag: f"L{lag}.{prefix}{name}" for lag in lags}
        if collapse:
            columns = {stems[lag]: [(row, t - lag) for t, row in equations.items()] for lag in lags}
        else:
            columns = {
                f"{stems[lag]}[{self.periods[t]}]": [(row, t - lag)]
                for t, row in equations.items()
                for lag in lags
            }
        self.add(source, periods, name, name, columns)

    def sources(self, block: Any) -> np.ndarray:
        """All source values of a block, (units, sources), with NaN where they are missing."""
        return np.hstack([source(block) for source in self._sources])

    @property
    def entry_count(self) -> int:
        """The number of entries."""
        return sum(len(moment.entries) for moment in self.moments)

    def units(self) -> pd.Series:
        """Their `moment_units`."""
        return moment_units(self.moments)

    def entries(self) -> Entries:
        """The table for the engine."""
        equation, source = np.array([pair for moment in self.moments for pair in moment.entries]).T
        counts = [len(moment.entries) for moment in self.moments]
        return Entries(
            equation,
            source,
            None if max(counts) == 1 else np.repeat(np.eye(len(counts)), counts, axis=0),
        )
