"""Measure the coverage of intervals and the size of tests, for every estimator.

    python -m benchmarks.calibration FOLDER [STUDY ...]

Each cell's replications are kept in FOLDER, so that a run resumes and several processes can share
the work. Name studies, or the beginnings of their names, to run only those. The tables of
`docs/calibration.md` go to standard output.
"""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.calibration_designs import SCENARIOS, SURVEYS, Draws, Scenario
from benchmarks.calibration_studies import FIT, NOISY, STUDIES, SURVEYED, Study
from benchmarks.replicate_measurement_error import STARTS, TABLE_1
from benchmarks.report import Row, markdown

LEVEL = 0.05
# The rates of error that count as right: a test's rejections, and an interval's misses.
TEST_BAND, INTERVAL_BAND = (0.025, 0.08), (0.02, 0.08)
NEARLY_ALL = 0.9
PAPER = "measurement_error, paper"
PAPER_REPLICATIONS = {5: 400, 10: 300, 15: 150}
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
    """Every study under every scenario, and then the cells of Hayakawa and Yamagata's Table 1."""
    for name, study in STUDIES.items():
        for label, scenario in (SCENARIOS | (SURVEYS if name in SURVEYED else {})).items():
            tests = study.tests + study.classical * (not scenario.clusters and not scenario.survey)
            tests += study.gaussian * (scenario == Scenario())
            fit = partial(_fit, study, scenario)
            yield Cell(name, label, fit, dict(study.truth), tests, study.replications)
    for periods, units, missing in sorted(TABLE_1):
        design = jp.simulate.MeasurementErrorDesign(
            n_periods=periods, n_units=units, missing=missing
        )
        label, count = f"{periods}, {units}, {missing:.0%}", PAPER_REPLICATIONS[periods]
        yield Cell(PAPER, label, partial(_fit_paper, design), NOISY, (FIT,), count)


def errors(fit: jp.Fit, truth: dict[str, float], tests: tuple[str, ...]) -> dict[str, float]:
    """The share of intervals that miss the truth, and of each kind of test that rejects it."""

    def rejects(results: list[jp.TestResult]) -> float:
        pvalues = [test.pvalue for test in results if test.reason is None]
        return np.mean(np.less(pvalues, LEVEL)) if pvalues else np.nan

    row, unbounded = {}, False
    if truth:
        limits, true = fit.conf_int().loc[list(truth)].dropna(), pd.Series(truth)
        row["coverage"] = 1 - true[limits.index].between(limits.lower, limits.upper).mean()
        unbounded = np.isinf(limits).any(axis=None)
        restrictions = [f"`{name}` = {value}" for name, value in truth.items()]
        if fit.interval != "wald":
            row["t-test"] = rejects([fit.wald(each) for each in restrictions])
        if len(truth) > 1:
            row["joint Wald"] = rejects([fit.wald(", ".join(restrictions))])
    found = fit.tests if tests else {}
    for pattern in tests:
        row[pattern] = rejects(
            [test for name, test in found.items() if re.fullmatch(pattern, name)]
        )
    warned = unbounded or any(not ROUTINE.match(note) for note in fit.notes)
    return row | {"warned": float(warned)}


def replicate(cell: Cell) -> pd.DataFrame:
    """A row for each seed. That of a fit which is refused or does not converge is empty."""
    rows: list[dict[str, Any]] = []
    for seed in range(cell.replications):
        try:
            fit = cell.fit(seed)
            rows.append(errors(fit, cell.truth, cell.tests) if fit.converged else {})
        except jp.JaxpanelError:
            rows.append({})
    return pd.DataFrame(rows).rename_axis("seed")


def entries(table: pd.DataFrame) -> dict[str, str]:
    """A cell's rates in percent. Bold is over two simulation errors outside the band."""
    warned, shown = table["warned"].mean(), {}
    for measure, column in table.drop(columns="warned").items():
        rate, band = column.mean(), INTERVAL_BAND if measure == "coverage" else TEST_BAND
        edge = np.clip(rate, *band)
        outside = abs(rate - edge) > 2 * np.sqrt(edge * (1 - edge) / max(column.count(), 1))
        text = f"{100 * (1 - rate if measure == 'coverage' else rate):.1f}"
        name = (
            re.sub(r"(?<=\\\.)\.", "x", measure)
            .replace(r"\[.\]", "[t]")
            .replace(r"\d", "")
            .replace("residual.*", "standardised residuals")
            .replace(".*", "t")
            .replace("\\", "")
        )
        shown[name] = f"**{text}**{'†' * bool(warned >= NEARLY_ALL)}" if outside else text
    failed = table["warned"].isna().mean()
    return shown | {"warned / failed": f"{100 * warned:.0f} / {100 * failed:.0f}"}


def _rows(studies: dict[str, dict[str, dict[str, str]]], labels: list[str]) -> list[Row]:
    """A row for each measure of the studies that ran under these scenarios."""
    rows: list[Row] = []
    for study, scenarios in studies.items():
        if own := {label: scenarios[label] for label in labels if label in scenarios}:
            table = pd.DataFrame(own, columns=labels, dtype=object).fillna("")
            table = table.loc[[*table.index.drop("warned / failed"), "warned / failed"]]
            rows += [
                {"Estimator": study * (at == 0), "Measure": measure, **row}
                for at, (measure, row) in enumerate(table.iterrows())
            ]
    return rows


def report(folder: Path) -> Iterator[list[Row]]:
    """The tables of the scenarios, of the surveys and of the paper's cells."""
    studies: dict[str, dict[str, dict[str, str]]] = {}
    for cell in cells():
        if (path := cell.path(folder)).exists() and path.stat().st_size:
            table = pd.read_csv(path, index_col="seed")
            if cell.study == PAPER:
                table["t-test, if not warned"] = table["t-test"].where(table["warned"] == 0)
            studies.setdefault(cell.study, {})[cell.scenario] = entries(table)
    paper = [{"T, N, missing": key} | row for key, row in studies.pop(PAPER, {}).items()]
    yield from filter(None, [_rows(studies, list(SCENARIOS)), _rows(studies, list(SURVEYS)), paper])


def main() -> None:
    """Run the cells that no process has begun, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", default=[""])
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    for cell in cells():
        if (path := cell.path(options.folder)).exists() or not cell.study.startswith(
            tuple(options.studies)
        ):
            continue
        path.touch()
        start = time.process_time()
        try:
            replicate(cell).to_csv(path)
        except BaseException:
            path.unlink()
            raise
        print(
            f"{cell.study}, {cell.scenario}: {time.process_time() - start:.0f} s", file=sys.stderr
        )
    print("\n\n".join(map(markdown, report(options.folder))))


if __name__ == "__main__":
    main()
