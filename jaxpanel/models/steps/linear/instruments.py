"""Build instruments as a table of entries."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.core.summaries.instruments import Entries
from jaxpanel.data import blocks
from jaxpanel.data.formulas.formula import dated_terms
from jaxpanel.data.formulas.syntax import Dating
from jaxpanel.data.grid import Grid
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, ModelError, listing

Lags = tuple[int | None, int | None]
# Beyond this ratio of mean to spread, an instrument's lags are collinear to working precision.
FAR_FROM_ZERO = 1e5


class Lagged(NamedTuple):
    """A variable (units, periods) whose lags from `first` to `last` are instruments."""

    name: str
    values: np.ndarray
    first: int
    last: int
    dating: Dating


class Moment(NamedTuple):
    """A column of Z: its group for tests, its variable, and its (equation, source) entries."""

    group: str
    variable: str
    entries: list[tuple[int, int]]
    label: str


def read_lags(gmm: object, grid: Grid) -> list[Lagged]:
    """Evaluate ``{term: (first lag, last lag)}``. None is no limit, and a negative lag a lead."""
    if not isinstance(gmm, Mapping):
        raise ModelError(f'gmm must be a dict such as {{"y": (2, None)}}, not {gmm!r}.')
    result, periods = [], grid.shape[1]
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
        result += [
            Lagged(name, values, first, last, dating)
            for name, (values, dating) in dated_terms(term, grid).items()
        ]
    return result


def describe_lags(gmm: Mapping[str, Lags]) -> str:
    """The lag ranges, for a summary."""
    return ", ".join(f"{term} {tuple(lags)}" for term, lags in gmm.items()) or "none"


def check_origin(variables: Mapping[str, np.ndarray]) -> None:
    """Refuse variables whose level enters the estimator, and dwarfs their variation."""
    for name, values in variables.items():
        _, mean, variance = blocks.spread(values.ravel())
        if 0 < FAR_FROM_ZERO * np.sqrt(variance) < abs(mean):
            raise DataError(
                f"The mean of {name!r} is {abs(mean) / np.sqrt(variance):.0e} times its spread. "
                "This estimator uses its level, so the result would depend on that origin, and "
                "rounding would hide its variation. Centre it."
            )


@dataclass
class Instruments:
    """Collects the moments of equations that each unit has or lacks, as `used` says."""

    used: np.ndarray
    periods: Sequence[str]
    moments: list[Moment] = field(default_factory=list)
    _parts: list[np.ndarray] = field(default_factory=list)
    _given: list[str] = field(default_factory=list)

    def add(
        self,
        values: np.ndarray,
        group: str,
        variable: str,
        columns: Mapping[str, Iterable[tuple[int, int]]],
    ) -> None:
        """Add moments by label, whose entries are (equation, column of `values`)."""
        offset, width = sum(part.shape[1] for part in self._parts), values.shape[1]
        self._parts.append(values)
        self._given += [variable] * bool(group)
        for label, pairs in columns.items():
            entries = [(row, offset + at) for row, at in pairs if 0 <= at < width]
            self.moments.append(Moment(group, variable, entries, label))

    def prune(self) -> list[JaxpanelWarning]:
        """Leave out the entries that are zero or missing in every unit, and then empty moments."""
        used = self.used.astype(np.float32)
        own = [(np.abs(part) > 0).T.astype(np.float32) @ used > 0 for part in self._parts]
        present = np.vstack(blocks.totals(*own)) if own else np.zeros((0, 0))
        moments = (
            m._replace(entries=[e for e in m.entries if present[e[1], e[0]]]) for m in self.moments
        )
        self.moments = [moment for moment in moments if moment.entries]
        left = {moment.variable for moment in self.moments}
        if idle := [name for name in dict.fromkeys(self._given) if name not in left]:
            text = "it is zero or missing in every equation, or the panel lacks such lags"
            return [DataWarning(f"The instrument {listing(idle)} gives no moment: {text}.")]
        return []

    def add_lags(
        self, variable: Lagged, equations: Mapping[int, int], collapse: bool, prefix: str = ""
    ) -> None:
        """Add one moment for each lag, and unless `collapse` for each period.

        `equations` maps a period to its equation, and `prefix` goes before the name in the labels.
        """
        periods = variable.values.shape[1]
        lags = range(max(variable.first, -periods), min(variable.last, periods) + 1)
        stems = {lag: f"L{lag}.{prefix}{variable.name}" for lag in lags}
        if collapse:
            columns = {stems[lag]: [(row, t - lag) for t, row in equations.items()] for lag in lags}
        else:
            columns = {
                f"{stems[lag]}[{self.periods[t]}]": [(row, t - lag)]
                for t, row in equations.items()
                for lag in lags
            }
        self.add(variable.values, variable.name, variable.name, columns)

    @property
    def sources(self) -> np.ndarray:
        """All source values, (units, sources), with NaN where they are missing."""
        return np.hstack(self._parts)

    @property
    def entry_count(self) -> int:
        """The number of entries."""
        return sum(len(moment.entries) for moment in self.moments)

    def units(self) -> pd.Series:
        """The moments' labels, for the table of sensitivities. They are in the data's units."""
        return pd.Series(1.0, [moment.label for moment in self.moments])

    def entries(self) -> Entries:
        """The table for the engine."""
        equation, source = np.array([pair for moment in self.moments for pair in moment.entries]).T
        counts = [len(moment.entries) for moment in self.moments]
        return Entries(
            equation,
            source,
            None if max(counts) == 1 else np.repeat(np.eye(len(counts)), counts, axis=0),
        )
