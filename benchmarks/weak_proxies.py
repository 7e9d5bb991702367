"""Factor-proxy GMM with time effects, as its weight loses its correlation with the loadings.

python -m benchmarks.weak_proxies
"""

import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.calibration.scenarios import Draws, Scenario, autoregress
from benchmarks.report import Row, percent, run_cells

UNITS, REPLICATIONS = 1000, 300
CORRELATIONS = (0.0, 0.1, 0.2, 0.3, 0.5)
TRUTH = pd.Series({"L1.y": 0.4, "x": 0.6})


def draw(correlation: float, seed: int) -> jp.Panel:
    """The calibration's design, where ``size`` has this correlation with the loading of v."""
    draws = Draws(Scenario(), UNITS, seed)
    factor, y_effects, x_effects, v_effects = draws.rng.normal(size=(4, 5, 1))
    loadings = np.array([[1, 0, 0], [0.6, 0.8, 0], [0.6, 0, 0.8]]) @ draws.shocks(3)
    own, x, v = (1 + loadings[:, None]) * factor + draws.shocks(3, 5) * [[[1]], [[2]], [[1]]]
    x = autoregress(x + x_effects, 0.6)
    y = autoregress(0.6 * x + own + y_effects, 0.4)
    size = correlation * loadings[2] + np.sqrt(1 - correlation**2) * draws.shocks()
    return draws.panel(y=y, x=x, v=v + v_effects, size=np.broadcast_to(size, y.shape))


def _outcome(panel: jp.Panel) -> dict[str, float]:
    gmm = {"y": (1, None), "x": (0, None)}
    fit = jp.factor_gmm("y ~ L(y) + x", panel, gmm=gmm, proxies={"v": ["size"]})
    limits = fit.conf_int()
    return {
        "Warned": any("is weak" in note for note in fit.notes),
        "J rejects": fit.tests["overidentification"].pvalue < 0.05,
        "Coverage": ((limits.lower <= TRUTH) & (limits.upper >= TRUTH)).mean(),
    }


def study() -> dict[str, list[Row]]:
    """The rates by correlation, and by whether the fit warned."""
    outcomes = pd.DataFrame(
        {"Correlation": correlation} | _outcome(draw(correlation, at * REPLICATIONS + seed))
        for at, correlation in enumerate(CORRELATIONS)
        for seed in range(REPLICATIONS)
    )
    return {
        f"By {key.lower()}": [
            {key: value, "Fits": len(own)} | own[columns].mean().map(percent).to_dict()
            for value, own in outcomes.groupby(key)
        ]
        for key, columns in [
            ("Correlation", ["Warned", "J rejects", "Coverage"]),
            ("Warned", ["J rejects", "Coverage"]),
        ]
    }


if __name__ == "__main__":
    run_cells({"study": study})
