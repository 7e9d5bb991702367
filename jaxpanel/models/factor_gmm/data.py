"""The equations, instruments and proxy terms of the periods that can be estimated."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.blocks import Blocks, zero_filled
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.data.formulas.formula import Design
from jaxpanel.data.reading import Reading
from jaxpanel.data.statistics import Spread
from jaxpanel.data.usage import Usage, has_all, select_units
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, ModelError, listing
from jaxpanel.models.factor_gmm.proxies import Proxy, observed_table
from jaxpanel.models.steps.linear.instruments import Instruments, Lagged, check_origin
from jaxpanel.models.steps.linear.solving import check_size
from jaxpanel.models.steps.linear.validity import lag_warnings
from jaxpanel.runtime.trees import take

REMEDY = "Limit the lags in gmm."


class Block(NamedTuple):
    """Some units' variables as they were read; and in the periods in use, the following.

    Attributes
    ----------
    values, used
        The outcome and the regressors, (units, periods, 1 + regressors), zero where not used.
    terms
        Each unit's terms of the raw proxies, (units, periods, R).
    """

    read: np.ndarray
    values: np.ndarray
    used: np.ndarray
    terms: np.ndarray


@dataclass(frozen=True)
class FactorData:
    """The units, and what is known of them.

    Attributes
    ----------
    names
        The regressors.
    source_names
        The variable and the date of each source of the instruments.
    proxy_names, means
        The raw proxies, and their means in each period.
    """

    names: tuple[str, ...]
    intercept: bool
    blocks: Blocks[Block]
    instruments: Instruments
    source_names: list[str]
    proxy_names: list[str]
    means: np.ndarray
    observed: pd.DataFrame
    usage: Usage
    alerts: list[JaxpanelWarning]

    def with_intercept(self) -> "FactorData":
        """Add a constant regressor."""
        blocks = self.blocks.map(lambda b: b._replace(values=np.dstack([b.values, b.used])))
        return replace(self, names=(*self.names, "Intercept"), blocks=blocks)

    def residual_products(self) -> np.ndarray:
        """Section S3.2: the later equations' mean products with their shared instruments.

        The last axis runs over the outcome and the regressors.
        """
        periods = len(self.observed)
        rows = np.arange((periods - 1) // 2, periods)
        pairs = [moment.entries[0] for moment in self.instruments.moments]
        common = sorted(set.intersection(*({s for e, s in pairs if e == row} for row in rows)))

        def sums(weighted: tuple[Block, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            block, weights = weighted
            sources = self.instruments.sources(block)[:, common] * weights[:, None]
            counts = block.used[:, rows].T * weights @ ~np.isnan(sources)
            return np.tensordot(block.values[:, rows], zero_filled(sources), (0, 0)), counts

        products, counts = self.usage.with_weights(self.blocks).total(sums)
        return products.mT / counts[:, :, None]


def _source(at: int, first: int, block: Block) -> np.ndarray:
    """A variable that is missing before the period `first`."""
    values = block.read[:, :, at].copy("K")
    values[:, :first] = np.nan
    return values


def load(design: Design, lagged: list[Lagged], reading: Reading) -> FactorData:
    """Keep the complete observations, drop collinear regressors, and lay out the instruments.

    The reading begins with the design's variables.
    """
    if (own := len(design.names)) == 1:
        raise ModelError("The formula has no regressor.")
    filters = {"a variable or a lag is missing": lambda read, _: has_all(read[:, :, :own])}
    units, usage = select_units(reading, filters)
    dates, periods = reading.periods or (), np.flatnonzero(usage.periods)
    proxies = {key.name: at for at, key in enumerate(reading.keys) if isinstance(key, Proxy)}

    def arrange(read: np.ndarray) -> Block:
        inside = read[:, periods]
        used = has_all(inside[:, :, :own])
        values = np.where(used[:, :, None], inside[:, :, :own], 0.0)
        return Block(read, values, used, inside[:, :, list(proxies.values())])

    places = {name: at for at, name in enumerate(design.names)}
    places |= {each.variable.name: reading.keys.index(each.variable) for each in lagged}
    spreads = reading.blocks.total(lambda cells: Spread.of(cells.values))
    check_origin({name: take(spreads, np.s_[:, at]) for name, at in places.items()})
    alerts: list[JaxpanelWarning] = [*lag_warnings(design, lagged, oldest_error=0)]
    instruments, equations = Instruments(dates), {int(t): row for row, t in enumerate(periods)}
    for each in lagged:
        first = max(periods[0] - max(each.first, 0), 0)
        source = partial(_source, reading.keys.index(each.variable), first)
        instruments.add_lags(source, each, equations, False)

    def statistics(block: Block) -> tuple[np.ndarray, Spread]:
        flat = block.values[:, :, 1:].reshape(-1, own - 1, order="F")
        return flat.T @ flat, Spread.of(block.terms)

    blocks = units.map(arrange)
    products, (counts, means, _) = blocks.total(statistics)
    names, kept = np.array(design.names[1:]), independent_columns(products)
    if not kept.all():
        alerts.append(
            DataWarning(f"Dropped {listing(names[~kept], 20)}: collinear with earlier regressors.")
        )
        blocks = blocks.map(lambda b: b._replace(values=b.values[:, :, np.append(True, kept)]))
    alerts += instruments.prune(blocks, np.ones(len(periods), bool))
    check_size(instruments, int(kept.sum()), REMEDY)
    for name, empty in zip(proxies, counts.T == 0, strict=True):
        if empty.any():
            raise DataError(f"No unit has the proxy {name!r} in {dates[periods[empty.argmax()]]}.")
    if usage.weights is not None:
        means = usage.mean(blocks.map(lambda block: block.terms))
    return FactorData(
        tuple(names[kept].tolist()),
        design.intercept,
        blocks,
        instruments,
        [f"{each.variable.name}[{date}]" for each in lagged for date in dates],
        list(proxies),
        means,
        observed_table(reading, periods),
        usage,
        alerts,
    )
