"""Data on which every model holds, under each scenario of the calibration.

All designs build their data from a `Scenario`'s independent shocks, so that a scenario means the
same for every estimator.
"""

from dataclasses import dataclass, replace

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


def dynamic(draws: Draws, walk: bool = False, periods: int = 5) -> jp.Panel:
    """y = 0.5 L(y) + x + effect + error, stationary and with random effects.

    With `walk`, the error is a random walk, so that its differences are not autocorrelated.
    """
    x, errors = draws.shocks(2, BURN_IN + periods)
    x, errors = autoregress(x, 0.5), autoregress(errors, float(walk))
    y = autoregress(x + draws.shocks() + errors, 0.5)
    return draws.panel(y=y[BURN_IN:], x=x[BURN_IN:])


def feedback(draws: Draws, periods: int = 5) -> jp.Panel:
    """y = 0.5 L(y) + x + effect + error, where x responds to the effect and to the last error.

    The error's deviation grows by half over the periods.
    """
    (x, errors), effect = draws.shocks(2, BURN_IN + periods), draws.shocks()
    errors[BURN_IN:] *= np.linspace(1, 1.5, periods)[:, None]
    x[1:] += 0.4 * errors[:-1]
    x = autoregress(x + 0.3 * effect, 0.5)
    y = autoregress(x + effect + errors, 0.5)
    return draws.panel(y=y[BURN_IN:], x=x[BURN_IN:])


def with_noise(draws: Draws) -> jp.Panel:
    """The same, and a persistent variable that has nothing to do with either."""
    x, errors, noise = draws.shocks(3, BURN_IN + 5)
    x, noise = autoregress(x, 0.5), autoregress(noise, 0.5)
    y = autoregress(x + draws.shocks() + errors, 0.5)
    return draws.panel(y=y[BURN_IN:], x=x[BURN_IN:], noise=noise[BURN_IN:])


def static(draws: Draws) -> jp.Panel:
    """y = x + 0.5 w + effect + AR(1), where x holds the effect; five periods."""
    (x, w, errors), effect = draws.shocks(3, 5), draws.shocks()
    x = autoregress(x, 0.8) + effect
    return draws.panel(y=x + 0.5 * w + effect + autoregress(errors, 0.8), x=x, w=w)


def staggered(draws: Draws) -> jp.Panel:
    """`dynamic` with time effects and fixed effects, and units that enter and leave at random.

    Each has five to seven of seven periods.
    """
    x, errors = draws.shocks(2, BURN_IN + 7)
    x, effect = autoregress(x, 0.5), draws.shocks()
    y = autoregress(x + 2 * effect + np.sin(np.arange(len(x)))[:, None] + errors, 0.5)
    first, last = draws.rng.integers(2, size=(2, draws.units))
    seen = (np.arange(7)[:, None] >= first) & (np.arange(7)[:, None] <= 6 - last)
    return draws.panel(y=np.where(seen, y[BURN_IN:], np.nan), x=x[BURN_IN:] + effect)


def mismeasured(draws: Draws) -> jp.Panel:
    """y = x + 0.5 w + effect + AR(1), where x has classical ARMA(1, 1) noise; five periods."""
    first, second, noise, errors = draws.shocks(4, 5)
    true = 2 * autoregress(first, 0.8)
    w = 0.3 * true + 2 * autoregress(second, 0.2)
    noise[1:] += 0.2 * noise[:-1]
    y = true + 0.5 * w + draws.shocks() + autoregress(errors, 0.8)
    return draws.panel(y=y, x=true + 1.5 * autoregress(noise, 0.4), w=w)


def levels(draws: Draws) -> jp.Panel:
    """y = effect + 0.5 p + AR(1) with coefficient 0.6, where Cov(p, effect) = 0.2."""
    p, effect = draws.shocks(2)
    y = effect + 0.7 * p + autoregress(draws.shocks(5), 0.6)
    return draws.panel(y=y, p=np.broadcast_to(p, y.shape))


def factors(draws: Draws) -> jp.Panel:
    """y = 0.4 L(y) + 0.6 x + loading * factor + error, where the factor also drives x and v."""
    factor, loadings = draws.rng.normal(size=(5, 1)), draws.shocks(3)
    loadings = 1 + np.array([[1, 0, 0], [0.6, 0.8, 0], [0.6, 0, 0.8]]) @ loadings
    own, x, v = loadings[:, None] * factor + draws.shocks(3, 5) * [[[1]], [[2]], [[1]]]
    x = autoregress(x, 0.6)
    return draws.panel(y=autoregress(0.6 * x + own, 0.4), x=x, v=v)


def factors_and_time_effects(draws: Draws) -> jp.Panel:
    """The same with time effects in y and x, and v far from zero.

    v2 is v with time effects too, and ``size`` is a unit's trait that goes with v's loading.
    """
    factor, y_effects, x_effects, v_effects = draws.rng.normal(size=(4, 5, 1))
    loadings = 1 + np.array([[1, 0, 0], [0.6, 0.8, 0], [0.6, 0, 0.8]]) @ draws.shocks(3)
    own, x, v = loadings[:, None] * factor + draws.shocks(3, 5) * [[[1]], [[2]], [[1]]]
    x = autoregress(x + 5 + x_effects, 0.6)
    y = autoregress(0.6 * x + own + 5 + y_effects, 0.4)
    size = np.broadcast_to(3 + loadings[2] + draws.shocks(), y.shape)
    return draws.panel(y=y, x=x, v=v + 5, v2=v + 5 + v_effects, size=size)


def _noisy(draws: Draws, *shape: int, true: np.ndarray) -> dict[str, np.ndarray]:
    w, noise, errors = draws.shocks(3, *shape)
    true = 1.5 * true + 0.5 * w
    return {"y": true + 0.5 * w + errors, "x": true + noise, "w": w}


def skewed(draws: Draws) -> pd.DataFrame:
    """y = x + 0.5 w + error, where a skewed x has classical noise."""
    return draws.table(**_noisy(draws, true=draws.shocks(skewed=True)))


def skewed_panel(draws: Draws) -> jp.Panel:
    """The same over three periods."""
    return draws.panel(**_noisy(draws, 3, true=autoregress(draws.shocks(3, skewed=True), 0.3)))


def symmetric(draws: Draws) -> pd.DataFrame:
    """The same with a symmetric x, which third cumulants do not identify."""
    return draws.table(
        **_noisy(draws, true=draws.shocks() * draws.rng.choice([-1, 1], draws.units))
    )


def indicators(draws: Draws) -> pd.DataFrame:
    """Three outcomes that load on one skewed factor with 1, 0.8 and 0.6."""
    y = np.outer([1.0, 0.8, 0.6], 1.5 * draws.shocks(skewed=True)) + draws.shocks(3)
    return draws.table(y1=y[0], y2=y[1], y3=y[2])


def earnings(draws: Draws) -> jp.Panel:
    """An effect of variance 1, plus a stationary AR(1) with coefficient 0.5; five periods."""
    return draws.panel(y=draws.shocks() + autoregress(draws.shocks(BURN_IN + 5), 0.5)[BURN_IN:])


def attrition(draws: Draws) -> jp.Panel:
    """The same, where a unit tends to leave after a low value. That is missing at random."""
    y = draws.shocks() + autoregress(draws.shocks(BURN_IN + 5), 0.5)[BURN_IN:]
    leaves = draws.rng.random(y[1:].shape) < 1 / (1 + np.exp(2.5 + y[:-1]))
    y[1:][leaves.cumsum(axis=0) > 0] = np.nan
    # A row lost at random could hide the value that made a unit leave, so here it ends the unit.
    y[1:][(draws.rng.random(y[1:].shape) < draws.scenario.missing).cumsum(axis=0) > 0] = np.nan
    draws.scenario = replace(draws.scenario, missing=0.0)
    return draws.panel(y=y)


def cohorts(draws: Draws, window: int = 5) -> jp.Panel:
    """The same in three cohorts. With a `window` of three periods, each begins one period later."""
    frame = earnings(draws).frame.assign(cohort=lambda rows: rows.unit % 3)
    age = frame.period - 1 - frame.cohort * (window < 5)
    return jp.Panel(frame[age.between(0, window - 1)], "unit", "period")


def instrumented(draws: Draws) -> pd.DataFrame:
    """y = 1 + x + error, where x is endogenous and has four instruments."""
    *z, errors, own = draws.shocks(6)
    x = 0.4 * sum(z) + 0.5 * errors + own
    return draws.table(y=1 + x + errors, x=x, **{f"z{at}": each for at, each in enumerate(z)})


def median(draws: Draws) -> pd.DataFrame:
    """y = 1 + x + error, where the error has median zero given x and z."""
    x, z, errors = draws.shocks(3)
    signs = draws.rng.choice([-1, 1], draws.units) if draws.scenario.heavy else 1
    return draws.table(y=1 + x + signs * errors, x=x, z=z)


def regressors(draws: Draws) -> pd.DataFrame:
    """y is an error alone, beside twenty regressors."""
    y, *x = draws.shocks(21)
    return draws.table(y=y, **{f"x{at}": each for at, each in enumerate(x)})
