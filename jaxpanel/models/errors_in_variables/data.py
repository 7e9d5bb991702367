"""The rows of an errors-in-variables regression, checked and standardised."""

from collections.abc import Hashable, Sequence
from functools import reduce
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data import blocks
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.columns import among_regressors
from jaxpanel.data.formulas.formula import evaluate_formula
from jaxpanel.data.grid import CrossSection, Grid
from jaxpanel.data.panel import Panel
from jaxpanel.data.usage import Usage, account, make_usage
from jaxpanel.errors import DataError, IdentificationWarning, ModelError, listing
from jaxpanel.models.errors_in_variables import interactions
from jaxpanel.models.errors_in_variables.statistics import Design
from jaxpanel.models.steps.mismeasured_terms import check_exact_terms, nonlinear_warnings
from jaxpanel.options import as_list

SPARE_ROWS = 10
# Variation below this share of a variable's size may be the rounding error of its mean.
ROUNDING = 1e-11


class Rows(NamedTuple):
    """The data, with the mismeasured regressors first, then the outcome, then the exact regressors.

    Attributes
    ----------
    values, used
        (units, periods, columns), standardised and zero where not `used`.
    regressors
        In the formula's order.
    periods
        None for a cross-section.
    products
        The mismeasured regressors that are interactions, which only some methods can take.
    """

    formula: str
    values: np.ndarray
    used: np.ndarray
    columns: tuple[str, ...]
    mismeasured: tuple[str, ...]
    regressors: tuple[str, ...]
    periods: tuple[str, ...] | None
    design: Design
    usage: Usage
    products: tuple[str, ...] = ()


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


def check_rows(groups: dict[str, np.ndarray], names: Sequence[str]) -> blocks.Spread:
    """Refuse too few rows, and constant or collinear columns. A group's key says where."""
    spreads = blocks.covariances(list(groups.values()))
    for where, count, mean, covariance in zip(groups, *spreads, strict=True):
        if count < len(names) + SPARE_ROWS:
            raise DataError(f"{count} units{where} are too few for {len(names)} variables.")
        if (constant := np.sqrt(np.diag(covariance)) <= ROUNDING * np.abs(mean)).any():
            raise DataError(f"{names[constant.argmax()]!r} is constant{where}. Remove it.")
        if found := first_dependent(covariance):
            causes = listing(names[at] for at in found[1])
            raise DataError(f"{names[found[0]]!r} is collinear with {causes}{where}. Remove one.")
    return spreads


def standardise(rows: np.ndarray, names: Sequence[str]) -> tuple[Design, np.ndarray]:
    """Check the rows, and return their origins and scales, and their correlations."""
    _, (means,), (covariance,) = check_rows({"": rows}, names)
    scales = np.sqrt(np.diag(covariance))
    return Design(means / scales, scales), covariance / np.outer(scales, scales)


def _demean(values: np.ndarray, used: np.ndarray, names: Sequence[str]) -> np.ndarray:
    within = values - values.mean(axis=1, keepdims=True, where=used[..., None])
    moves = blocks.total((np.abs(within[used]) > ROUNDING * np.abs(values[used])).any(axis=0))
    if not moves.all():
        raise DataError(f"{names[moves.argmin()]!r} is time-invariant, so within=True removes it.")
    return within


def read_rows(
    formula: str, data: Any, mismeasured: str | Sequence[str], within: bool, cluster: Hashable
) -> Rows:
    """Evaluate the formula, and keep the complete rows."""
    panel = isinstance(data, Panel)
    if within and not panel:
        raise ModelError('within=True needs a panel: jp.Panel(frame, unit="firm", time="year").')
    grid = Grid(data) if panel else CrossSection(data)
    names, values, intercept, _ = terms = evaluate_formula(formula, grid)
    if not (intercept or within):
        raise ModelError(
            "These estimators centre the data, so the formula must keep its intercept."
        )
    noisy = chosen_regressors("mismeasured", mismeasured, names[1:])
    check_exact_terms(terms, noisy, interactions.LAG, interactions.PRODUCT)
    alerts = [*nonlinear_warnings(terms, noisy), *interactions.control_warnings(terms, noisy)]
    if within and terms.feedback:
        text = (
            f"{listing(terms.feedback)} depends on the outcome, so within=True correlates it with "
            "the error, and biases the estimates in a short panel. Use arellano_bond."
        )
        alerts.append(IdentificationWarning(text))
    columns = (*noisy, *(name for name in names if name not in noisy))

    complete = ~reduce(np.logical_or, np.isnan(values).transpose(2, 0, 1))
    filters = [("a variable is missing", complete)]
    if within:
        filters.append(("the unit has only one period", complete.sum(axis=1, keepdims=True) > 1))
    used, dropped = account(grid.has_row, *filters)
    usage = make_usage(used, dropped, grid.roster(cluster), [*grid.alerts, *alerts])
    units, kept = used.any(axis=1), blocks.total(used.any(axis=0))
    if not (units.all() and kept.all()):
        values, used = values[np.ix_(units, kept)], used[np.ix_(units, kept)]
    if within:
        values = _demean(values, used, names)
    order = [names.index(name) for name in columns]
    rows = values.reshape(used.size, len(names)) if used.all() else values[used]
    origins, scales, *_ = standardise(rows, names)[0]
    design = Design(origins[order], scales[order])
    standard = np.empty_like(values)
    for at, source in enumerate(order):
        standard[..., at] = values[..., source] / scales[source] - origins[source]
    standard[~used] = 0.0
    periods = tuple(compress(grid.period_names, kept)) if panel else None
    products = interactions.interactions(terms, noisy)
    return Rows(
        formula, standard, used, columns, noisy, names[1:], periods, design, usage, products
    )
