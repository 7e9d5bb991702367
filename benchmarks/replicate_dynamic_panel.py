"""Replicate cells of the tables of Jin, Lee and Yu (2019), at n = 300.

Name cells on the command line to run only those.
"""

from functools import partial

import numpy as np

import jaxpanel as jp
from benchmarks.report import Row, percent, run_cells
from jaxpanel.errors import silenced
from jaxpanel.runtime.batching import in_threads

# The cells of `MORE` have fewer replications than the paper's 500, to save time.
REPLICATIONS, FEWER = 500, 200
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
MORE_ESTIMATORS = {
    "MD-R": RANDOM | STATIONARY | {"method": "md"},
    "GS-R": RANDOM | STATIONARY | {"method": "gmm"},
    "Rao-R": RANDOM | STATIONARY | {"method": "scoring"},
    "SG-R1": RANDOM | {"method": "sgmm"},
    "SG-RS": RANDOM | STATIONARY | {"method": "sgmm"},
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

# High persistence, and the other random-effects estimators.
MORE = {
    "S.1, random": (
        {"gamma": 0.2},
        {"MD-R": (0, 0.061), "GS-R": (0.002, 0.057), "Rao-R": (0.002, 0.057)},
    ),
    "S.5, random": (
        {"gamma": 0.5},
        {"MD-R": (-0.005, 0.078), "GS-R": (0, 0.053), "Rao-R": (0.001, 0.053)},
    ),
    "S.9": (
        {"gamma": 0.8},
        {
            "LSDV": (-0.059, 0.056),
            "ML-C": (0.001, 0.082),
            "ML-W": (-0.001, 0.048),
            "ML-R": (-0.001, 0.050),
            "MD-W": (-0.015, 0.080),
            "MD-R": (-0.033, 0.184),
            "G-W": (-0.011, 0.297),
            "G-R": (-0.010, 0.443),
            "GS-W": (-0.003, 0.050),
            "GS-R": (0, 0.052),
            "SG-W2": (-0.001, 0.161),
            "SG-R2": (-0.036, 0.252),
            "Rao-W": (-0.004, 0.049),
            "Rao-R": (0.011, 0.072),
        },
    ),
    "S.10": (
        {"gamma": 0.8, "history": 1},
        {
            "ML-C": (0, 0.034),
            "G-W": (0.001, 0.038),
            "G-R": (0.001, 0.038),
            "SG-W2": (-0.001, 0.047),
            "SG-R2": (-0.003, 0.040),
        },
    ),
    "S.11": (
        {"gamma": 0.8, "regressor": "random"},
        {
            "ML-W": (0, 0.026),
            "ML-R": (0, 0.025),
            "MD-R": (-0.005, 0.031),
            "G-R": (0.001, 0.026),
            "SG-R1": (0, 0.025),
            "SG-R2": (0.004, 0.031),
            "SG-RS": (0.011, 0.033),
        },
    ),
    "S.12": ({"gamma": 0.8, "regressor": "fixed"}, {"ML-W": (0, 0.026), "ML-R": (0.022, 0.041)}),
    "S.13": (
        {"gamma": 0.9},
        {
            "LSDV": (-0.070, 0.056),
            "ML-C": (-0.126, 0.162),
            "ML-W": (0.018, 0.047),
            "ML-R": (0.019, 0.047),
            "MD-W": (-0.060, 0.152),
            "MD-R": (-0.189, 0.488),
        },
    ),
    "S.14": (
        {"gamma": 0.9, "history": 1},
        {
            "ML-C": (0, 0.026),
            "G-W": (0, 0.027),
            "G-R": (-0.001, 0.036),
            "SG-W2": (0.002, 0.029),
            "SG-R2": (-0.001, 0.030),
        },
    ),
    "S.15": (
        {"gamma": 0.9, "regressor": "random"},
        {
            "ML-W": (-0.001, 0.024),
            "ML-R": (-0.004, 0.022),
            "MD-R": (-0.012, 0.033),
            "G-R": (0.003, 0.025),
            "SG-R1": (0, 0.026),
            "SG-R2": (0.003, 0.028),
            "SG-RS": (0.007, 0.033),
        },
    ),
    "S.16": (
        {"gamma": 0.9, "regressor": "fixed"},
        {"ML-W": (0.001, 0.021), "ML-R": (0.002, 0.024)},
    ),
}


def cell(table: str) -> dict[str, list[Row]]:
    """One design. This reads only the estimates, and so skips the fits behind the tests."""
    settings, paper = (PAPER | MORE)[table]
    replications = FEWER if table in MORE else REPLICATIONS
    design = jp.simulate.DynamicDesign(**settings)
    panels, rows = [design(seed) for seed in range(replications)], []
    # The paper's pure autoregression has no intercept.
    formula = "y ~ L(y) + x" if design.regressor else "y ~ L(y) - 1"

    def estimate(name: str, panel: jp.Panel) -> tuple[float, float]:
        options = (ESTIMATORS | MORE_ESTIMATORS)[name]
        with silenced():
            fit = jp.dynamic_panel(formula, panel, equal_variances=True, **options)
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
                "Table": table.removeprefix("T3-").removesuffix(", random")
                + ", T = 3" * (design.n_periods == 3),
                "Estimator": name,
                "Median bias": f"{round(middle, 3) + 0:.3f} ({bias:.3f})",
                "Interdecile range": f"{high - low:.3f} ({spread:.3f})",
                "Coverage": percent((np.abs(gaps) < 1.96 * errors).mean()),
                "Failed": replications - len(gaps),
            }
        )
    return {"Estimates of γ": rows}


def power() -> dict[str, list[Row]]:
    """How often the 5% test of serial correlation rejects AR(1) errors, at T = 4."""
    row: Row = {"Errors' correlation": "Rejections"}
    for rho in (-0.2, -0.1, 0.0, 0.1, 0.2):
        design = jp.simulate.DynamicDesign(
            n_units=1000, n_periods=4, regressor="fixed", error_correlation=rho
        )
        fits = (jp.dynamic_panel("y ~ L(y) + x", design(seed), starts=2) for seed in range(100))
        rejected = [fit.tests["serial_correlation"].pvalue < 0.05 for fit in fits]
        row[str(rho)] = percent(np.mean(rejected))
    return {"Power": [row]}


if __name__ == "__main__":
    run_cells({table: partial(cell, table) for table in PAPER | MORE} | {"power": power})
