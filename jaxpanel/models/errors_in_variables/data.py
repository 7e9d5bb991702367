"""The rows of an errors-in-variables regression, checked and standardised."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.columns import unknown_name
from jaxpanel.data.cross_section import CrossSection
from jaxpanel.data.formula import evaluate_formula
from jaxpanel.data.panel import Grid, Panel
from jaxpanel.data.usage import Usage, account, make_usage
from jaxpanel.errors import DataError, ModelError, listing
from jaxpanel.models.errors_in_variables.statistics import Design

SPARE_ROWS = 10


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


def chosen_regressors(option: str, names: Any, regressors: Sequence[str]) -> tuple[str, ...]:
    """Read an option that names one regressor or several."""
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not names or len(set(names)) < len(names):
        raise ModelError(f"{option} must name one regressor or a list of them, not {names!r}.")
    for name in names:
        if name not in regressors:
            raise ModelError(unknown_name(name, regressors, "regressor"))
    return tuple(name for name in regressors if name in names)


def check_rows(rows: np.ndarray, names: Sequence[str], where: str = "") -> None:
    """Refuse too few rows, and columns that are constant or collinear."""
    if len(rows) < len(names) + SPARE_ROWS:
        raise DataError(f"{len(rows)} units{where} are too few for {len(names)} variables.")
    low, high = rows.min(axis=0), rows.max(axis=0)
    if (constant := ~(high - low > 1e-14 * np.abs(high))).any():
        raise DataError(f"{names[constant.argmax()]!r} is constant{where}. Remove it.")
    if found := first_dependent(np.cov(rows.T)):
        causes = listing(names[at] for at in found[1])
        raise DataError(f"{names[found[0]]!r} is collinear with {causes}{where}. Remove one.")


def standardise(values: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, Design]:
    """Give each column mean zero and variance one, and put zeros in the cells that are unused."""
    rows = values[used]
    means, scales = rows.mean(axis=0), rows.std(axis=0)
    return np.where(used[..., None], (values - means) / scales, 0.0), Design(means / scales, scales)


def _demean(values: np.ndarray, used: np.ndarray, names: Sequence[str]) -> np.ndarray:
    within = values - values.mean(axis=1, keepdims=True, where=used[..., None])
    fixed = np.abs(within[used]).max(axis=0) <= 1e-14 * np.abs(values[used]).max(axis=0)
    if fixed.any():
        raise DataError(f"{names[fixed.argmax()]!r} is time-invariant, so within=True removes it.")
    return within


def read_rows(formula: str, data: Any, mismeasured: Any, within: bool, cluster: Any) -> Rows:
    """Evaluate the formula, and keep the complete rows."""
    panel = isinstance(data, Panel)
    if within and not panel:
        raise ModelError('within=True needs a panel: jp.Panel(frame, unit="firm", time="year").')
    grid = Grid(data) if panel else CrossSection(data)
    names, values, intercept = evaluate_formula(formula, grid)
    if not (intercept or within):
        raise ModelError(
            "These estimators centre the data, so the formula must keep its intercept."
        )
    noisy = chosen_regressors("mismeasured", mismeasured, names[1:])
    columns = (*noisy, *(name for name in names if name not in noisy))

    complete = ~np.isnan(values).any(axis=2)
    filters = [("a variable is missing", complete)]
    if within:
        filters.append(("the unit has only one period", complete.sum(axis=1, keepdims=True) > 1))
    used, dropped = account(grid.has_row, *filters)
    usage = make_usage(used, dropped, None if cluster is None else grid.clusters(cluster))
    kept = np.ix_(used.any(axis=1), used.any(axis=0))
    values, used = values[kept], used[kept]
    if within:
        values = _demean(values, used, names)
    check_rows(values[used], names)
    values, design = standardise(values[..., [names.index(name) for name in columns]], used)
    periods = tuple(grid.period_names[int(at)] for at in kept[1].ravel()) if panel else None
    return Rows(formula, values, used, columns, noisy, names[1:], periods, design, usage)
