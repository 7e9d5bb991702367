"""Prepare the data for time effects, so that no origin and no proxy's unit is left in them.

The means that are subtracted here only keep the sums precise. `FactorMoments` centres again, under
the weights of the sample or of a bootstrap draw.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.blocks import Blocks, select
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.data.statistics import Covariance, Spread
from jaxpanel.data.usage import Usage
from jaxpanel.errors import DataError
from jaxpanel.fitting.parameters import Parameters
from jaxpanel.models.factor_gmm.block import Block
from jaxpanel.models.factor_gmm.proxies import Weight

# A spread that is a smaller share of the mean is rounding.
ROUNDING = 1e-12


class TimeEffects(NamedTuple):
    """What the estimator needs for the time effects.

    Attributes
    ----------
    origins
        What was subtracted from the outcome and the regressors, (periods, 1 + regressors).
    constant
        The source of the instruments that is one.
    plain
        Which raw proxies are plain means. The others are covariances with their weight.
    basis
        Orthonormal columns for the part of a proxy that counts, (periods, rank). Beside a unit
        effect, that is its deviation from its mean over time.
    """

    names: tuple[str, ...]
    origins: np.ndarray
    constant: int
    plain: np.ndarray
    basis: np.ndarray

    def parameters(self, slopes: Sequence[str]) -> Parameters:
        """The slopes, and then the time effects at the data's own origins."""
        table = Parameters(slopes) + Parameters(self.names, shown=False)
        for name, (outcome, *means) in zip(self.names, self.origins, strict=True):
            table = table.uncentred(name, outcome, dict(zip(slopes, means, strict=True)))
        return table


def effect_names(time: Hashable, periods: Sequence[str]) -> tuple[str, ...]:
    """The labels of the time effects."""
    return tuple(f"{time}[{period}]" for period in periods)


def _varies(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.sqrt(variance) > ROUNDING * np.abs(mean)


def _deviations(values: np.ndarray, spread: Spread) -> np.ndarray:
    """From each period's mean. They are exactly zero where all units have one value."""
    return (values - spread.mean) * _varies(spread.mean, spread.variance)


def _covariance(rows: np.ndarray, sampling: np.ndarray) -> Covariance:
    """That of the complete rows, under their sampling weights."""
    complete = ~np.isnan(rows).any(axis=1)
    rows, sampling = select(rows, complete), sampling[complete]
    shares = sampling / (sampling.sum() or 1.0)
    centred = rows - shares @ rows
    return Covariance(sampling.sum(), shares @ rows, (centred.T * shares) @ centred)


def _whitener(found: Covariance, weights: Sequence[Weight]) -> np.ndarray:
    """The matrix that leaves of each weight what earlier ones do not explain, with variance one."""
    if not found.count:
        raise DataError(f"No unit has all the weights of the proxy {weights[0].variable!r}.")
    kept = independent_columns(found.variance) & _varies(found.mean, np.diag(found.variance))
    if not kept.all():
        raise DataError(
            f"With time effects, the weight {weights[kept.argmin()].expression!r} adds nothing to "
            'a constant and the earlier weights. Remove it, or write "1" for the plain mean.'
        )
    return np.linalg.inv(np.linalg.cholesky(found.variance)).T


def _standardiser(
    blocks: Blocks[Block], weights: Mapping[Weight, int], usage: Usage
) -> Callable[[Block], np.ndarray]:
    """The map from a block to its weights, (units, R), which are orthonormal for each variable.

    A shift in w adds a multiple of w to w², so only in this form do the two not depend on it.
    """
    keys, places = list(weights), np.array(list(weights.values()), int)
    groups: dict[str, list[int]] = {}
    for at, key in enumerate(keys):
        if not key.plain:
            groups.setdefault(key.variable, []).append(at)

    def covariances(weighted: tuple[Block, np.ndarray]) -> list[Covariance]:
        block, sampling = weighted
        return [_covariance(block.read[:, 0, places[own]], sampling) for own in groups.values()]

    found = usage.with_weights(blocks).total(covariances) if groups else []
    steps = [
        (group, own.mean, _whitener(own, [keys[at] for at in group]))
        for group, own in zip(groups.values(), found, strict=True)
    ]

    def standardise(block: Block) -> np.ndarray:
        values = block.read[:, 0, places]
        for group, mean, whitener in steps:
            values[:, group] = (values[:, group] - mean) @ whitener
        return values

    return standardise


def centre(
    blocks: Blocks[Block], weights: Mapping[Weight, int], usage: Usage
) -> tuple[Blocks[Block], np.ndarray]:
    """Measure the variables from their periods' means. Also gives the means of the `values`.

    `weights` has the places of the proxies' weights, which the blocks do not hold yet.
    """

    def arrays(block: Block) -> list[np.ndarray]:
        return [block.read, np.where(block.used[:, :, None], block.values, np.nan), block.variables]

    spreads = blocks.total(lambda block: [Spread.of(each) for each in arrays(block)])
    if usage.weights is not None:
        for at, spread in enumerate(spreads):
            with np.errstate(invalid="ignore"):  # No unit has a lag in the first period.
                mean = usage.mean(blocks.map(arrays).map(itemgetter(at)))
            spreads[at] = spread._replace(mean=np.nan_to_num(mean))
    read, values, terms = spreads
    standardise = _standardiser(blocks, weights, usage)
    # A plain mean's path over time is the proxy, so only its level goes.
    plain = np.array([key.plain for key in weights], bool)
    level = terms.mean.mean(axis=0)
    moves = _varies(level, terms.mean.var(axis=0))
    paths = (terms.mean - level) * (plain & moves)

    def centred(block: Block) -> Block:
        v = _deviations(block.variables, terms) + paths
        own = _deviations(block.values, values) * block.used[:, :, None]
        return Block(_deviations(block.read, read), own, block.used, v, standardise(block)[:, None])

    return blocks.map(centred), values.mean


def in_common_units(
    blocks: Blocks[Block], basis: np.ndarray, usage: Usage
) -> tuple[Blocks[Block], np.ndarray]:
    """Divide each raw proxy by the root mean square of its terms in `basis`. Also gives those.

    Principal components favour a proxy for its units alone. At this scale, no proxy has more
    sampling noise than the redundant one against which the factors are counted.
    """

    def squares(block: Block) -> np.ndarray:
        terms = np.nan_to_num(block.terms)
        counted = np.tensordot(terms, basis, (1, 0))
        return np.stack([(counted**2).sum(axis=2), (terms**2).sum(axis=1)], axis=1)

    sizes, whole = np.sqrt(usage.mean(blocks.map(squares)) / max(basis.shape[1], 1))
    # Of a variable that never changes, the basis leaves only rounding, which must stay small.
    sizes = np.where(sizes > ROUNDING * whole, sizes, whole)
    sizes = np.where(sizes > 0, sizes, 1.0)
    return blocks.map(lambda block: block._replace(variables=block.variables / sizes)), sizes


def _spans_constant(observed: pd.DataFrame) -> bool:
    columns = np.c_[observed.to_numpy(float), np.ones(len(observed))]
    return not independent_columns(columns.T @ columns)[-1]


def with_unit_effect(observed: pd.DataFrame) -> pd.DataFrame:
    """The observed factors, with a constant if they do not span one.

    A plain mean gives a factor only up to its variable's origin. The constant takes up the rest.
    """
    return observed if _spans_constant(observed) else observed.assign(**{"1": 1.0})


def proxy_basis(observed: pd.DataFrame) -> np.ndarray:
    """See `TimeEffects.basis`."""
    if not _spans_constant(observed):
        return np.eye(len(observed))
    return np.linalg.svd(np.ones((len(observed), 1)))[0][:, 1:]
