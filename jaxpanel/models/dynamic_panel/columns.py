"""The distinct columns of a regression whose units share their periods, centred and scaled."""

from typing import NamedTuple

import numpy as np

from jaxpanel.data.blocks import side_by_side
from jaxpanel.data.reading import CHOSEN, Cells, Reading
from jaxpanel.data.statistics import Extremes
from jaxpanel.data.usage import Bits, Usage, has_any
from jaxpanel.data.wide import Wide, describe_columns, make_wide
from jaxpanel.errors import DataError, ModelError
from jaxpanel.models.dynamic_panel.data import Regression

REMEDY = 'With missing values, align="unit" avoids this first stage.'


class Columns(NamedTuple):
    """One column for each label. They are the entries of a after its leading one.

    Attributes
    ----------
    varying, invariant
        Each regressor's position in a: in each period, or the one that it has.
    origins, scales
        What was subtracted from each entry of a, and what it was then divided by.
    """

    wide: Wide
    periods: tuple[str, ...]
    varying: dict[str, tuple[int, ...]]
    invariant: dict[str, int]
    origins: np.ndarray
    scales: np.ndarray


def _with_lags(cells: Cells) -> Cells:
    """Keep the rows of the subset, and those just before them."""
    assert cells.chosen is not None
    kept = cells.chosen.copy()
    kept[:, :-1] |= cells.chosen[:, 1:]
    values = np.where(kept[:, :, None], cells.values[:, :, :-1], np.nan)
    return cells._replace(values=np.asfortranarray(values), chosen=kept)


def _in_subset(reading: Reading, variables: list[str]) -> Wide:
    """The model explains every row after the initial period, so all those must be in the subset."""

    def outside(cells: Cells) -> np.ndarray:
        return (has_any(_with_lags(cells).values) & np.isnan(cells.values[:, :, -1])).any(axis=0)

    wide = make_wide(reading._replace(blocks=reading.blocks.map(_with_lags)), variables)
    dates, periods = np.array(reading.periods), wide.periods or ()
    if len(late := dates[reading.blocks.total(outside) & np.isin(dates, periods[1:])]):
        raise DataError(
            f"Some units enter the subset after {late[0]}, but the calendar has one initial period "
            'for all. Use align="unit".'
        )
    return wide


def _explained(usage: Usage, initial: int) -> Usage:
    """Unmark the initial period, except for a unit that has no other: each unit needs a mark."""

    def later(bits: Bits) -> Bits:
        mask = bits.mask()
        mask[:, initial] &= ~mask[:, initial + 1 :].any(axis=1)
        return Bits.of(mask)

    return usage._replace(cells=tuple(map(later, usage.cells)))


def _merged(whole: Wide, columns: dict[str, list[int]]) -> Wide:
    """One column for each label, from those of `whole` that hold the same value."""
    wide = whole._replace(variables=tuple(columns), periods=None, remedy=REMEDY)
    if len(columns) == len(whole.labels):
        return wide
    rows = whole.rows.map(
        lambda rows: side_by_side([np.fmax.reduce(rows[:, at], axis=1) for at in columns.values()])
    )
    spread, extremes = describe_columns(rows)
    return wide._replace(rows=rows, spread=spread, extremes=extremes)


def _standardisation(wide: Wide, stems: list[str], centred: bool) -> tuple[np.ndarray, np.ndarray]:
    """All periods of a variable share one origin and one scale, which leaves the model as it is."""
    same = np.equal.outer(stems, stems)
    _, means, variances = wide.spread
    centres = same @ means / same.sum(axis=1)
    # A variable that is the same for all units, such as a trend, has only its spread over time.
    squares = np.where(same @ np.less(*wide.extremes), variances, (means - centres) ** 2)
    moving = (same & (wide.extremes.low[:, None] != wide.extremes.high)).any(axis=1)
    return centres * centred, np.where(moving, np.sqrt(same @ squares / same.sum(axis=1)), 1.0)


def arrange(regression: Regression, centred: bool) -> Columns:
    """Lags of one variable share their columns, and a time-invariant one has only one."""
    design, reading, variables = regression.design, regression.reading, regression.variables
    whole = (_in_subset if CHOSEN in reading.keys else make_wide)(reading, variables)
    dates, periods = reading.periods or (), whole.periods or ()
    if len(periods) < 3:
        raise ModelError(
            f"The order condition fails: it takes 3 periods, and there are {len(periods)}."
        )

    first, shape = dates.index(periods[0]), (len(variables), len(periods))
    calendar = regression.earlier + dates
    columns: dict[str, list[int]] = {}
    stems: dict[str, str] = {}
    labels: dict[str, list[str]] = {}
    within = whole.rows.total(
        lambda rows: np.less(*Extremes.of(rows.reshape(len(rows), *shape), axis=2)).any(axis=0)
    )
    for at, name in enumerate(variables):
        stem, order, *_ = design.datings[name]
        alone = sum(each.stem == stem for each in design.datings.values()) == 1
        stem, order = (name, 0) if alone and not name.startswith(f"L{order}.") else (stem, order)
        own = calendar[calendar.index(periods[0]) - order :][: len(periods)]
        labels[name] = [name if at and not within[at] else f"{stem}[{date}]" for date in own]
        for column, label in enumerate(labels[name], at * len(periods)):
            columns[label], stems[label] = [*columns.get(label, ()), column], stem

    wide = _merged(whole._replace(usage=_explained(whole.usage, first)), columns)
    position = {label: 1 + at for at, label in enumerate(columns)}
    places = {name: tuple(position[label] for label in labels[name]) for name in variables[1:]}
    origins, scales = _standardisation(wide, list(stems.values()), centred)
    return Columns(
        wide.standardised(scales, origins),
        periods,
        {name: at for name, at in places.items() if labels[name][0] != name},
        {name: at[0] for name, at in places.items() if labels[name][0] == name},
        np.append(0.0, origins),
        np.append(1.0, scales),
    )
