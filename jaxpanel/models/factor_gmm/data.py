"""The equations, instruments and proxy terms of the periods that can be estimated."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxpanel.data import blocks
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.data.formulas.formula import Design
from jaxpanel.data.grid import Grid
from jaxpanel.data.usage import Usage, account, make_usage
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, ModelError, listing
from jaxpanel.models.factor_gmm.proxies import read_observed
from jaxpanel.models.steps.linear.instruments import Instruments, Lagged, check_origin
from jaxpanel.models.steps.linear.solving import check_size
from jaxpanel.models.steps.linear.validity import lag_warnings

REMEDY = "Limit the lags in gmm."


@dataclass(frozen=True)
class FactorData:
    """Arrays over the units and the periods in use.

    Attributes
    ----------
    names, values
        The regressors, and their values after the outcome's, (units, periods, 1 + regressors).
    source_names
        The variable and the date of each source of the instruments.
    proxy_names, terms, means
        The raw proxies: each unit's terms of them, (units, periods, R), and their means.
    """

    names: tuple[str, ...]
    intercept: bool
    values: np.ndarray
    instruments: Instruments
    source_names: list[str]
    proxy_names: list[str]
    terms: np.ndarray
    means: np.ndarray
    observed: pd.DataFrame
    usage: Usage
    alerts: list[JaxpanelWarning]

    def with_intercept(self) -> "FactorData":
        """Add a constant regressor."""
        values = np.dstack([self.values, self.instruments.used])
        return replace(self, names=(*self.names, "Intercept"), values=values)

    def residual_products(self) -> np.ndarray:
        """Section S3.2: the later equations' mean products with their shared instruments.

        The last axis runs over the outcome and the regressors.
        """
        periods, used = self.values.shape[1], self.instruments.used
        rows = np.arange((periods - 1) // 2, periods)
        pairs = [moment.entries[0] for moment in self.instruments.moments]
        common = sorted(set.intersection(*({s for e, s in pairs if e == row} for row in rows)))
        sources = self.instruments.sources[:, common]
        products, counts = blocks.totals(
            np.tensordot(self.values[:, rows], np.nan_to_num(sources), (0, 0)),
            used[:, rows].T.astype(float) @ ~np.isnan(sources),
        )
        return products.mT / counts[:, :, None]


def load(
    design: Design,
    lagged: list[Lagged],
    proxies: dict[str, np.ndarray],
    observed: Sequence[str],
    grid: Grid,
    cluster: Hashable,
) -> FactorData:
    """Keep the complete observations, drop collinear regressors, and lay out the instruments."""
    complete = ~np.isnan(design.values).any(axis=2)
    if len(design.names) == 1:
        raise ModelError("The formula has no regressor.")
    counted, dropped = account(grid.has_row, ("a variable or a lag is missing", complete))
    usage = make_usage(counted, dropped, grid.roster(cluster), grid.alerts)
    units, periods = counted.any(axis=1), np.flatnonzero(blocks.total(counted.any(axis=0)))
    used = counted[units][:, periods]
    values = np.where(used[:, :, None], design.values[units][:, periods], 0.0)

    variables = dict(zip(design.names, design.values.transpose(2, 0, 1), strict=True))
    check_origin(variables | {each.name: each.values for each in lagged})
    alerts: list[JaxpanelWarning] = [*lag_warnings(design, lagged, oldest_error=0)]
    flat, names = values[:, :, 1:].reshape(-1, len(design.names) - 1), np.array(design.names[1:])
    kept = independent_columns(blocks.total(flat.T @ flat))
    if not kept.all():
        alerts.append(
            DataWarning(f"Dropped {listing(names[~kept], 20)}: collinear with earlier regressors.")
        )

    instruments = Instruments(used, grid.period_names)
    for variable in lagged:
        source = variable.values[units].copy()
        if variable.first >= 0:
            source[:, : max(periods[0] - variable.first, 0)] = np.nan
        else:
            source[:, : periods[0]] = np.nan
        equations = {int(t): row for row, t in enumerate(periods)}
        instruments.add_lags(variable._replace(values=source), equations, False)
    alerts += instruments.prune()
    check_size(instruments, int(kept.sum()), REMEDY)

    terms = np.zeros((*used.shape, len(proxies)))
    for column, term in enumerate(proxies.values()):
        terms[:, :, column] = term[units][:, periods]
    counts, means, _ = blocks.spread(terms)
    for name, empty in zip(proxies, counts.T == 0, strict=True):
        if empty.any():
            raise DataError(
                f"No unit has the proxy {name!r} in {grid.period_names[periods[empty.argmax()]]}."
            )
    return FactorData(
        tuple(names[kept].tolist()),
        design.intercept,
        values[:, :, np.append(True, kept)],
        instruments,
        [f"{variable.name}[{period}]" for variable in lagged for period in grid.period_names],
        list(proxies),
        terms,
        means,
        read_observed(observed, grid, periods),
        usage,
        alerts,
    )
