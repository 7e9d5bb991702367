"""Figures of a covariance structure's fit. Importing this module imports matplotlib."""

import re
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxpanel.figures import literal, new_figure
from jaxpanel.results.record import FIRST_STAGE, MISSING

# With more variables, only the first one's covariances with the others are drawn.
MOST_PAIRED = 4
OWN_LAGS, CROSS_LAGS = range(5), range(-2, 3)
# The side of a cell in inches: the largest, and the smallest that holds a number.
CELL, CELL_WITH_NUMBER = 0.45, 0.27
# The colours span at least so many standard errors, so that a good fit looks pale.
LEAST_RANGE = 4.0


def sample_caveat(details: Mapping[str, str]) -> str:
    """How a fit's "sample" covariances differ from those of the raw data, if they do."""
    stage, missing = details.get(FIRST_STAGE, ""), details.get(MISSING, "")
    if share := re.search(r"downweight (\d[^,]*)", stage):
        filled = ", missing values by EM" * ("missing" in stage)
        return f"Sample: outliers downweighted (downweight={share[1]}){filled}"
    if missing.startswith("pairwise"):
        return "Sample: each covariance from the units that have both values"
    return "Sample: EM estimates, because values are missing" if stage or missing else ""


def _by_group(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each group's square table, by its title."""
    if table.index.nlevels == table.columns.nlevels:
        return {"": table}
    groups = table.groupby(level=0, sort=False)
    return {f"Group {literal(label)}": own.droplevel(0) for label, own in groups}


def _panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    """So many axes of that size, row by row."""
    rows = -(-count // columns)
    figure, grid = new_figure(rows, columns, (1.2 + size[0] * columns, 0.8 + size[1] * rows))
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def _variables(columns: pd.Index) -> dict[str, np.ndarray]:
    """The positions of each variable's periods. The columns of a table count as one variable."""
    if columns.nlevels == 1:
        return {"": np.arange(len(columns))}
    names = columns.get_level_values(0)
    return {literal(name): np.flatnonzero(names == name) for name in names.unique()}


def _with_all_periods(columns: pd.Index) -> pd.Index:
    """Each variable in every wave, also in those that lack it, so that lags line up."""
    if columns.nlevels == 1 or len(columns) == len(columns.unique(0)) * len(columns.unique(1)):
        return columns
    waves = columns.unique(1)
    times = pd.to_numeric(waves, errors="coerce")
    # Labels that are not numbers are ISO dates or periods, which sort as text.
    order = (waves if pd.isna(times).any() else times).argsort()
    return pd.MultiIndex.from_product([columns.unique(0), waves[order]], names=columns.names)


def _draw_lags(axes: Any, sample: np.ndarray, fitted: np.ndarray, lags: range) -> None:
    """The covariance of the rows' variable at t with the columns' at t - lag, against t."""
    for lag in (lag for lag in lags if abs(lag) < len(sample)):
        at = np.arange(max(lag, 0), len(sample) + min(lag, 0))
        label = f"{'Lag' if lag >= 0 else 'Lead'} {abs(lag)}"
        colour = f"C{lag if lag >= 0 else 4 - lag}"
        axes.plot(at, np.diagonal(fitted, -lag), "_-", color=colour, label=label)
        axes.plot(at, np.diagonal(sample, -lag), "o", color=colour, fillstyle="none")


def _where_seen(sample: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The fitted covariances, without the columns that a group does not have."""
    absent = np.isnan(np.diag(sample))
    return fitted if absent.all() else np.where(absent[:, None] | absent, np.nan, fitted)


def plot_covariances(sample: pd.DataFrame, fitted: pd.DataFrame, caveat: str = "") -> Figure:
    """Sample and fitted covariances by lag: a panel for each variable, pair of them, and group."""
    every = _with_all_periods(sample.columns)
    variables = _variables(every)
    samples, models = (
        {title: own.reindex(index=every, columns=every) for title, own in _by_group(table).items()}
        for table in (sample, fitted)
    )
    pairs = [(name, name) for name in variables]
    pairs += list(combinations(variables, 2))[
        : None if len(variables) <= MOST_PAIRED else len(variables) - 1
    ]
    count = len(pairs) * len(samples)
    columns = min(len(samples), 4) if len(samples) > 1 else 1 + (count > 3)
    figure, panels = _panels(count, columns, (6.0 if columns == 1 else 4.2, 2.3))
    periods = every.get_level_values(-1)
    for number, axes in enumerate(panels):
        (one, other), title = pairs[number // len(samples)], list(samples)[number % len(samples)]
        seen, cells = samples[title].to_numpy(), np.ix_(variables[one], variables[other])
        model = _where_seen(seen, models[title].to_numpy())
        _draw_lags(axes, seen[cells], model[cells], OWN_LAGS if one == other else CROSS_LAGS)
        ticks = periods[variables[one]]
        crowded = len(ticks) > (10 if columns == 1 else 7)
        axes.set_xticks(range(len(ticks)), map(literal, ticks), rotation=45 * crowded)
        axes.set(title=title, ylabel=one if one == other else f"{one} with lags of {other}")
        if number % len(samples):
            axes.sharey(panels[number - 1])
    title = f"Sample (circles) and fitted (lines) covariances\n{caveat}"
    figure.suptitle(title.rstrip(), fontsize="medium")
    lines = {line.get_label(): line for axes in panels for line in axes.lines[::2]}
    figure.legend(handles=lines.values(), loc="outside lower center", ncols=7, frameon=False)
    return figure


def _draw_cells(axes: Any, table: pd.DataFrame, limit: float, cell: float) -> Any:
    """The lower triangle, and its image."""
    values = np.where(np.tri(len(table), dtype=bool), table.to_numpy(float), np.nan)
    image = axes.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    if cell >= CELL_WITH_NUMBER:
        for row, column in np.argwhere(np.isfinite(values)):
            value = values[row, column]
            text = f"{value:z.{int(abs(value) < 9.95)}f}"
            colour = "white" if abs(value) > 0.6 * limit else "black"
            axes.text(column, row, text, ha="center", va="center", color=colour, size=3 + 13 * cell)
    variables, labels = _variables(table.columns), table.columns.get_level_values(-1)
    if len(variables) > 1:
        labels = pd.Index([f"{name} {period}" for name, period in table.columns])
        for own in list(variables.values())[1:]:
            edge = own[0] - 0.5
            axes.plot([-0.5, edge, edge], [edge, edge, len(table) - 0.5], color="0.3", linewidth=1)
    at = np.arange(0, len(table), int(np.ceil(0.16 / cell)))
    axes.set_xticks(at, map(literal, labels[at]), rotation=90, size="small")
    axes.set_yticks(at, map(literal, labels[at]), size="small")
    return image


def plot_residuals(residuals: pd.DataFrame, caveat: str = "") -> Figure:
    """A heat map of sample less fitted covariances, in standard errors, for each group."""
    tables, size = _by_group(residuals), residuals.shape[1]
    columns = 2 if len(tables) == 4 else min(len(tables), 3)
    cell = min(CELL, (8.0, 5.5, 4.2)[columns - 1] / size)
    side = max(cell * size, 2.6) + 0.6
    figure, panels = _panels(len(tables), columns, (side, side))
    values = np.abs(residuals.to_numpy(float))
    limit = values[np.isfinite(values)].max(initial=LEAST_RANGE)
    for axes, (title, table) in zip(panels, tables.items(), strict=True):
        image = _draw_cells(axes, table, limit, cell)
        axes.set_title(title)
    figure.colorbar(image, ax=panels, shrink=0.7, label="Sample less fitted, in standard errors")
    figure.suptitle(f"Standardised residual covariances\n{caveat}".rstrip(), fontsize="medium")
    return figure
