"""Check that default fits of `measurement_error` do not depend on the seed, on real panels.

The cells are the six-year windows that start in even years, with the firms that have three or more
years, raw and downweighted. Name cells on the command line, as "hall1993 1974", to run only those.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.report import Row, run_cells

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
# The unit, the time, the outcome, q and cash flow.
PANELS = {
    "hall1993": ("cusip", "year", "inva", "vala", "cfa"),
    "ew2012": ("gvkey", "fyear", "ik", "q", "cfk"),
}
SEEDS, YEARS, LEAST_YEARS = range(5), 6, 3
# A phrase from each warning, and its name in the table.
WARNINGS = {
    "gave up": "gave up",
    "Only one of": "one start",
    "another run reached": "lower run",
    "no standard errors": "not converged",
    "Another optimum": "rival",
    "weakly identified:": "weak",
    "On a bound": "bound",
    "impossible": "impossible",
    "outliers": "outliers",
}


@cache
def read(name: str) -> pd.DataFrame:
    """One of the panels, whole."""
    return pd.read_csv(DATA / f"{name}_investment.csv")


def describe_warnings(fits: list[jp.Fit]) -> str:
    """The kinds of warning, with the number of fits that gave one if not all did."""
    kinds = [
        next((kind for phrase, kind in WARNINGS.items() if phrase in note), "other")
        for fit in fits
        for note in fit.notes
    ]
    counts = {kind: kinds.count(kind) for kind in sorted(set(kinds))}
    return ", ".join(kind if n == len(fits) else f"{kind} ({n})" for kind, n in counts.items())


def window(name: str, first: int, downweight: float) -> dict[str, list[Row]]:
    """Fit one window with each seed."""
    unit, time, outcome, q, cash = PANELS[name]
    rows = read(name)[read(name)[time].between(first, first + YEARS - 1)]
    rows = rows[rows.groupby(unit)[time].transform("size") >= LEAST_YEARS]
    formula, panel = f"{outcome} ~ {q} + {cash}", jp.Panel(rows, unit=unit, time=time)
    cell = {"Data": name, "From": first, "downweight": downweight}
    try:
        fits = [
            jp.measurement_error(formula, panel, mismeasured=q, downweight=downweight, seed=seed)
            for seed in SEEDS
        ]
    except jp.DataError as error:
        return {"Refused": [cell | {"Reason": error}]}
    best = min(fits, key=lambda fit: fit.criterion)
    agree = sum(
        abs(fit.criterion - best.criterion) < 1e-8 and np.allclose(fit.params, best.params, 1e-4)
        for fit in fits
    )
    starts = [sum(fit.runs.values()) for fit in fits]
    row = cell | {
        "Seeds that agree": agree,
        "Criterion": f"{best.criterion:.5f}",
        "Slope of q": f"{best.params[q]:.3g}",
        "Starts": f"{min(starts)}-{max(starts)}",
        "Warnings": describe_warnings(fits),
    }
    return {"All seeds agree" if agree == len(fits) else "Seeds disagree": [row]}


def cells() -> dict[str, Callable[[], dict[str, list[Row]]]]:
    """Every window, by name."""
    found = {}
    for name, (_, time, *_) in PANELS.items():
        low, high = int(read(name)[time].min()), int(read(name)[time].max())
        for first in range(low + low % 2, high - YEARS + 2, 2):
            for kind, downweight in (("raw", 0.0), ("downweighted", 0.15)):
                found[f"{name} {first} {kind}"] = partial(window, name, first, downweight)
    return dict(found)


if __name__ == "__main__":
    run_cells(cells())
