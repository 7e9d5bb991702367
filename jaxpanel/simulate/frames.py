"""Simulated arrays as a panel."""

import numpy as np
import pandas as pd

from jaxpanel.data.panel import Panel


def to_panel(columns: dict[str, np.ndarray], first_period: int = 1) -> Panel:
    """A panel from (units, periods) arrays, without the rows that are missing in all of them."""
    units, periods = np.indices(next(iter(columns.values())).shape)
    ids = {"unit": units.ravel() + 1, "period": periods.ravel() + first_period}
    frame = pd.DataFrame(ids | {name: values.ravel() for name, values in columns.items()})
    return Panel(frame.dropna(how="all", subset=list(columns)), unit="unit", time="period")
