"""Figures. Importing this module imports matplotlib."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure


def literal(text: object) -> str:
    """A user's name, protected from matplotlib's mathematics."""
    return str(text).replace("$", r"\$")


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, Any]:
    """A grid of axes in a figure that notebooks display, and that pyplot does not keep alive."""
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    plt.close(figure)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_coefficients(table: pd.DataFrame, title: str) -> Figure:
    """Points and intervals from a tidy table."""
    figure, grid = new_figure(1, 1, (6.4, 1.4 + 0.35 * len(table)))
    axes, rows = grid[0, 0], -np.arange(len(table))
    axes.axvline(0, color="0.7", linewidth=1)
    axes.hlines(rows, table["lower"], table["upper"])
    axes.plot(table["estimate"], rows, "o")
    axes.set_yticks(rows, map(literal, table.index))
    axes.set(title=literal(title), xlabel="Estimate and 95% interval", ylim=(rows[-1] - 0.5, 0.5))
    return figure
