"""The studies of `errors_in_variables` and `dependent_factors`."""

from functools import partial

import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.calibration.scenarios import Draws, autoregress
from benchmarks.calibration.study import FIT, Study, power_of

NOISY = {"x": 1.0, "w": 0.5}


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


def changing_slope(draws: Draws) -> jp.Panel:
    """The same, where the last period's slopes are larger by a fifth."""
    frame = skewed_panel(draws).frame
    frame["y"] *= np.where(frame.period == 3, 1.2, 1.0)
    return jp.Panel(frame, "unit", "period")


def symmetric(draws: Draws) -> pd.DataFrame:
    """The same with a symmetric x, which third cumulants do not identify."""
    return draws.table(
        **_noisy(draws, true=draws.shocks() * draws.rng.choice([-1, 1], draws.units))
    )


def indicators(draws: Draws) -> pd.DataFrame:
    """Three outcomes that load on one skewed factor with 1, 0.8 and 0.6."""
    y = np.outer([1.0, 0.8, 0.6], 1.5 * draws.shocks(skewed=True)) + draws.shocks(3)
    return draws.table(y1=y[0], y2=y[1], y3=y[2])


def equal_indicators(draws: Draws) -> pd.DataFrame:
    """The same factor in five outcomes, of which the last four load with 0.8."""
    y = np.outer([1.0, *[0.8] * 4], 1.5 * draws.shocks(skewed=True)) + draws.shocks(5)
    return draws.table(**{f"y{at + 1}": column for at, column in enumerate(y)})


def lognormal(draws: Draws) -> jp.Panel:
    """y = x + error over four periods. The true x is persistent, and all parts are log-normal."""
    own, errors, noise = draws.shocks(3, 4)
    true = np.exp(0.75 * (0.8 * draws.shocks() + 0.6 * own))
    return draws.panel(y=true + np.exp(0.75 * errors), x=true + np.exp(0.75 * noise))


def curved(draws: Draws) -> pd.DataFrame:
    """`skewed`, where y also holds the square of the true x."""
    true = draws.shocks(skewed=True)
    columns = _noisy(draws, true=true)
    columns["y"] += 0.3 * true**2
    return draws.table(**columns)


def two_factors(draws: Draws) -> pd.DataFrame:
    """`indicators`, where the first two outcomes share a second skewed factor."""
    loadings = np.array([[1.0, 1.0], [0.8, -1.0], [0.6, 0.0]])
    y = 1.5 * loadings @ draws.shocks(2, skewed=True) + draws.shocks(3)
    return draws.table(y1=y[0], y2=y[1], y3=y[2])


errors_in_variables = partial(jp.errors_in_variables, "y ~ x + w", mismeasured="x", starts=2)
one_factor = partial(
    jp.dependent_factors, loadings=[[1], [None], [None]], columns=["y1", "y2", "y3"], starts=2
)


STUDIES = {
    "errors_in_variables": Study(skewed, errors_in_variables, NOISY, (FIT,), units=2000),
    "errors_in_variables, cumulant": Study(
        skewed,
        partial(errors_in_variables, method="cumulant", order=4),
        NOISY,
        (FIT,),
        units=2000,
    ),
    "errors_in_variables, panel": Study(
        skewed_panel,
        errors_in_variables,
        NOISY,
        ("constancy", r"constancy\[.\]"),
        units=2000,
        replications=300,
    ),
    "errors_in_variables, symmetric": Study(
        symmetric,
        partial(errors_in_variables, method="cumulant"),
        {},
        ("identification",),
        units=2000,
    ),
    "dependent_factors": Study(
        indicators,
        one_factor,
        {"y2.f1": 0.8, "y3.f1": 0.6},
        (rf"{FIT}\[.*\]",),
        units=2000,
        replications=300,
    ),
    "dependent_factors, equal loadings": Study(
        equal_indicators,
        partial(
            jp.dependent_factors,
            loadings=[[1], *[["common"]] * 4],
            columns=["y1", "y2", "y3", "y4", "y5"],
            starts=2,
        ),
        {"common": 0.8},
        (FIT,),
        units=2000,
        replications=300,
        scenarios=("Normal", "Heavy tails", "50 clusters"),
    ),
    "errors_in_variables, log-normal panel": Study(
        lognormal,
        partial(jp.errors_in_variables, "y ~ x", mismeasured="x", starts=2),
        {"x": 1.0},
        units=500,
        replications=1200,
        scenarios=("Normal", "Missing", "200 clusters"),
    ),
    "errors_in_variables, cumulant, log-normal panel": Study(
        lognormal,
        partial(jp.errors_in_variables, "y ~ x", mismeasured="x", method="cumulant"),
        {"x": 1.0},
        units=500,
        scenarios=("Normal", "Missing", "200 clusters"),
    ),
    "errors_in_variables, changing slope": power_of(
        changing_slope, errors_in_variables, ("constancy",), units=2000
    ),
    "errors_in_variables, omitted square": power_of(curved, errors_in_variables, units=2000),
    "errors_in_variables, cumulant, omitted square": power_of(
        curved, partial(errors_in_variables, method="cumulant", order=4), units=2000
    ),
    "dependent_factors, omitted factor": power_of(
        two_factors,
        one_factor,
        (rf"{FIT}\[.*\]",),
        units=2000,
    ),
}
