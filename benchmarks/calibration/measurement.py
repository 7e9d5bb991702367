"""The studies of `measurement_error`."""

from functools import partial

import jaxpanel as jp
from benchmarks.calibration.scenarios import Draws, autoregress
from benchmarks.calibration.study import FIT, Study, power_of

NOISY = {"x": 1.0, "w": 0.5}


def mismeasured(draws: Draws) -> jp.Panel:
    """y = x + 0.5 w + effect + AR(1), where x has classical ARMA(1, 1) noise; five periods."""
    first, second, noise, errors = draws.shocks(4, 5)
    true = 2 * autoregress(first, 0.8)
    w = 0.3 * true + 2 * autoregress(second, 0.2)
    noise[1:] += 0.2 * noise[:-1]
    y = true + 0.5 * w + draws.shocks() + autoregress(errors, 0.8)
    return draws.panel(y=y, x=true + 1.5 * autoregress(noise, 0.4), w=w)


def lagged_effect(draws: Draws) -> jp.Panel:
    """`mismeasured`, where y also responds to the last period's w."""
    frame = mismeasured(draws).frame
    lag = frame.groupby("unit").w.shift(fill_value=0.0)
    return jp.Panel(frame.assign(y=frame.y + 0.3 * lag), "unit", "period")


measurement_error = partial(jp.measurement_error, "y ~ x + w", mismeasured="x", starts=2)


STUDIES = {
    "measurement_error": Study(
        mismeasured,
        measurement_error,
        NOISY,
        (
            FIT,
            "classical",
            r"classical\.x\[.\]",
            "uncorrelated_effects",
            r"uncorrelated_effects\..",
            r"uncorrelated_effects\..\[.\]",
        ),
        gaussian=(f"{FIT}_normal",),
        units=2000,
        replications=300,
    ),
    "measurement_error, break": Study(
        mismeasured,
        partial(measurement_error, breaks=3),
        {},
        ("no_break",),
        units=2000,
        replications=1000,
    ),
    "measurement_error, omitted lag": power_of(lagged_effect, measurement_error, units=2000),
}
