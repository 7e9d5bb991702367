"""The rows of an errors-in-variables regression, checked and standardised."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data.blocks import Blocks, select, side_by_side
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.columns import among_regressors
from jaxpanel.data.formulas import formula as formulas
from jaxpanel.data.grid import Grid
from jaxpanel.data.levels import without_absent_levels
from jaxpanel.data.reading import read_variables
from jaxpanel.data.statistics import Covariance
from jaxpanel.data.usage import Filter, Usage, has_all, select_units
from jaxpanel.errors import DataError, IdentificationWarning, ModelError, Use, listing
from jaxpanel.fitting.mismeasured_terms import check_noisy_terms
from jaxpanel.models.errors_in_variables import interactions
from jaxpanel.models.errors_in_variables.conditions import Design
from jaxpanel.options import Options, as_list

PERIODS = 'Each period has its own intercept, except with pooling="stacked": then add C({time}).'
SPARE_ROWS = 10
# Variation below this share of a variable's size may be the rounding error of its mean.
ROUNDING = 1e-11


class Rows(NamedTuple):
    """The data, with the mismeasured regressors first, then the outcome, then the exact regressors.

    Attributes
    ----------
    units
        The values (units, periods, columns), which are standardised, and zero where the second
        array says that they are not used.
    regressors
        In the formula's order.
    periods
        None for a cross-section.
    products
        The mismeasured regressors that are interactions, which only some methods can take.
    linked
        Those whose noises cannot be independent, because they are built from one.
    """

    formula: str
    units: Blocks[tuple[np.ndarray, np.ndarray]]
    columns: tuple[str, ...]
    mismeasured: tuple[str, ...]
    regressors: tuple[str, ...]
    periods: tuple[str, ...] | None
    design: Design
    usage: Usage
    products: tuple[str, ...]
    linked: frozenset[str]


def chosen_regressors(
    option: str, names: str | Sequence[str], regressors: Sequence[str]
) -> tuple[str, ...]:
    """Read an option that names one regressor or several."""
    names = as_list(names)
    if (
        not names
        or not all(isinstance(name, str) for name in names)
        or len(set(names)) < len(names)
    ):
        raise ModelError(f"{option} must name one regressor or a list of them, not {names!r}.")
    return tuple(among_regressors(option, names, regressors))


def _check_rows(rows: Covariance, names: Sequence[str], where: str = "") -> None:
    """Refuse too few rows, and constant or collinear columns."""
    count, mean, covariance = rows
    if count < len(names) + SPARE_ROWS:
        raise DataError(f"{count} units{where} are too few for {len(names)} variables.")
    if (constant := np.sqrt(np.diag(covariance)) <= ROUNDING * np.abs(mean)).any():
        raise DataError(f"{names[constant.argmax()]!r} is constant{where}. Remove it.")
    if found := first_dependent(covariance):
        causes = listing(names[at] for at in found[1])
        raise DataError(f"{names[found[0]]!r} is collinear with {causes}{where}. Remove one.")


def check_periods(rows: Rows) -> None:
    """Refuse the same in any one period."""

    def by_period(block: tuple[np.ndarray, np.ndarray]) -> list[Covariance]:
        values, used = block
        # With their origins back, a column that is constant in a period is zero up to rounding.
        own = (select(values[:, t], used[:, t]) + rows.design.origins for t in range(used.shape[1]))
        return list(map(Covariance.of, own))

    for period, own in zip(rows.periods or (), rows.units.total(by_period), strict=True):
        _check_rows(own, rows.columns, f" in {period}")


def standardise(rows: Blocks[np.ndarray], names: Sequence[str]) -> tuple[Design, np.ndarray]:
    """Check the rows, and return their origins and scales, and their correlations."""
    _check_rows(moments := rows.total(Covariance.of), names)
    scales = np.sqrt(np.diag(moments.variance))
    return Design(moments.mean / scales, scales), moments.variance / np.outer(scales, scales)


def _demeaned(units: Blocks[np.ndarray], names: Sequence[str]) -> Blocks[np.ndarray]:
    def within(values: np.ndarray) -> np.ndarray:
        used = has_all(values)[..., None]
        return np.where(used, values - values.mean(axis=1, keepdims=True, where=used), np.nan)

    moves = units.total(lambda v: (np.abs(within(v)) > ROUNDING * np.abs(v)).any(axis=(0, 1)))
    if not moves.all():
        raise DataError(f"{names[moves.argmin()]!r} is time-invariant, so within=True removes it.")
    return units.map(within)


def read_rows(
    formula: str, data: Any, mismeasured: str | Sequence[str], within: bool, options: Options
) -> Rows:
    """Evaluate the formula, and keep the complete rows."""

    def read(grid: Grid) -> tuple[tuple[formulas.Design, tuple[str, ...]], formulas.Values]:
        if within and grid.periods is None:
            wrap = 'jp.Panel(frame, unit="firm", time="year")'
            raise ModelError(f"within=True needs a panel: {wrap}.")
        terms, values = formulas.evaluate_formula(formula, grid, periods=PERIODS)
        if not (terms.intercept or within):
            raise ModelError(
                "These estimators centre the data, so the formula must keep its intercept."
            )
        noisy = chosen_regressors("mismeasured", mismeasured, terms.names[1:])
        check_noisy_terms(terms, noisy, interactions.LAG, interactions.PRODUCT)
        return (terms, noisy), values

    (terms, noisy), reading = read_variables(data, read, options, cross_section=True)
    if options["subset"] is not None:
        terms, reading = without_absent_levels(terms, reading, noisy)
    interactions.check_controls(terms, noisy, reading.blocks)
    alerts = []
    if within and terms.feedback:
        text = (
            f"{listing(terms.feedback)} depends on the outcome, so within=True correlates it with "
            "the error, and biases the estimates in a short panel. Use arellano_bond."
        )
        alerts.append(IdentificationWarning(text, use=Use.IF_LONG))
    names, filters = terms.names, dict[str, Filter]({"a variable is missing": has_all})
    if within:
        filters["the unit has only one period"] = lambda _, left: left.sum(1, keepdims=True) > 1
    units, usage = select_units(reading, filters, alerts)
    units = units.map(lambda values: values if usage.periods.all() else values[:, usage.periods])
    units = _demeaned(units, names) if within else units
    origins, scales, *_ = standardise(units.map(lambda v: select(v, has_all(v))), names)[0]
    columns = (*noisy, *(name for name in names if name not in noisy))
    order = [names.index(name) for name in columns]

    def standard(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        used = has_all(values)
        own = side_by_side([values[..., at] / scales[at] - origins[at] for at in order])
        np.copyto(own, 0.0, where=~used[..., None])
        return own, used

    return Rows(
        formula,
        units.map(standard),
        columns,
        noisy,
        names[1:],
        None if reading.periods is None else tuple(compress(reading.periods, usage.periods)),
        Design(origins[order], scales[order]),
        usage,
        interactions.interactions(terms, noisy),
        interactions.sharing_noise(terms, noisy),
    )
