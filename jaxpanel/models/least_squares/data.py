"""A regression's rows: with the intercept and the time dummies, and net of any unit effects."""

from typing import NamedTuple

import numpy as np

from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample
from jaxpanel.data.blocks import select, zero_filled
from jaxpanel.data.design import FormulaRows
from jaxpanel.data.statistics import Spread
from jaxpanel.data.usage import has_all
from jaxpanel.errors import IdentificationWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.fitting.parameters import Parameters
from jaxpanel.fitting.running import check_memory, load_sample
from jaxpanel.models.linear.regressors import (
    INTERCEPT,
    coefficients,
    fixed_terms,
    independent_regressors,
)


class Regression(NamedTuple):
    """A unit of the `sample` is its [y X] in each period, with zeros where it has no row."""

    sample: Sample
    parameters: Parameters
    alerts: list[JaxpanelWarning]


def _stack(
    read: np.ndarray, means: np.ndarray, fixed: list[np.ndarray], within: bool
) -> np.ndarray:
    """A block's variables less their `means` and then the `fixed` terms, perhaps net of effects."""
    complete = has_all(read)[:, :, None]
    values = np.empty((*read.shape[:2], len(means) + len(fixed)), order="F")
    values[:, :, : len(means)] = read - means
    values[:, :, len(means) :] = np.reshape(fixed, (-1, read.shape[1])).T
    np.copyto(values, np.nan, where=~complete)
    if within:
        # Measured from the unit's own maximum, a constant becomes exactly zero.
        values -= np.fmax.reduce(values, axis=1, keepdims=True)
        values -= np.nansum(values, axis=1, keepdims=True) / complete.sum(axis=1, keepdims=True)
    return zero_filled(values)


def _squares(values: np.ndarray) -> np.ndarray:
    flat = values.reshape(-1, values.shape[2], order="F")
    return flat.T @ flat


def _means(rows: FormulaRows) -> np.ndarray:
    """Those of the complete rows. R² is taken about the outcome's, so they must be weighted."""
    units, usage = rows.units, rows.usage
    if usage.weights is None:
        return units.total(lambda read: Spread.of(select(read, has_all(read)))).mean
    totals = usage.mean(units.map(lambda read: read.sum(axis=1, where=has_all(read)[:, :, None])))
    return totals / usage.mean(units.map(lambda read: has_all(read).sum(axis=1)))


def _nickell_warning(feedback: list[str]) -> JaxpanelWarning:
    text = (
        f"With unit effects, least squares on {listing(feedback)} has a bias of order 1/T "
        "that more units do not remove (Nickell, 1981), and the intervals do not allow for it. "
        "dynamic_panel and arellano_bond are consistent."
    )
    return IdentificationWarning(text, use=Use.IF_LONG)


def regression_of(rows: FormulaRows, within: bool, time_effects: bool) -> Regression:
    """Transform the variables, and drop the regressors that are collinear."""
    design, units, usage = rows.design, rows.units, rows.usage
    if within and usage.nobs == usage.n_units:
        raise ModelError(
            "The order condition fails: no unit has two complete periods. "
            'Use effects="none", or fewer lags.'
        )
    periods = rows.periods or ("",)
    fixed = fixed_terms(design.intercept and not within, time_effects, rows.time, periods)
    names = np.array([*design.names, *fixed])
    cells = len(periods) * len(names) * (CHUNK_ROWS if units.disk else usage.n_units)
    check_memory(2.0 * cells, f"A regression on {len(names) - 1} columns", "Use fewer dummies.")

    own = len(design.names)
    means = np.zeros(len(names))
    if INTERCEPT in fixed:
        means[:own] = _means(rows)
    stacked = units.map(lambda read: _stack(read, means[:own], list(fixed.values()), within))
    columns, alerts = independent_regressors(names, own, stacked.total(_squares), within)
    if within and design.feedback:
        alerts.append(_nickell_warning(list(design.feedback)))
    return Regression(
        load_sample(stacked.map(lambda values: values[:, :, columns]), usage),
        coefficients(names[columns[1:]].tolist(), design.names, means[columns]),
        alerts,
    )
