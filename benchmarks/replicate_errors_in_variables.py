"""Replicate Tables 1, 2 and 4 to 7 of Ben-Moshe (2016), and check other designs' coverage."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.report import Row, percent, run_cells

Design = jp.simulate.ErrorsInVariablesDesign
REPLICATIONS = 400
ESTIMATORS: dict[str, dict[str, Any]] = {
    "log-CF": {},
    "log-CF, efficient": {"weight": "efficient"},
    "log-CF, order 3": {"order": 3},
    "cumulants, order 3": {"method": "cumulant"},
    "cumulants, order 4": {"method": "cumulant", "order": 4},
    "cumulants, order 5": {"method": "cumulant", "order": 5},
}
PD, GMM = "log-CF", "cumulants, order 5"
# (table, distribution, σ², correlation): the paper's SDs; in Tables 4 to 6 its RMSEs.
SKEWED = {
    (1, "gamma", 0.0, 0.0): {PD: ".04 / .05"},
    (1, "gamma", 0.5, 0.0): {PD: ".05 / .07"},
    (1, "gamma", 1.0, 0.0): {PD: ".07 / .09", GMM: ".09 / .09"}
    | dict.fromkeys(list(ESTIMATORS)[1:5], ""),
    (2, "gamma", 1.0, 0.5): {PD: ".08 / .10"},
    (7, "chi2", 0.0, 0.0): {PD: ".06 / .08"},
    (7, "chi2", 0.5, 0.0): {PD: ".09 / .13"},
    (7, "chi2", 1.0, 0.0): {PD: ".13 / .18", GMM: ".14 / .18"},
}
HIGHER = {"log-CF, order 3": "", "cumulants, order 4": ""}
SYMMETRIC = {
    (4, "t", 1.0, 0.0): {PD: ".06 / .08", **HIGHER, GMM: ".22 / .33"},
    (5, "uniform", 1.0, 0.0): {PD: ".05 / .06", **HIGHER, GMM: ".10 / .13"},
    (6, "bimodal", 1.0, 0.0): {PD: ".07 / .07", **HIGHER, GMM: ".10 / .14"},
}


def _measure(design: Any, estimator: Any, names: list[str], count: int = REPLICATIONS) -> Row:
    study = jp.monte_carlo(design, estimator, replications=count, progress=False)
    table = study.table.loc[names]
    columns = {"Bias": table.bias, "SD": table.sd, "RMSE": table.rmse}
    row = {key: " / ".join(f"{value:.3f}" for value in values) for key, values in columns.items()}
    return row | {
        "Coverage": " / ".join(table.coverage.map(percent)),
        "Warned": percent(study.counts["warned"] / count),
        "Failed": study.counts["failed"],
    }


def cell(table: int, shape: str, variance: float, correlation: float) -> dict[str, list[Row]]:
    """One row of a table, for each estimator."""
    design = Design(distribution=shape, noise_variance=variance, noise_correlation=correlation)
    key, rows = (table, shape, variance, correlation), []
    for name, paper in (SKEWED | SYMMETRIC)[key].items():
        options = {"mismeasured": ["x1", "x2"], "correlated_errors": correlation > 0}
        estimator = partial(jp.errors_in_variables, "y ~ x1 + x2", **options, **ESTIMATORS[name])
        place = {"Table": table, "Design": shape, "σ²": variance, "Estimator": name, "Paper": paper}
        count = 1000 if key in SKEWED and name == PD else REPLICATIONS
        rows.append(place | _measure(design, estimator, ["x1", "x2"], count))
    return {"Skewed" if key in SKEWED else "Symmetric": rows}


class Periods:
    """Table 1's design at σ² = 1 in four periods. Half of the units repeat their first row."""

    truth = Design().truth

    def __call__(self, seed: int) -> jp.Panel:
        """Draw the panel."""
        rows = Design(n_units=4000)(seed).to_numpy().reshape(1000, 4, 3).copy()
        rows[:500, 1] = rows[:500, 0]
        frame = pd.DataFrame(rows.reshape(-1, 3), columns=["y", "x1", "x2"])
        unit, period = np.indices((1000, 4)).reshape(2, -1)
        return jp.Panel(frame.assign(unit=unit, period=period), "unit", "period")


def panels() -> dict[str, list[Row]]:
    """Two ways to pool correlated periods."""
    fit = partial(jp.errors_in_variables, "y ~ x1 + x2", mismeasured=["x1", "x2"])
    return {
        "Panels": [
            {"Pooling": way} | _measure(Periods(), partial(fit, pooling=way), ["x1", "x2"])
            for way in ("distance", "stacked")
        ]
    }


def factors(units: int) -> dict[str, list[Row]]:
    """Five outcomes and two dependent factors."""
    design, pattern = (
        jp.simulate.DependentFactorsDesign(n_units=units),
        [[1, 0], [0, 1], *[[None, None]] * 3],
    )
    estimator = partial(jp.dependent_factors, loadings=pattern)
    study = jp.monte_carlo(design, estimator, replications=REPLICATIONS, progress=False)
    rows = [
        {
            "n": units,
            "Loading": f"`{name}`",
            "True": row.truth,
            "Bias": f"{row.bias:.3f}",
            "SD": f"{row.sd:.3f}",
        }
        | {"Failed": study.counts["failed"]}
        for name, row in study.table.iterrows()
    ]
    return {"Dependent factors": rows}


if __name__ == "__main__":
    cells = {f"table{key[0]}-{key[2]}": partial(cell, *key) for key in SKEWED | SYMMETRIC}
    run_cells(cells | {"panels": panels} | {"factors": partial(factors, 2000)})
