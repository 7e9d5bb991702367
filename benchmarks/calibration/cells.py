"""The cells of the calibration, each a study under a scenario, and their replications."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.calibration import (
    bootstrap,
    covariance,
    dynamic,
    factors,
    higher_moments,
    linear,
    measurement,
    own_models,
    predetermined,
)
from benchmarks.calibration.scenarios import SCENARIOS, SURVEYS, Draws, Scenario
from benchmarks.calibration.study import FIT, Study
from benchmarks.replicate_measurement_error import STARTS, TABLE_1

STUDIES = (
    linear.STUDIES
    | factors.STUDIES
    | dynamic.STUDIES
    | predetermined.STUDIES
    | measurement.STUDIES
    | higher_moments.STUDIES
    | covariance.STUDIES
    | own_models.STUDIES
    | bootstrap.STUDIES
)
# These also run on a survey that samples the units by their outcome.
SURVEYED = ("arellano_bond", "dynamic_panel", "fit_covariance")
PAPER = "measurement_error, paper"
PAPER_REPLICATIONS = {5: 400, 10: 300, 15: 150}
LEVEL = 0.05
# The start of the name of a column that says whether a parameter's interval missed.
MISSED = "missed "
# These say what was done, and not that the inference may be off.
ROUTINE = re.compile(r"Units were left out|On a bound(?!.*costs significant fit)")


class Cell(NamedTuple):
    """One study under one scenario. `fit` maps a seed to a fit."""

    study: str
    scenario: str
    fit: Callable[[int], jp.Fit]
    truth: dict[str, float]
    tests: tuple[str, ...]
    replications: int
    power: bool = False

    def path(self, folder: Path) -> Path:
        """The file of its replications."""
        return folder / (re.sub(r"\W+", "-", f"{self.study} {self.scenario}") + ".csv")


def _fit(study: Study, scenario: Scenario, seed: int) -> jp.Fit:
    data = study.design(Draws(scenario, study.units, seed))
    weights = {"unit_weights": "weight"} if scenario.survey == "used" else {}
    return study.estimator(data, cluster="group" if scenario.clusters else None, **weights)


def _fit_paper(design: jp.simulate.MeasurementErrorDesign, seed: int) -> jp.Fit:
    starts = STARTS[design.n_periods]
    return jp.measurement_error("y ~ x + w", design(seed), mismeasured="x", starts=starts)


def cells() -> Iterator[Cell]:
    """Every study under its scenarios, and then the cells of Hayakawa and Yamagata's Table 1."""
    for name, study in STUDIES.items():
        scenarios = {label: SCENARIOS[label] for label in study.scenarios}
        if name in SURVEYED:
            scenarios |= SURVEYS
        for label, scenario in scenarios.items():
            tests = study.tests
            if not scenario.clusters and not scenario.survey:
                tests += study.classical
            if scenario == Scenario():
                tests += study.gaussian
            fit = partial(_fit, study, scenario)
            yield Cell(name, label, fit, dict(study.truth), tests, study.replications, study.power)
    for periods, units, missing in sorted(TABLE_1):
        design = jp.simulate.MeasurementErrorDesign(
            n_periods=periods, n_units=units, missing=missing
        )
        label = f"{periods}, {units}, {missing:.0%}"
        fit = partial(_fit_paper, design)
        yield Cell(PAPER, label, fit, measurement.NOISY, (FIT,), PAPER_REPLICATIONS[periods])


def _rejections(results: list[jp.TestResult]) -> float:
    pvalues = [test.pvalue for test in results if test.reason is None]
    return np.mean(np.less(pvalues, LEVEL)) if pvalues else np.nan


def outcomes(fit: jp.Fit, truth: dict[str, float], tests: tuple[str, ...]) -> dict[str, float]:
    """Whether each interval misses the truth, and the share of each kind of test that rejects."""
    row = {}
    unbounded = False
    if truth:
        limits = fit.conf_int().loc[list(truth)].dropna()
        for name, lower, upper in limits[["lower", "upper"]].itertuples():
            row[MISSED + name] = float(not lower <= truth[name] <= upper)
        unbounded = np.isinf(limits).any(axis=None)
    if len(truth) > 1:
        restrictions = ", ".join(f"`{name}` = {value}" for name, value in truth.items())
        row["joint"] = _rejections([fit.wald(restrictions)])
    for pattern in tests:
        matches = [test for name, test in fit.tests.items() if re.fullmatch(pattern, name)]
        row[pattern] = _rejections(matches)
    warned = unbounded or any(not ROUTINE.match(note) for note in fit.notes)
    return row | {"warned": float(warned)}


def replicate(cell: Cell) -> pd.DataFrame:
    """A row for each seed. That of a fit which is refused or does not converge is empty."""
    rows = []
    for seed in range(cell.replications):
        try:
            fit = cell.fit(seed)
            rows.append(outcomes(fit, cell.truth, cell.tests) if fit.converged else {})
        except jp.JaxpanelError:
            rows.append({})
    return pd.DataFrame(rows).rename_axis("seed")
