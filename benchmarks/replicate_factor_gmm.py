"""Replicate cells of Tables A1 to A3, S4 and S5 of Juodis and Sarafidis (2020).

Name cells on the command line to run only those.
"""

from functools import partial

import numpy as np

import jaxpanel as jp
from benchmarks.report import Row, run_cells

REPLICATIONS, EXTRA_REPLICATIONS = 500, 200
EVERY = {"proxies": ["v1", "v2"], "weights": ["1", "initial(y)"]}
IDENTITY = {"proxies": ["v1"], "select": "all", "first_step": "identity"}
ESTIMATORS = {
    "F1": lambda factors: {"proxies": ["v1"], "select": "all"},
    "F1, identity": lambda factors: IDENTITY,
    "F1, identity, uncorrected": lambda factors: IDENTITY | {"cov_type": "unadjusted"},
    "F2": lambda factors: {"proxies": ["v1", "v2"], "select": "all"},
    "Fr": lambda factors: EVERY | {"n_factors": factors},
    "Fbic": lambda factors: EVERY | {"select": "bic", "max_factors": 2},
}
# (factors, N, T, α, δ): for each estimator the bias, RMSE and size for α, the same for β, and
# then how often J rejects or, for Fbic, how often the number of factors is right.
PAPER = {
    (1, 200, 4, 0.4, 0.0): {
        "F1": (0, 0.02, 0.06, 0, 0.03, 0.07, 0.03),
        "F2": (0, 0.05, 0.02, 0, 0.07, 0.02, 0.01),
        "Fr": (0, 0.02, 0.06, 0, 0.02, 0.07, 0.05),
    },
    (1, 800, 4, 0.8, 0.3): {
        "F1": (0, 0.01, 0.05, 0, 0.01, 0.05, 0.05),
        "Fr": (0, 0.01, 0.05, 0, 0.01, 0.05, 0.06),
        "Fbic": (0, 0.02, 0.06, 0, 0.01, 0.06, 1.0),
    },
    (1, 200, 8, 0.4, 0.3): {
        name: (-0.01, 0.03, 0.18, 0.01, 0.04, 0.19, 0.03)
        for name in ("F1", "F1, identity", "F1, identity, uncorrected")
    }
    | {"Fr": (-0.01, 0.03, 0.15, 0.01, 0.03, 0.16, 0.03)},
    (2, 800, 4, 0.4, 0.3): {
        "F1": (-0.05, 0.25, 0.80, 0.04, 0.24, 0.72, None),
        "F2": (0, 0.03, 0.06, 0, 0.03, 0.05, None),
        "Fr": (0, 0.03, 0.05, 0, 0.04, 0.05, None),
        "Fbic": (-0.01, 0.13, 0.08, 0.01, 0.12, 0.07, 0.96),
    },
    (2, 800, 8, 0.8, 0.0): {
        "F2": (0, 0.01, 0.06, 0, 0.01, 0.05, 0.05),
        "Fr": (0, 0.01, 0.06, 0, 0.01, 0.06, None),
    },
}
# How often the eigenvalue ratio finds the number of factors.
RATIO = dict(zip(PAPER, [0.98, 0.99, 1.0, 0.90, 0.99], strict=True))
# The same for section S3.3, where the outcome has one factor and the proxies have two.
EXTRA_FACTOR = {
    (1, 200, 4, 0.4, 0.0): {
        "F1": (0, 0.02, 0.06, 0, 0.02, 0.07, 0.04),
        "F2": (0, 0.04, 0.06, 0.01, 0.07, 0.05, 0.04),
        "Fr": (0, 0.04, 0.06, 0.01, 0.06, 0.05, 0.04),
        "Fbic": (0, 0.03, 0.07, 0, 0.06, 0.07, 0.97),
    },
    (1, 800, 4, 0.8, 0.3): {
        "F1": (0, 0.01, 0.06, 0, 0.01, 0.05, 0.05),
        "F2": (0, 0.03, 0.06, 0, 0.02, 0.05, 0.05),
        "Fr": (0, 0.03, 0.05, 0, 0.02, 0.05, 0.05),
        "Fbic": (0, 0.02, 0.06, 0, 0.01, 0.06, 0.99),
    },
}
EXTRA_RATIO = dict(zip(EXTRA_FACTOR, [0.75, 0.90], strict=True))


def _beside(ours: float, paper: float | None) -> str:
    return f"{round(ours, 3) + 0:.3f}" + ("" if paper is None else f" ({paper:.2f})")


def cell(
    factors: int, units: int, periods: int, alpha: float, feedback: float, extra: bool = False
) -> dict[str, list[Row]]:
    """One design, with the estimators that `PAPER` lists for it, or `EXTRA_FACTOR` if `extra`."""
    key = factors, units, periods, alpha, feedback
    published, ratio = (EXTRA_FACTOR, EXTRA_RATIO) if extra else (PAPER, RATIO)
    in_proxies, count = factors + extra, EXTRA_REPLICATIONS if extra else REPLICATIONS
    design = jp.simulate.FactorDesign(
        n_factors=factors,
        n_proxy_factors=in_proxies,
        n_units=units,
        n_periods=periods,
        alpha=alpha,
        feedback=feedback,
    )
    place, rows, tests = {"L, N, T, α, δ": ", ".join(map(str, key))}, [], []
    for name, paper in published[key].items():
        right: dict[float, tuple[bool, bool]] = {}

        def estimator(panel: jp.Panel, name: str = name, right: dict = right) -> jp.Fit:
            gmm = {"y": (1, None), "x": (0, None)}
            options = ESTIMATORS[name](in_proxies)
            fit = jp.factor_gmm("y ~ L(y) + x", panel, gmm=gmm, time_effects=False, **options)
            by_ratio = fit.tables["factor_ratios"].eigenvalue_ratio.idxmax()
            used = fit.tables["proxies"].shape[1]
            right[fit.criterion] = used == factors, by_ratio == in_proxies
            return fit

        study = jp.monte_carlo(design, estimator, replications=count, progress=False)
        ours = study.table[["bias", "rmse", "size"]].to_numpy().ravel()
        labels = [f"{what} {symbol}" for symbol in "αβ" for what in ("Bias", "RMSE", "Size")]
        figures = dict(zip(labels, map(_beside, ours, paper), strict=True))
        rows.append(place | {"Estimator": name} | figures | {"Failed": study.counts["failed"]})
        by_choice, by_ratio = np.mean(list(right.values()), axis=0)
        if name == "Fbic":
            tests.append(place | {"Event": "BIC is right", "Share": _beside(by_choice, paper[6])})
        else:
            rate = study.tests.rejection["overidentification"]
            tests.append(place | {"Event": f"J rejects {name}", "Share": _beside(rate, paper[6])})
        if name == "Fr":
            tests.append(place | {"Event": "ER is right", "Share": _beside(by_ratio, ratio[key])})
    titles = ("Table S4", "Table S5") if extra else ("Tables A1 and A2", "Table A3")
    return dict(zip(titles, (rows, tests), strict=True))


if __name__ == "__main__":
    run_cells(
        {"-".join(map(str, key)): partial(cell, *key) for key in PAPER}
        | {"S3.3-" + "-".join(map(str, key)): partial(cell, *key, True) for key in EXTRA_FACTOR}
    )
