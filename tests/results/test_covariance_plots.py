"""What the plots of a covariance structure show."""

import io

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

from jaxpanel.results.covariance_plots import plot_covariances, plot_residuals

COLUMNS = pd.MultiIndex.from_product([["y", "x"], [1, 2, 3]])
ROOT = np.arange(36.0).reshape(6, 6) ** 2 / 500
TABLE = pd.DataFrame(ROOT + ROOT.T - 2, COLUMNS, COLUMNS)


def test_lags_and_leads_across_variables_are_told_apart():
    axes = plot_covariances(TABLE, TABLE).axes[2]
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    assert axes.get_ylabel() == "y with lags of x"
    assert_array_equal(lines["Lag 2"], [[2, TABLE.loc[("y", 3), ("x", 1)]]])
    assert_array_equal(lines["Lead 2"], [[0, TABLE.loc[("y", 1), ("x", 3)]]])


def test_each_group_has_a_heat_map_with_unseen_pairs_blank():
    seen = np.arange(6) > 0
    groups = pd.concat({"old": TABLE, "young": TABLE.where(np.outer(seen, seen))})
    figure = plot_residuals(groups)
    figure.savefig(io.BytesIO())
    assert [(axes.get_title(), len(axes.texts)) for axes in figure.axes[:2]] == [
        ("Group old", 21),
        ("Group young", 15),
    ]
    assert sum(figure.axes[1].images[0].get_clim()) == 0
    assert len(plot_covariances(groups, groups).axes) == 6
