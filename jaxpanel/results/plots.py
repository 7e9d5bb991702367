"""Figures. Importing this module imports matplotlib."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxpanel.errors import ModelError
from jaxpanel.figures import literal, new_figure
from jaxpanel.options import check_choice
from jaxpanel.results.covariance_plots import plot_covariances, plot_residuals, sample_caveat
from jaxpanel.results.decomposition import plot_decomposition
from jaxpanel.results.profiles import profile
from jaxpanel.results.record import Record
from jaxpanel.results.spelling import label_of

TOP_UNITS = 15
# The most steps between the ticks of a narrow panel, so that small numbers do not overlap.
TICKS = 5


def _draw_intervals(axes: Any, rows: np.ndarray, limits: np.ndarray, estimates: np.ndarray) -> None:
    """Horizontal bars. One with an infinite end runs past all else, and ends in an arrow."""
    shown = np.concatenate([[0.0], estimates, limits.ravel()])
    low, high = shown[np.isfinite(shown)].min(), shown[np.isfinite(shown)].max()
    margin = 0.25 * (high - low) or 1.0
    ends = np.clip(limits, low - margin, high + margin)
    axes.hlines(rows, *ends.T)
    for side, arrow in enumerate("<>"):
        if (infinite := np.isinf(limits[:, side])).any():
            axes.plot(ends[infinite, side], rows[infinite], arrow, color="C0")


def plot_coefficients(table: pd.DataFrame, title: str) -> Figure:
    """Points and intervals from a tidy table."""
    figure, grid = new_figure(1, 1, (6.4, 1.4 + 0.35 * len(table)))
    axes, rows = grid[0, 0], -np.arange(len(table))
    axes.axvline(0, color="0.7", linewidth=1)
    axes.plot(table["estimate"], rows, "o")
    _draw_intervals(axes, rows, table[["lower", "upper"]].to_numpy(), table["estimate"].to_numpy())
    axes.set_yticks(rows, map(literal, table.index))
    axes.set(title=literal(title), xlabel="Estimate and 95% interval", ylim=(rows[-1] - 0.5, 0.5))
    return figure


def plot_profile(table: pd.DataFrame, estimate: float, error: float, critical: float) -> Figure:
    """The profiled criterion, beside the parabola that the standard error implies."""
    figure, grid = new_figure(1, 1, (6.4, 4.0))
    axes, values = grid[0, 0], table.index.to_numpy()
    axes.plot(values, table["statistic"], label="Profiled criterion")
    axes.plot(values, ((values - estimate) / error) ** 2, "--", color="0.5", label="Wald")
    axes.axhline(critical, color="C3", linewidth=1, label="5% critical value")
    axes.set(xlabel=literal(table.index.name), ylabel="Chi-square statistic", ylim=(-0.3, 16))
    axes.legend(frameon=False)
    return figure


def plot_influence(influence: pd.Series, error: float) -> Figure:
    """The units that move an estimate most, and how much of its variance the largest ones hold."""
    if not error > 0:
        raise ModelError(f"{influence.name} has no standard error, so there is nothing to plot.")
    figure, grid = new_figure(1, 2, (9.6, 4.4))
    (left, right), order = grid[0], np.argsort(-np.abs(influence.to_numpy()))
    top = influence.iloc[order[:TOP_UNITS]]
    rows = -np.arange(len(top))
    left.barh(rows, top)
    left.axvline(0, color="0.3", linewidth=1)
    left.set_yticks(rows, map(literal, top.index))
    left.set(
        xlabel=f"{literal(influence.name)} less its estimate without the unit",
        ylabel=literal(influence.index.name or "Unit"),
    )
    scale = left.secondary_xaxis("top", functions=(lambda x: x / error, lambda x: x * error))
    scale.set_xlabel("In standard errors")
    for each in (left, scale):
        each.locator_params(axis="x", nbins=TICKS)
    squares = np.cumsum(influence.to_numpy()[order] ** 2)
    counts = np.unique(np.geomspace(1, len(order), 300).round().astype(int))
    right.semilogx(counts, squares[counts - 1] / squares[-1])
    right.set(
        xlabel="Most influential units", ylabel="Share of the squared influences", ylim=(0, 1)
    )
    return figure


def plot_proxies(proxies: pd.DataFrame) -> Figure:
    """The factor proxies over time, each divided by its root mean square."""
    if proxies.empty:
        raise ModelError("The model has no unobserved factor, so there are no proxies to plot.")
    figure, grid = new_figure(1, 1, (6.4, 3.8))
    axes = grid[0, 0]
    for name, values in (proxies / np.sqrt((proxies**2).mean())).items():
        axes.plot(values.to_numpy(), "o-", label=literal(name))
    axes.set_xticks(range(len(proxies)), map(literal, proxies.index))
    axes.set(title="Factor proxies", ylabel="Proxy over its root mean square")
    axes.legend(frameon=False)
    return figure


def _each_term(table: pd.DataFrame) -> tuple[Figure, list[tuple[Any, str, pd.DataFrame]]]:
    """A figure, and in it the axes, the name and the rows of each term."""
    groups = table.groupby(level="term", sort=False)
    columns = min(len(groups), 3)
    rows = -(-len(groups) // columns)
    figure, grid = new_figure(rows, columns, (1.2 + 3.4 * columns, 0.4 + 3.0 * rows))
    for spare in grid.flat[len(groups) :]:
        spare.set_visible(False)
    pairs = zip(grid.flat, groups, strict=False)
    return figure, [(axes, literal(name), own.droplevel("term")) for axes, (name, own) in pairs]


def plot_sensitivity(table: pd.DataFrame) -> Figure:
    """Each coefficient and its interval, against its regressor's assumed covariance.

    If only one covariance varies, every coefficient is drawn against that one.
    """
    figure, terms = _each_term(table)
    assumed = {name: rows["effect_covariance"] for _, name, rows in terms}
    varying = [name for name, values in assumed.items() if values.nunique() > 1]
    for axes, name, rows in terms:
        along = varying[0] if len(varying) == 1 else name
        axes.vlines(assumed[along], rows["lower"], rows["upper"])
        axes.plot(assumed[along], rows["estimate"], "o")
        axes.set(xlabel=f"Assumed Cov({along}, effect)", ylabel=f"{name} and 95% interval")
        axes.locator_params(axis="x", nbins=TICKS)
    return figure


def plot_bandwidth(table: pd.DataFrame) -> Figure:
    """Each coefficient and its interval, against multiples of the bandwidth."""
    figure, terms = _each_term(table)
    for axes, name, rows in terms:
        axes.fill_between(rows.index, rows["lower"], rows["upper"], alpha=0.2, linewidth=0)
        axes.plot(rows["estimate"], "o-")
        axes.axvline(1, color="0.7", linewidth=1)
        axes.set(xlabel="Multiple of the bandwidth", ylabel=f"{name} and 95% interval")
    return figure


def plot_periods(table: pd.DataFrame) -> Figure:
    """Each period's own estimate and interval."""
    figure, terms = _each_term(table)
    for axes, name, rows in terms:
        at = np.arange(len(rows))
        axes.vlines(at, rows["lower"], rows["upper"])
        axes.plot(at, rows["estimate"], "o")
        axes.set_xticks(at, map(literal, rows.index), rotation=45 * (len(rows) > 6))
        axes.set_ylabel(f"{name} and 95% interval")
    return figure


def plot_criterion(table: pd.DataFrame) -> Figure:
    """The criterion along each coefficient, with a line for each period."""
    figure, terms = _each_term(table)
    for axes, name, rows in terms:
        for period, line in (periods := rows.groupby(level="period", sort=False)):
            values = line["criterion"].droplevel("period")
            # An exactly identified criterion is zero at its minimum.
            axes.semilogy(values.clip(lower=1e-5 * values.max()), label=literal(period))
        axes.set(xlabel=name, ylabel="Criterion")
        if 1 < len(periods) <= 10:
            axes.legend(frameon=False)
    return figure


# The plots that a fit offers if it has their tables.
OF_TABLES: dict[str, tuple[Callable[..., Figure], tuple[str, ...]]] = {
    "covariances": (plot_covariances, ("sample_covariance", "fitted_covariance")),
    "residuals": (plot_residuals, ("standardised_residuals",)),
    "sensitivity": (plot_sensitivity, ("sensitivity",)),
    "proxies": (plot_proxies, ("proxies",)),
    "criterion": (plot_criterion, ("criterion",)),
    "bandwidth": (plot_bandwidth, ("bandwidth",)),
    "periods": (plot_periods, ("periods",)),
    "decomposition": (plot_decomposition, ("decomposition",)),
}


def plot(record: Record, kind: str, parameter: str | None) -> Figure:
    """See `Fit.plot`."""
    own = [name for name, (_, tables) in OF_TABLES.items() if tables[0] in record.tables]
    check_choice("kind", kind, ["coefficients", "profile", "influence", *own])
    name = record.params.index[0] if parameter is None else label_of(parameter, record.params.index)
    if kind == "coefficients":
        return plot_coefficients(record.tidy(record.conf_int(), "wald"), record.model)
    if kind == "profile":
        critical = record.original.estimates.reference.critical(0.95)
        table = profile(record, name)
        return plot_profile(table, record.params[name], record.std_errors[name], critical**2)
    if kind == "influence":
        check_choice(
            "The parameter to plot", name, list(record.std_errors.dropna().index) or [name]
        )
        return plot_influence(record.influence()[name], record.std_errors[name])
    draw, tables = OF_TABLES[kind]
    if kind in ("covariances", "residuals"):
        draw = partial(draw, caveat=sample_caveat(record.account.details))
    return draw(*(record.tables[name]() for name in tables))
