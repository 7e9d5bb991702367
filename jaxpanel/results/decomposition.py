"""The figure of a variance decomposition. Importing this module imports matplotlib."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxpanel.figures import literal, new_figure


def plot_decomposition(table: pd.DataFrame) -> Figure:
    """The blocks' variances stacked in each period, with the total's interval, for each group."""
    grouped = "group" in table.index.names
    groups = list(table.groupby(level="group", sort=False)) if grouped else [("", table)]
    columns = min(len(groups), 3)
    rows = -(-len(groups) // columns)
    figure, grid = new_figure(rows, columns, (4.0 + 2.6 * columns, 1.4 + 2.4 * rows))
    periods, parts = table.index.unique("period"), table.index.unique("part").drop("total")
    legend, totals = {}, table.xs("total", level="part").fillna(0.0)
    top = 1.05 * (totals["variance"] + 1.96 * totals["std_error"]).max() or None
    for axes, (label, own) in zip(grid.flat, groups, strict=False):
        own = (own.droplevel("group") if grouped else own).unstack("part").reindex(periods)
        at, base, total = np.arange(len(periods)), np.zeros(len(periods)), own["variance", "total"]
        for number, part in enumerate(parts):
            heights = own["variance", part].fillna(0.0).to_numpy()
            legend[part] = axes.bar(at, heights, bottom=base, color=f"C{number}")
            base = base + heights
        if own["variance"][total.notna()].isna().any(axis=None):
            legend["not identified"] = axes.bar(at, total - base, bottom=base, color="0.8")
        errors = 1.96 * own["std_error", "total"]
        legend["total, 95% interval"] = axes.errorbar(at, total, errors, fmt="k_")
        axes.set_xticks(at, map(literal, periods), rotation=45 * (len(at) * columns > 10))
        axes.set(title=literal(label), ylim=(0, top))
    for spare in grid.flat[len(groups) :]:
        spare.set_visible(False)
    figure.supylabel("Variance", fontsize="medium")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
    return figure
