"""The tables of `docs/calibration.md`, from the cells' replications."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.calibration.cells import MISSED, PAPER, cells
from benchmarks.calibration.scenarios import SCENARIOS, SURVEYS
from benchmarks.report import Row, percent

# The rates of error that count as right: a test's rejections, and an interval's misses.
TEST_BAND = (0.025, 0.08)
INTERVAL_BAND = (0.02, 0.08)
WARNED = "warned / failed"
# For each study and scenario, the text of each measure.
Entries = dict[str, dict[str, dict[str, str]]]


def _marked(text: str, errors: pd.Series, band: tuple[float, float]) -> str:
    """Bold, if the rate of errors is over two simulation errors outside the band."""
    rate = errors.mean()
    edge = np.clip(rate, *band)
    if abs(rate - edge) > 2 * np.sqrt(edge * (1 - edge) / max(errors.count(), 1)):
        return f"**{text}**"
    return text


def _name(pattern: str) -> str:
    """A test's name, from the regular expression that picks it."""
    return (
        re.sub(r"(?<=\\\.)\.", "x", pattern)
        .replace(r"\[.\]", "[t]")
        .replace(r"\d", "")
        .replace("residual.*", "standardised residuals")
        .replace(".*", "t")
        .replace("\\", "")
    )


def entries(table: pd.DataFrame, power: bool) -> dict[str, str]:
    """A cell's rates in percent. Coverage is that of the parameter whose interval misses most."""
    shown = {}
    table = table.reindex(columns=table.columns.union(["warned"], sort=False))
    misses = table.filter(like=MISSED)
    if len(misses.columns):
        worst = misses[misses.mean().idxmax()]
        shown["coverage"] = _marked(percent(1 - worst.mean()), worst, INTERVAL_BAND)
    for pattern, rejections in table.drop(columns=[*misses, "warned"]).items():
        if rejections.isna().all():
            continue
        text = percent(rejections.mean())
        shown[_name(pattern)] = text if power else _marked(text, rejections, TEST_BAND)
    warned = table["warned"]
    return shown | {WARNED: f"{100 * warned.mean():.0f} / {100 * warned.isna().mean():.0f}"}


def _rows(studies: Entries, labels: list[str]) -> list[Row]:
    """A row for each measure of the studies that ran under these scenarios."""
    labels = [label for label in labels if any(label in own for own in studies.values())]
    rows: list[Row] = []
    for study, scenarios in studies.items():
        own = {label: scenarios[label] for label in labels if label in scenarios}
        if not own:
            continue
        table = pd.DataFrame(own, columns=labels, dtype=object).fillna("")
        measures = list(table.index.drop(WARNED))
        if not table.loc[WARNED].isin(["0 / 0", ""]).all():
            measures.append(WARNED)
        for at, (measure, row) in enumerate(table.loc[measures].iterrows()):
            rows.append({"Estimator": study * (at == 0), "Measure": measure, **row})
    return rows


def report(folder: Path, chosen: re.Pattern[str]) -> Iterator[list[Row]]:
    """The tables of the scenarios, of power, of the surveys and of the paper's cells."""
    true: Entries = {}
    false: Entries = {}
    for cell in cells():
        path = cell.path(folder)
        if chosen.match(cell.study) and path.exists() and path.stat().st_size:
            studies = false if cell.power else true
            table = pd.read_csv(path, index_col="seed")
            studies.setdefault(cell.study, {})[cell.scenario] = entries(table, cell.power)
    paper = [{"T, N, missing": key} | row for key, row in true.pop(PAPER, {}).items()]
    tables = [
        _rows(true, list(SCENARIOS)),
        _rows(false, list(SCENARIOS)),
        _rows(true, list(SURVEYS)),
        paper,
    ]
    yield from filter(None, tables)
