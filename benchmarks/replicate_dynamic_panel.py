"""Replicate cells of the tables of Jin, Lee and Yu (2019), at n = 300.

Name cells on the command line to run only those.
"""

from functools import partial

import numpy as np

import jaxpanel as jp
from benchmarks.report import Row, percent, run_cells
from jaxpanel.errors import silenced
from jaxpanel.runtime.batching import in_threads

REPLICATIONS = 500
RANDOM, STATIONARY = {"effects": "random"}, {"initial": "stationary"}
ESTIMATORS = {
    "LSDV": {"method": "lsdv"},
    "ML-C": {},
    "ML-W": STATIONARY,
    "ML-R": RANDOM | STATIONARY,
    "MD-W": STATIONARY | {"method": "md"},
    "G-W": {"method": "gmm"},
    "G-W, sample weight": {"method": "gmm", "weight": "sample"},
    "G-R": RANDOM | {"method": "gmm"},
    "GS-W": STATIONARY | {"method": "gmm"},
    "SG-W1": {"method": "sgmm"},
    "SG-W2": {"method": "root"},
    "SG-R2": RANDOM | {"method": "root"},
    "Rao-W": STATIONARY | {"method": "scoring"},
}
# The design, then the median bias and the interdecile range of γ for each estimator in turn.
PAPER = {
    "S.1": (
        {"gamma": 0.2},
        [
            (-0.013, 0.055),
            (0, 0.058),
            (0.002, 0.057),
            (0.002, 0.057),
            (0, 0.058),
            (0.001, 0.057),
            (0.001, 0.057),
            (0.001, 0.056),
            (0.001, 0.058),
            (0.005, 0.061),
            (0.005, 0.061),
            (0.002, 0.057),
            (0.002, 0.057),
        ],
    ),
    "S.2": (
        {"gamma": 0.2, "history": 1},
        {"ML-C": (-0.001, 0.057), "G-W": (-0.001, 0.055), "SG-W2": (0.003, 0.057)},
    ),
    "S.3": (
        {"gamma": 0.2, "regressor": "random"},
        {"LSDV": (-0.003, 0.036), "ML-W": (-0.001, 0.036), "ML-R": (-0.002, 0.035)},
    ),
    "S.4": (
        {"gamma": 0.2, "regressor": "fixed"},
        {
            "ML-W": (0, 0.037),
            "ML-R": (0.008, 0.037),
            "G-W": (0.001, 0.037),
            "G-W, sample weight": (0.001, 0.037),
            "SG-W1": (0.002, 0.039),
        },
    ),
    "S.5": (
        {"gamma": 0.5},
        [
            (-0.028, 0.054),
            (-0.290, 0.366),
            (0.001, 0.053),
            (0, 0.052),
            (-0.001, 0.058),
            (0, 0.060),
            (0, 0.060),
            (0, 0.058),
            (0, 0.053),
            (0.011, 0.080),
            (0.011, 0.080),
            (0.001, 0.059),
            (0, 0.052),
        ],
    ),
    "S.6": (
        {"gamma": 0.5, "history": 1},
        {
            "ML-C": (-0.388, 0.457),
            "ML-W": (0.044, 0.058),
            "G-W": (-0.001, 0.054),
            "SG-W2": (0.004, 0.060),
        },
    ),
    "S.7": (
        {"gamma": 0.5, "regressor": "random"},
        {"LSDV": (-0.001, 0.034), "ML-W": (-0.001, 0.033), "ML-R": (0, 0.032)},
    ),
    "S.22": (
        {"gamma": 0.5, "history": 1, "distribution": "exponential"},
        {
            "ML-C": (-0.379, 0.458),
            "G-W": (-0.001, 0.055),
            "G-W, sample weight": (-0.001, 0.055),
            "SG-W2": (0.009, 0.083),
        },
    ),
    "T3-S.1": (
        {"gamma": 0.2, "n_periods": 3},
        {"LSDV": (-0.149, 0.128), "ML-C": (0.003, 0.172), "ML-W": (0.002, 0.154)},
    ),
}


def cell(table: str) -> dict[str, list[Row]]:
    """One design. This reads only the estimates, and so skips the fits behind the tests."""
    settings, paper = PAPER[table]
    design = jp.simulate.DynamicDesign(**settings)
    panels, rows = [design(seed) for seed in range(REPLICATIONS)], []
    # The paper's pure autoregression has no intercept.
    formula = "y ~ L(y) + x" if design.regressor else "y ~ L(y) - 1"

    def estimate(name: str, panel: jp.Panel) -> tuple[float, float]:
        with silenced():
            fit = jp.dynamic_panel(formula, panel, **ESTIMATORS[name])
        return fit.params.iloc[0] - design.gamma, fit.std_errors.iloc[0]

    for name, (bias, spread) in (
        paper.items() if isinstance(paper, dict) else zip(ESTIMATORS, paper, strict=True)
    ):
        estimate(name, panels[0])
        results = np.array(in_threads(partial(estimate, name), panels))
        gaps, errors = results[~np.isnan(results[:, 1])].T
        low, middle, high = np.quantile(gaps, [0.1, 0.5, 0.9])
        rows.append(
            {
                "Table": table.removeprefix("T3-") + ", T = 3" * (design.n_periods == 3),
                "Estimator": name,
                "Median bias": f"{round(middle, 3) + 0:.3f} ({bias:.3f})",
                "Interdecile range": f"{high - low:.3f} ({spread:.3f})",
                "Coverage": percent((np.abs(gaps) < 1.96 * errors).mean()),
                "Failed": REPLICATIONS - len(gaps),
            }
        )
    return {"Estimates of γ": rows}


if __name__ == "__main__":
    run_cells({table: partial(cell, table) for table in PAPER})
