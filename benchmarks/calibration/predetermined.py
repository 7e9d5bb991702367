"""The studies of `predetermined_panel`."""

from functools import partial

import numpy as np

import jaxpanel as jp
from benchmarks.calibration.linear import SLOPES, dynamic
from benchmarks.calibration.scenarios import BURN_IN, Draws, autoregress
from benchmarks.calibration.study import FIT, Study, power_of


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


STUDIES = {
    "predetermined_panel": Study(
        feedback,
        partial(jp.predetermined_panel, "y ~ L(y) + x", predetermined="x"),
        SLOPES,
        (FIT,),
        gaussian=(f"{FIT}_normal",),
    ),
    "predetermined_panel, random walk": power_of(
        partial(dynamic, walk=True),
        partial(jp.predetermined_panel, "y ~ L(y) + x", predetermined="x"),
    ),
}
