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


def two_factors(draws: Draws) -> jp.Panel:
    """A second factor drives y and v2. y is far from zero, and v2 has other units than v."""
    first, second = draws.rng.normal(size=(2, 5, 1))
    loadings = draws.shocks(4)
    loadings[1:] = 0.6 * loadings[0] + 0.8 * loadings[1:]
    own, x, v, v2 = (1 + loadings[:, None]) * first + draws.shocks(4, 5)
    own = own + (1 + draws.shocks()) * second
    v2 = v2 + (1 + draws.shocks()) * second
    x = autoregress(x + 3**0.5 * draws.shocks(5), 0.6)
    return draws.panel(y=autoregress(0.6 * x + own, 0.4) + 5, x=x, v=v, v2=v2 / 100)


def second_factor(draws: Draws) -> jp.Panel:
    """`factors`, where y also has a factor that no proxy holds."""
    frame = factors(draws).frame
    factor, loading = draws.rng.normal(size=5), 1 + draws.shocks()
    frame = frame.assign(y=frame.y + factor[frame.period - 1] * loading[frame.unit])
    return jp.Panel(frame, "unit", "period")


factor_gmm = partial(jp.factor_gmm, "y ~ L(y) + x", gmm={"y": (1, 2), "x": (0, 1)}, n_factors=1)
manuals_call = partial(
    jp.factor_gmm,
    "y ~ L(y) + x",
    gmm={"y": (1, None), "x": (0, None)},
    proxies=["v", "v2"],
    weights=["1", "initial(y)"],
)


STUDIES = {
    "factor_gmm": Study(
        factors_and_time_effects,
        partial(factor_gmm, gmm={"y": (1, 3), "x": (0, 2)}, proxies=["v"]),
        {"L1.y": 0.4, "x": 0.6},
        (FIT,),
    ),
    "factor_gmm, a weight": Study(
        factors_and_time_effects,
        partial(factor_gmm, proxies={"v2": ["size"]}),
        {"L1.y": 0.4, "x": 0.6},
        (FIT,),
    ),
    "factor_gmm, two factors": Study(two_factors, manuals_call, {"L1.y": 0.4, "x": 0.6}),
    "factor_gmm, no time effects": Study(
        factors,
        partial(factor_gmm, proxies=["v"], time_effects=False),
        {"L1.y": 0.4, "x": 0.6},
        (FIT,),
    ),
    "factor_gmm, a factor without a proxy": power_of(
        second_factor, partial(manuals_call, proxies=["v"])
    ),
}
