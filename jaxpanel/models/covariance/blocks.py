"""Fit a sum of blocks: its periods, starts and bounds come from the data."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.core import edge
from jaxpanel.core.inputs import Bounds, read_region
from jaxpanel.core.labels import Labelled, label
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.coverage import FEWEST_IN_PAIR
from jaxpanel.data.groups import Groups
from jaxpanel.data.waves import Waves
from jaxpanel.data.wide import Wide
from jaxpanel.errors import BoundWarning, DataError, ModelError, Use, listing
from jaxpanel.models.covariance.observed import MOST_SHOWN
from jaxpanel.models.custom import functions
from jaxpanel.results.record import Record
from jaxpanel.runtime.devices import keeping_devices
from jaxpanel.structures.calendar import Calendar, waves_of
from jaxpanel.structures.process import Process
from jaxpanel.structures.simulation import is_covariance
from jaxpanel.structures.structure import Structure, node_of

# Coefficients are at a unit root if they pass it when they grow by this share.
NEAR_UNIT_ROOT = 0.01


class Assembled(NamedTuple):
    """A structure over the data's periods. `seen` says which of them each group has.

    `details` tell the summary how waves were read that are uneven or out of order. `scaled` names
    the block that is proportional to each parameter, if there is one.
    """

    process: Process
    start: Labelled
    region: Region
    periods: pd.Index
    groups: pd.Index | None
    seen: np.ndarray
    details: dict[str, str]
    scaled: list[str | None]


def _pairwise(wide: Wide, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Each group's unweighted covariances, NaN for rare pairs; and the columns that it has."""

    def sums(block: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
        each = []
        for number in range(groups.n_groups):
            rows = block[0][block[1] == number] - wide.spread.mean
            has, rows = 1.0 * ~np.isnan(rows), np.nan_to_num(rows)
            each.append([has.T @ has, rows.T @ has, rows.T @ rows])
        return tuple(np.swapaxes(each, 0, 1))

    counts, totals, products = groups.beside(wide).total(sums)
    enough = np.where(counts >= FEWEST_IN_PAIR, counts, np.nan)
    covariances = (products - totals * totals.mT / enough) / enough
    return covariances, counts.diagonal(axis1=1, axis2=2) > 0


def _is_known(start: Labelled, key: object) -> bool:
    return any(name.split(".")[0] == str(key).split(".")[0] for name in start.names)


def _overridden(own: Labelled, given: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The values with the user's in place, and which those are."""
    values, chosen = np.array(own.values), np.zeros(len(own.names), bool)
    for key, value in given.items():
        entries = own.entries_of(key, "start")
        numbers = functions.read_start({key: value}, constraints=False).values
        if len(numbers) not in (1, entries.sum()):
            names = listing(np.array(own.names)[entries])
            raise ModelError(f"The start of {key} takes one number, or one for each of {names}.")
        values[entries], chosen[entries] = numbers, True
    return values, chosen


def _start_and_region(
    process: Process, covariances: np.ndarray, start: Any, bounds: Bounds, with_mean: bool
) -> tuple[Labelled, Region]:
    """The user's starts and bounds replace the blocks'. Other starts are the mean's parameters."""
    if not isinstance(start, Mapping | pd.Series | None):
        raise ModelError(f'For blocks, start is a dict such as {{"arma.ar": 0.9}}, not {start!r}.')
    guess, given = process.start(covariances), {} if start is None else dict(start.items())
    own = label(guess, "theta")._replace(names=process.names)
    more = {key: given.pop(key) for key in list(given) if with_mean and not _is_known(own, key)}
    every = functions.read_start(guess | more)
    every = every._replace(names=own.names + every.names[len(own.names) :])
    values, chosen = _overridden(every, {str(key): value for key, value in given.items()})
    chosen[len(own.names) :] = True

    read_region(bounds, every)  # Refuses what is no dict of bounds.
    kept = {key: pair for key, pair in process.bounds.items() if key not in (bounds or {})}
    limits = {**kept, **(bounds or {})}
    values = np.where(chosen, values, np.clip(values, *read_region(limits, every)))
    every = every._replace(values=values)
    return every, functions.read_bounds(limits, every)


def in_order_of_time(structure: Structure, wide: Wide) -> tuple[Wide, Waves]:
    """The data's columns by their times, which a Panel knows and a table's labels give."""
    if wide.periods is None:
        waves = waves_of(wide.labels, node_of(structure).timed)
        order = np.argsort(waves.offsets)
        return wide.take(order), Waves(waves.times[order], waves.offsets[order], waves.step)
    if len(wide.variables) > 1:
        raise ModelError(
            f"Blocks describe one variable over time, but there are {listing(wide.variables)}. "
            f"Choose one, as in columns={wide.variables[0]!r}."
        )
    return wide, Waves(pd.Index(wide.periods)[wide.positions], wide.positions)


def assemble(
    structure: Structure,
    wide: Wide,
    waves: Waves,
    groups: Groups,
    start: Any,
    bounds: Bounds,
    with_mean: bool,
) -> Assembled:
    """For data that are `in_order_of_time`."""
    periods = pd.Index(wide.periods or wide.variables, name="period")[wide.positions]
    covariances, seen = _pairwise(wide, groups)
    if (empty := ~seen.any(axis=1)).any():
        raise DataError(f"No unit{groups.place(empty.argmax())} has a value. Leave that group out.")
    labels = None if groups.labels is None else tuple(groups.labels)
    calendar = Calendar(tuple(periods), waves.offsets, labels, seen, codes=groups.codes)
    process = Process(node_of(structure), calendar, waves)
    first, region = _start_and_region(process, covariances, start, bounds, with_mean)
    details = {}
    if node_of(structure).timed and (wide.chosen is not None or waves.offsets[-1] >= len(periods)):
        ages = (f"{period} = {age}" for period, age in zip(periods, waves.offsets, strict=True))
        details["Times of waves"] = listing(ages, MOST_SHOWN)
    scaled = [each.scales for each in node_of(structure).parameters(calendar) for _ in each.names]
    return Assembled(process, first, region, periods, groups.labels, seen, details, scaled)


def _variances(model: Assembled, fit: Record, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Those of each block and then of the sum, (periods seen, blocks + 1); and their Jacobian.

    A block is the whole structure with the other blocks' sizes at zero, so nothing new compiles.
    """
    theta = fit.solution.found.best.theta
    kept = np.ones((len(names) + 1, len(theta)))
    kept[:-1, : len(model.scaled)] = [[own in (None, x) for own in model.scaled] for x in names]
    tangents = edge.tangents(edge.structure_of(fit.solution.problem.criterion), theta * kept)
    values, slopes = (
        each[..., 1:, :].diagonal(axis1=-2, axis2=-1)[..., model.seen]
        for each in (tangents.value, tangents.slopes[:, : len(theta)])
    )
    return values.T, slopes.transpose(2, 0, 1) * kept


def _decomposition(model: Assembled, fit: Record, names: list[str]) -> pd.DataFrame:
    """Each block's variance and share in each period. What is not identified is NaN."""
    variances, slopes = _variances(model, fit, names)
    total = variances[:, -1:]
    shares = variances / total
    share_slopes = (slopes - shares[..., None] * slopes[:, -1:]) / total[..., None]
    values = np.ravel([variances, shares])
    jacobian = np.reshape([slopes, share_slopes], (len(values), -1))
    found = fit.estimates.transformed(("",) * len(values), values, jacobian)
    variance, share = np.where(found.unidentified, np.nan, values).reshape(2, -1)
    error, share_error = found.std_errors.reshape(2, -1)

    groups = pd.Index([0]) if model.groups is None else model.groups
    levels = [groups, model.periods, [*names, "total"]]
    index = pd.MultiIndex.from_product(levels, names=["group", "period", "part"])
    index = index[model.seen.ravel().repeat(len(names) + 1)]
    whole = index.get_level_values("part") == "total"
    columns = {"variance": variance, "std_error": error, "share": np.where(whole, 1.0, share)}
    table = pd.DataFrame(columns | {"share_std_error": np.where(whole, np.nan, share_error)}, index)
    return table.droplevel("group") if model.groups is None else table


def _unit_roots(model: Assembled, fit: Record) -> list[BoundWarning]:
    """Why a fit may have failed. With two lags or more, the solver cannot rest on a unit root."""

    def at_the_edge(key: str) -> bool:
        moved = fit.params * np.where(model.start.entries_of(key), 1 + NEAR_UNIT_ROOT, 1.0)
        return any(np.isnan(model.process(moved, group)).any() for group in range(len(model.seen)))

    keys = [key for key in model.process.bounds if key.endswith((".ar", ".ma"))]
    return [
        BoundWarning(
            f"The search ended at a unit root of {key}, which is why it failed. For an "
            'autoregression, use start="free". For a moving average, use fewer lags; or, if the '
            "data are differences, model the levels and use differenced().",
            use=Use.NOTHING,
        )
        for key in filter(at_the_edge, keys)
    ]


def with_decomposition(model: Assembled, fit: Record) -> Record:
    """Add the table, and warn of a block that no process could have produced."""
    if not fit.converged:
        return fit.warned(_unit_roots(model, fit))
    parts = [model.process.parts(fit.params, group) for group in range(len(model.seen))]
    improper = {
        name: None
        for own, seen in zip(parts, model.seen, strict=True)
        for name, part in own.items()
        if not is_covariance(part[np.ix_(seen, seen)])
    }
    table = keeping_devices(partial(_decomposition, model, fit, list(parts[0])))
    text = (
        f"The estimates of {listing(improper)} imply a correlation beyond one or a negative "
        "variance, so the decomposition has no meaning. The model may be misspecified or weakly "
        "identified."
    )
    fit = replace(fit, tables=fit.tables | {"decomposition": table})
    return fit.warned([BoundWarning(text, use=Use.IF_ROBUST)] if improper else [])
