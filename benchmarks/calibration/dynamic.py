"""The studies of `dynamic_panel` and `dynamic_levels`."""

from functools import partial

import numpy as np

import jaxpanel as jp
from benchmarks.calibration.linear import SLOPES, dynamic, moving_average
from benchmarks.calibration.scenarios import BURN_IN, Draws, autoregress
from benchmarks.calibration.study import FIT, Study, power_of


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


def levels(draws: Draws) -> jp.Panel:
    """y = effect + 0.5 p + AR(1) with coefficient 0.6, where Cov(p, effect) = 0.2."""
    p, effect = draws.shocks(2)
    y = effect + 0.7 * p + autoregress(draws.shocks(5), 0.6)
    return draws.panel(y=y, p=np.broadcast_to(p, y.shape))


def spells(draws: Draws, short: int = 1) -> jp.Panel:
    """Units are seen for seven of twelve periods, but `short` of them for three."""
    x, errors = draws.shocks(2, BURN_IN + 12)
    x, effect = autoregress(x, 0.5), draws.shocks()
    y = autoregress(x + 2 * effect + errors, 0.5)
    age = np.arange(12)[:, None] - draws.rng.integers(6, size=draws.units)
    length = np.where(np.arange(draws.units) < short, 3, 7)
    seen = (age >= 0) & (age < length)
    return draws.panel(y=np.where(seen, y[BURN_IN:], np.nan), x=x[BURN_IN:] + effect)


def growing_variance(draws: Draws) -> jp.Panel:
    """y = 0.5 L(y) + effect + error, whose deviation grows by a tenth in each of six periods."""
    errors = draws.shocks(BURN_IN + 6)
    errors[BURN_IN:] *= 1.1 ** np.arange(6)[:, None]
    return draws.panel(y=autoregress(draws.shocks() + errors, 0.5)[BURN_IN:])


def persistent(draws: Draws) -> jp.Panel:
    """y = 0.9 L(y) + effect + error, in eleven periods."""
    errors = draws.shocks(3 * BURN_IN + 11)
    return draws.panel(y=autoregress(draws.shocks() + errors, 0.9)[-11:])


def uneven_variance(draws: Draws) -> jp.Panel:
    """`dynamic`, where the error's deviation moves between 0.6 and 1.6 over five periods."""
    x, errors = draws.shocks(2, BURN_IN + 5)
    errors[BURN_IN:] *= np.array([1.2, 0.6, 1.6, 0.8, 1.4])[:, None]
    x = autoregress(x, 0.5)
    y = autoregress(x + draws.shocks() + errors, 0.5)
    return draws.panel(y=y[BURN_IN:], x=x[BURN_IN:])


dynamic_panel = partial(jp.dynamic_panel, "y ~ L(y) + x", starts=2)


STUDIES = {
    "dynamic_panel": Study(dynamic, dynamic_panel, SLOPES, (FIT, "random_effects")),
    "dynamic_panel, serial": Study(
        dynamic, dynamic_panel, {}, ("serial_correlation",), replications=200
    ),
    "dynamic_panel, by unit": Study(
        staggered,
        partial(dynamic_panel, align="unit", time_effects=True),
        SLOPES,
        ("serial_correlation",),
        replications=200,
    ),
    "dynamic_panel, random": Study(
        dynamic, partial(dynamic_panel, effects="random"), SLOPES, (FIT, "stationarity")
    ),
    **{
        f"dynamic_panel, {method}": Study(
            dynamic,
            partial(dynamic_panel, method=method),
            SLOPES,
            (FIT,) * ("gmm" in method),
        )
        for method in ("gmm", "sgmm", "root", "scoring", "md")
    },
    "dynamic_levels": Study(
        levels,
        partial(jp.dynamic_levels, "y ~ p", effect_covariance=0.2, starts=2),
        {"alpha": 0.6, "p": 0.5},
        units=4000,
    ),
    "dynamic_panel, one short unit": Study(spells, dynamic_panel, SLOPES, replications=200),
    "dynamic_panel, growing variance": Study(
        growing_variance, partial(jp.dynamic_panel, "y ~ L(y)", starts=2), {"L1.y": 0.5}, (FIT,)
    ),
    "dynamic_panel, uneven variance": Study(
        uneven_variance,
        partial(dynamic_panel, effects="random"),
        SLOPES,
        (FIT, "random_effects", "stationarity", "serial_correlation"),
        replications=200,
    ),
    "dynamic_panel, near a unit root": Study(
        persistent, partial(jp.dynamic_panel, "y ~ L(y)"), {"L1.y": 0.9}, units=300
    ),
    "dynamic_panel, MA(1) errors": power_of(
        moving_average, dynamic_panel, (FIT, "serial_correlation")
    ),
    "dynamic_panel, gmm, MA(1) errors": power_of(
        moving_average, partial(dynamic_panel, method="gmm")
    ),
}
