"""Read the proxies and the observed factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from jaxpanel.data.formulas.formula import evaluate_terms
from jaxpanel.data.grid import Grid
from jaxpanel.data.reading import Reading
from jaxpanel.data.statistics import Extremes
from jaxpanel.errors import DataError
from jaxpanel.options import as_list

OBSERVED = "observed factor", "be one number for each period"


@dataclass(frozen=True)
class Proxy:
    """The key of a raw proxy among the variables that are read."""

    name: str


@dataclass(frozen=True)
class Weight:
    """The same for a proxy's weight, where that is read apart from its variable."""

    variable: str
    expression: str

    @property
    def plain(self) -> bool:
        """Whether the proxy is the variable's plain mean."""
        return self.expression.strip() == "1"


@dataclass(frozen=True)
class Observed:
    """The same for an observed factor."""

    name: str


def _terms(value: object) -> list[str]:
    return [str(term) for term in as_list(value)]


def _expression(expression: str, grid: Grid, role: str, advice: str) -> np.ndarray:
    """Evaluate an expression that must give one column."""
    plain = expression.strip() == "1" or expression in grid.frame.columns
    values, *others = evaluate_terms(expression if plain else f"I({expression})", grid).values()
    if others:
        raise DataError(f"The {role} {expression!r} must {advice}.")
    return values


def _constant(extremes: Extremes, expression: str, role: str, advice: str) -> np.ndarray:
    """The values of an expression that must not vary where these extremes were taken."""
    low, high = extremes
    if (high - low > 1e-12 * np.abs(high)).any():
        raise DataError(f"The {role} {expression!r} must {advice}.")
    return high


def read_observed(observed: Sequence[str], grid: Grid) -> dict[Observed, np.ndarray]:
    """Each unit's values of the observed factors."""
    return {Observed(term): _expression(term, grid, *OBSERVED) for term in _terms(observed)}


def observed_table(reading: Reading, periods: np.ndarray) -> pd.DataFrame:
    """The observed factors in the given periods."""
    terms = {key.name: at for at, key in enumerate(reading.keys) if isinstance(key, Observed)}
    found = reading.blocks.total(
        lambda c: [Extremes.of(c.values[:, :, at]) for at in terms.values()]
    )
    table = pd.DataFrame(
        {
            term: _constant(own, term, *OBSERVED)[periods]
            for term, own in zip(terms, found, strict=True)
        },
        np.array(reading.periods)[periods],
    )
    for term, column in table.items():
        if column.isna().any():
            raise DataError(f"The observed factor {term!r} is missing in {column.isna().idxmax()}.")
    return table


def _weight(expression: str, grid: Grid) -> np.ndarray:
    role = "weight", f"be one number for each unit, such as initial({expression})"
    return _constant(Extremes.of(_expression(expression, grid, *role), axis=1), expression, *role)


def read_proxies(
    proxies: Sequence[str] | Mapping[str, Sequence[str]],
    weights: Sequence[str],
    grid: Grid,
    apart: bool,
) -> dict[Proxy | Weight, np.ndarray]:
    """Each unit's terms v w, (units, periods): all pairs, or those that a dict lists.

    If they are read `apart`, each proxy has v, and its `Weight` has w.
    """
    pairs = proxies if isinstance(proxies, Mapping) else dict.fromkeys(_terms(proxies), weights)
    every = dict.fromkeys(weight for own in pairs.values() for weight in _terms(own))
    values = {weight: _weight(weight, grid)[:, None] for weight in every}
    found: dict[Proxy | Weight, np.ndarray] = {}
    for term, own in pairs.items():
        for (variable, v), weight in product(evaluate_terms(term, grid).items(), _terms(own)):
            found[Proxy(f"{variable.name} * {weight}")] = v if apart else v * values[weight]
            if apart:
                found[Weight(variable.name, weight)] = np.broadcast_to(values[weight], v.shape)
    return found
