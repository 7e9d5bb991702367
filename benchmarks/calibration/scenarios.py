"""The scenarios, and the shocks of one replication.

All designs build their data from a `Scenario`'s independent shocks, so that a scenario means the
same for every estimator.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import jaxpanel as jp

BURN_IN = 20
# The share of each shock's variance that a cluster has in common.
SHARED = 0.1


@dataclass(frozen=True)
class Scenario:
    """The shocks' distribution, the share of rows missing at random, and the clusters.

    A `survey` samples the units by their outcome, and its weights are "used" or "ignored".
    """

    heavy: bool = False
    missing: float = 0.0
    clusters: int | None = None
    survey: str | None = None


SCENARIOS = {
    "Normal": Scenario(),
    "Heavy tails": Scenario(heavy=True),
    "Missing": Scenario(missing=0.1),
    **{f"{count} clusters": Scenario(clusters=count) for count in (30, 50, 200)},
}
SURVEYS = {
    "Weights ignored": Scenario(survey="ignored"),
    "Weights": Scenario(survey="used"),
    "Weights, missing": Scenario(missing=0.1, survey="used"),
    "Weights, 50 clusters": Scenario(clusters=50, survey="used"),
}


class Draws:
    """The shocks of one replication, and its table."""

    def __init__(self, scenario: Scenario, units: int, seed: int) -> None:
        units *= 2 if scenario.survey else 1
        self.scenario, self.units, self.rng = scenario, units, np.random.default_rng(seed)
        # The largest cluster is three times the size of the smallest.
        sizes = np.cumsum(np.linspace(1, 3, scenario.clusters or 1))
        self.cluster = np.searchsorted(sizes / sizes[-1], (np.arange(units) + 0.5) / units)

    def shocks(self, *shape: int, skewed: bool = False) -> np.ndarray:
        """An array (*shape, units) with mean 0 and variance 1. Heavy tails have kurtosis 9."""
        size = (*shape, self.units)
        if self.scenario.heavy:
            tails = np.sqrt(6 / self.rng.chisquare(8, size))
            return tails * (self.rng.chisquare(4, size) - 4) / np.sqrt(8)
        own = (
            self.rng.gamma(2, size=size) / 2**0.5 - 2**0.5 if skewed else self.rng.normal(size=size)
        )
        if self.scenario.clusters is None:
            return own
        shared = self.rng.normal(size=(*shape, self.scenario.clusters))[..., self.cluster]
        return np.sqrt(1 - SHARED) * own + np.sqrt(SHARED) * shared

    def _surveyed(self, frame: pd.DataFrame, unit: np.ndarray, outcome: np.ndarray) -> pd.DataFrame:
        """Keep a unit with a chance from 0.1 to 1 that rises in its outcome: about 40% of them."""
        if not self.scenario.survey:
            return frame
        chance = 0.1 + 0.9 / (1 + np.exp(1 - 2 * (outcome - outcome.mean()) / outcome.std()))
        sampled = self.rng.random(self.units) < chance
        return frame.assign(weight=1 / chance[unit])[sampled[unit]]

    def panel(self, **columns: np.ndarray) -> jp.Panel:
        """From arrays (periods, units)."""
        outcome = next(iter(columns.values()))
        period, unit = np.indices(outcome.shape).reshape(2, -1)
        ids = {"unit": unit, "period": period + 1, "group": self.cluster[unit]}
        frame = pd.DataFrame(ids | {name: values.ravel() for name, values in columns.items()})
        kept = self.rng.random(len(frame)) >= self.scenario.missing
        return jp.Panel(self._surveyed(frame[kept], unit[kept], outcome[-1]), "unit", "period")

    def table(self, **columns: np.ndarray) -> pd.DataFrame:
        """From arrays (units,). Each missing row lacks one of its values."""
        frame = pd.DataFrame(columns)
        lost = self.rng.random(frame.shape) < self.scenario.missing / len(columns)
        table = frame.mask(lost).assign(group=self.cluster)
        return self._surveyed(table, np.arange(self.units), frame.iloc[:, 0].to_numpy())


def autoregress(shocks: np.ndarray, coefficient: float) -> np.ndarray:
    """An AR(1) along the first axis, which starts at zero."""
    values = shocks.copy()
    for t in range(1, len(values)):
        values[t] += coefficient * values[t - 1]
    return values
