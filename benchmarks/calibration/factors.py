"""The studies of `factor_gmm`."""

from functools import partial

import numpy as np

import jaxpanel as jp
from benchmarks.calibration.scenarios import Draws, autoregress
from benchmarks.calibration.study import FIT, Study, power_of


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


def second_factor(draws: Draws) -> jp.Panel:
    """`factors`, where y also has a factor that no proxy holds."""
    frame = factors(draws).frame
    factor, loading = draws.rng.normal(size=5), 1 + draws.shocks()
    frame = frame.assign(y=frame.y + factor[frame.period - 1] * loading[frame.unit])
    return jp.Panel(frame, "unit", "period")


factor_gmm = partial(jp.factor_gmm, "y ~ L(y) + x", gmm={"y": (1, 2), "x": (0, 1)}, n_factors=1)


STUDIES = {
    "factor_gmm": Study(
        factors, partial(factor_gmm, proxies=["v"]), {"L1.y": 0.4, "x": 0.6}, (FIT,)
    ),
    "factor_gmm, time effects": Study(
        factors_and_time_effects,
        partial(factor_gmm, gmm={"y": (1, 3), "x": (0, 2)}, proxies=["v"], time_effects=True),
        {"L1.y": 0.4, "x": 0.6},
        (FIT,),
    ),
    "factor_gmm, time effects and a weight": Study(
        factors_and_time_effects,
        partial(factor_gmm, proxies={"v2": ["size"]}, time_effects=True),
        {"L1.y": 0.4, "x": 0.6},
        (FIT,),
    ),
    "factor_gmm, a factor without a proxy": power_of(
        second_factor, partial(factor_gmm, proxies=["v"])
    ),
}
