"""The equations, instruments and proxy terms of the periods that can be estimated."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from jaxpanel.data.blocks import Blocks, select, zero_filled
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.data.formulas.formula import Design
from jaxpanel.data.reading import CHOSEN, Reading
from jaxpanel.data.statistics import Spread
from jaxpanel.data.usage import Bits, Usage, has_all, select_units
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.models.factor_gmm.block import Block
from jaxpanel.models.factor_gmm.proxies import Proxy, Weight, observed_table
from jaxpanel.models.factor_gmm.time_effects import (
    TimeEffects,
    centre,
    effect_names,
    in_common_units,
    proxy_basis,
    with_unit_effect,
)
from jaxpanel.models.linear.instruments import Instruments, Lagged, check_origin
from jaxpanel.models.linear.solving import check_size
from jaxpanel.models.linear.validity import check_lags
from jaxpanel.runtime.trees import take

REMEDY = "Limit the lags in gmm."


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
    time_effects: TimeEffects | None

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
        shared = set.intersection(*({s for e, s in pairs if e == row} for row in rows))
        common = sorted(shared - {self.time_effects.constant} if self.time_effects else shared)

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


def _lagged_instruments(
    lagged: list[Lagged], reading: Reading, periods: np.ndarray, start: int
) -> Instruments:
    """The instruments of the equations in `periods`. They go back to `start` less the first lag."""
    instruments = Instruments(reading.periods or ())
    equations = {int(t): row for row, t in enumerate(periods)}
    for each in lagged:
        first = max(start - max(each.first, 0), 0)
        source = partial(_source, reading.keys.index(each.variable), first)
        instruments.add_lags(source, each, equations, False)
    return instruments


def _spreads(design: Design, lagged: list[Lagged], reading: Reading) -> dict[str, Spread]:
    """By period: those of the outcome, the regressors and the instruments."""
    spreads = reading.blocks.total(lambda cells: Spread.of(cells.values))
    places = {name: at for at, name in enumerate(design.names)}
    places |= {each.variable.name: reading.keys.index(each.variable) for each in lagged}
    return {name: take(spreads, np.s_[:, at]) for name, at in places.items()}


def _statistics(block: Block) -> tuple[np.ndarray, Spread]:
    flat = block.values[:, :, 1:].reshape(-1, block.values.shape[2] - 1, order="F")
    return flat.T @ flat, Spread.of(block.terms)


def _with_time_effects(
    data: FactorData, time: Hashable, origins: np.ndarray, plain: np.ndarray, uses_proxies: bool
) -> FactorData:
    """Add a constant for each period to the instruments, and the unit effect of a plain mean."""
    names = effect_names(time, data.observed.index.tolist())
    columns = {name: [(row, 0)] for row, name in enumerate(names)}
    data.instruments.add(lambda block: np.ones((len(block.used), 1)), 1, "", "1", columns)
    observed = with_unit_effect(data.observed) if uses_proxies and plain.any() else data.observed
    basis = proxy_basis(observed)
    effects = TimeEffects(names, origins, len(data.source_names), plain, basis)
    blocks, sizes = in_common_units(data.blocks, basis, data.usage)
    means = basis @ basis.T @ data.means / sizes
    return replace(data, blocks=blocks, means=means, observed=observed, time_effects=effects)


def load(
    design: Design, lagged: list[Lagged], reading: Reading, time: Hashable, uses_proxies: bool
) -> FactorData:
    """Keep the complete observations, drop collinear regressors, and lay out the instruments.

    The reading begins with the design's variables. `time` names the time effects, if there are any.
    """
    if (own := len(design.names)) == 1:
        raise ModelError("The formula has no regressor.")
    check_lags(design, lagged, oldest_error=0)
    filters = {"a variable or a lag is missing": lambda read, _: has_all(read[:, :, :own])}
    units, usage = select_units(reading, filters)
    dates, periods = reading.periods or (), np.flatnonzero(usage.periods)
    proxies = {key.name: at for at, key in enumerate(reading.keys) if isinstance(key, Proxy)}
    weights = {key: at for at, key in enumerate(reading.keys) if isinstance(key, Weight)}

    def arrange(read: np.ndarray, cells: Bits) -> Block:
        inside, used = read[:, periods], cells.mask()[:, periods]
        used = select(used, np.asarray(used.any(axis=1)))
        values = np.where(used[:, :, None], inside[:, :, :own], 0.0)
        variables = inside[:, :, list(proxies.values())]
        return Block(read, values, used, variables, np.ones_like(variables[:, :1]))

    blocks = units.map(arrange, usage.cells)
    if time is None:
        check_origin(_spreads(design, lagged, reading))
    else:
        blocks, origins = centre(blocks, weights, usage)
    alerts: list[JaxpanelWarning] = []
    start = periods[0]
    if CHOSEN in reading.keys:
        start = units.total(lambda read: has_all(read[:, :, :own]).any(axis=0)).argmax()
    instruments = _lagged_instruments(lagged, reading, periods, start)

    products, terms = blocks.total(_statistics)
    names, kept = np.array(design.names[1:]), independent_columns(products)
    if not kept.all():
        cause = "collinear with earlier regressors" + " or time effects" * (time is not None)
        if not kept.any():
            raise ModelError(f"No regressor is left: {listing(names, 20)} is zero, or {cause}.")
        alerts.append(
            DataWarning(f"Dropped {listing(names[~kept], 20)}: {cause}.", use=Use.KEPT_TERMS)
        )
        blocks = blocks.map(lambda b: b._replace(values=b.values[:, :, np.append(True, kept)]))
    alerts += instruments.prune(blocks, np.ones(len(periods), bool))
    check_size(instruments, int(kept.sum()), REMEDY)
    for name, empty in zip(proxies, terms.count.T == 0, strict=True):
        if empty.any():
            raise DataError(f"No unit has the proxy {name!r} in {dates[periods[empty.argmax()]]}.")
    data = FactorData(
        tuple(names[kept].tolist()),
        design.intercept and time is None,
        blocks,
        instruments,
        [f"{each.variable.name}[{date}]" for each in lagged for date in dates],
        list(proxies),
        terms.mean if usage.weights is None else usage.mean(blocks.map(lambda b: b.terms)),
        observed_table(reading, periods),
        usage,
        alerts,
        None,
    )
    if time is None:
        return data
    plain = np.array([key.plain for key in weights], bool)
    return _with_time_effects(data, time, origins[:, np.append(True, kept)], plain, uses_proxies)
