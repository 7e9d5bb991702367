"""The studies of `arellano_bond` and `least_squares`."""

from functools import partial

import numpy as np

import jaxpanel as jp
from benchmarks.calibration.scenarios import BURN_IN, Draws, autoregress
from benchmarks.calibration.study import FIT, Study, power_of

SLOPES = {"L1.y": 0.5, "x": 1.0}
STATIC = {"x": 1.0, "w": 0.5}
HANSEN = (FIT, r"difference_in_hansen\.iv", "ar2")


def dynamic(draws: Draws, walk: bool = False, periods: int = 5) -> jp.Panel:
    """y = 0.5 L(y) + x + effect + error, stationary and with random effects.

    With `walk`, the error is a random walk, so that its differences are not autocorrelated.
    """
    x, errors = draws.shocks(2, BURN_IN + periods)
    x, errors = autoregress(x, 0.5), autoregress(errors, float(walk))
    y = autoregress(x + draws.shocks() + errors, 0.5)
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


def moving_average(draws: Draws, ma: float = 0.3) -> jp.Panel:
    """y = 0.5 L(y) + x + effect + MA(1), over eight periods. Units differ in their variance.

    Unless `ma` is zero, the second lag of y is not a valid instrument.
    """
    errors, news = np.exp(0.6 * draws.rng.normal(size=draws.units)) * draws.shocks(2, BURN_IN + 8)
    effect = draws.shocks()
    errors[1:] += ma * errors[:-1]
    x = autoregress(0.3 * effect + news, 0.6)
    y = autoregress(x + effect + errors, 0.5)
    return draws.panel(y=y[BURN_IN:], x=x[BURN_IN:])


many_instruments = partial(jp.arellano_bond, "y ~ L(y) + x", gmm={"y": (2, None), "x": (1, None)})


arellano_bond = partial(jp.arellano_bond, "y ~ L(y) + x", gmm={"y": (2, None)}, iv=["x"])


STUDIES = {
    "arellano_bond": Study(dynamic, arellano_bond, SLOPES, HANSEN, ("sargan",)),
    "arellano_bond, one step": Study(dynamic, partial(arellano_bond, steps=1), SLOPES, ("ar2",)),
    "arellano_bond, system": Study(
        dynamic,
        partial(arellano_bond, system=True),
        SLOPES,
        (*HANSEN, r"difference_in_hansen\.levels"),
    ),
    "arellano_bond, random walk": Study(partial(dynamic, walk=True), arellano_bond, {}, ("ar1",)),
    "arellano_bond, doubly corrected": Study(
        dynamic,
        partial(arellano_bond, cov_type="doubly-corrected"),
        SLOPES,
    ),
    "arellano_bond, third order": Study(
        partial(dynamic, periods=6), partial(arellano_bond, ar_tests=3), {}, ("ar3",)
    ),
    "arellano_bond, cue": Study(
        dynamic, partial(arellano_bond, steps="cue", starts=1), SLOPES, HANSEN
    ),
    **{
        f"arellano_bond, {errors}": Study(
            dynamic,
            partial(arellano_bond, nonlinear=errors, starts=1),
            SLOPES,
            (FIT, r"difference_in_hansen\.nonlinear", "ar2"),
        )
        for errors in ("uncorrelated", "homoskedastic")
    },
    "arellano_bond, noise": Study(
        with_noise,
        partial(
            jp.arellano_bond, "y ~ L(y) + x", gmm={"noise": (2, 3), "x": (0, 0)}, collapse=True
        ),
        {},
        ("underidentification", r"underidentification\.L1\.y"),
    ),
    "least_squares": Study(
        static, partial(jp.least_squares, "y ~ x + w", time_effects=True), STATIC
    ),
    "arellano_bond, 48 instruments": Study(
        partial(moving_average, ma=0.0), many_instruments, SLOPES, (FIT,), units=500
    ),
    "arellano_bond, MA(1) errors": power_of(
        moving_average, many_instruments, (FIT, "ar2"), units=500
    ),
    "arellano_bond, system, MA(1) errors": power_of(
        moving_average, partial(many_instruments, system=True, collapse=True)
    ),
}
