"""The public estimator: linear GMM in which the regressors are their own instruments."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxpanel.core.objectives.linear_gmm import LinearGmm, LinearMoments, Products, Steps, Terms
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.instruments import errors
from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.core.summaries.sums import gram, weighted_mean
from jaxpanel.data.blocks import Blocks, select, zero_filled
from jaxpanel.data.formulas.formula import Design, Values, evaluate_formula
from jaxpanel.data.grid import Grid
from jaxpanel.data.levels import without_absent_levels
from jaxpanel.data.reading import read_variables
from jaxpanel.data.statistics import Spread
from jaxpanel.data.usage import Usage, has_all, select_units
from jaxpanel.errors import IdentificationWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.fitting.estimation import Description
from jaxpanel.fitting.running import check_memory, load_sample, public_estimator
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.linear.regressors import (
    INTERCEPT,
    fixed_terms,
    independent_regressors,
    uncentring,
)
from jaxpanel.models.linear.solving import finish
from jaxpanel.options import check_choice
from jaxpanel.results.fit import Fit, fit_of
from jaxpanel.runtime.devices import DeviceChoice


@dataclass(frozen=True)
class NormalEquations(LinearMoments):
    """E[X'(y - Xθ)] = 0. A unit is its [y X] in each period, with zeros where it has no row."""

    def products(self, sample: Sample, design: None) -> Products:
        """X'[y X], with y'y as the context."""

        def sums(units: Array, weights: Array) -> Array:
            return gram(units.reshape(-1, units.shape[2]), weights.repeat(units.shape[1]))

        squares = weighted_mean(sums, sample)
        return Products(squares[1:], squares[1:, 1:], squares[0, 0])

    def terms(self, units: Array, design: None, products: Products) -> Terms:
        """X'(y - Xθ)."""
        return Terms(lambda theta: (units[:, :, 1:] * errors(theta, units)[:, :, None]).sum(axis=1))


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


def _means(units: Blocks[np.ndarray], usage: Usage) -> np.ndarray:
    """Those of the complete rows. R² is taken about the outcome's, so they must be weighted."""
    if usage.weights is None:
        return units.total(lambda read: Spread.of(select(read, has_all(read)))).mean
    totals = usage.mean(units.map(lambda read: read.sum(axis=1, where=has_all(read)[:, :, None])))
    return totals / usage.mean(units.map(lambda read: has_all(read).sum(axis=1)))


def _r_squared(summaries: Steps) -> str:
    cross, total = np.asarray(summaries.products.cross), float(summaries.products.context)
    explained = cross[:, 0] @ np.asarray(summaries.anchor)
    return f"{explained / total:.4f}" if total > 0 else "undefined"


def _bias_warnings(design: Design, within: bool) -> list[JaxpanelWarning]:
    if not (within and design.feedback):
        return []
    text = (
        f"With unit effects, least squares on {listing(design.feedback)} has a bias of order 1/T "
        "that more units do not remove (Nickell, 1981), and the intervals do not allow for it. "
        "dynamic_panel and arellano_bond are consistent."
    )
    return [IdentificationWarning(text, use=Use.IF_LONG)]


@public_estimator
def least_squares(
    formula: str,
    panel: Any,
    *,
    effects: str = "unit",
    time_effects: bool = False,
    cov_type: str = "robust",
    small: bool = True,
    subset: str | None = None,
    cluster: Hashable = None,
    unit_weights: Hashable = None,
    device: DeviceChoice = None,
) -> Fit:
    """Fit a regression by within or pooled least squares, with errors clustered by unit.

    Parameters
    ----------
    formula
        Such as ``"ik ~ q + cf"``. A pooled fit has an intercept unless the formula has ``- 1``.
    panel
        A `Panel`, or files from `scan_parquet`. Without any effects, a table of independent rows
        will do.
    effects
        "unit" for the within estimator, or "none" for pooled least squares.
    time_effects
        Whether to add period dummies. Their estimates are in `Fit.nuisance`.
    cov_type
        Only "robust": clustered by unit, or by `cluster`.
    small
        Whether to apply Stata's small-sample factor, and Student's t.
    subset
        A condition such as ``"sample == 1"`` that picks the rows. Lags still read all rows.
    cluster
        A column that is constant within units, such as the industry. Inference then allows for any
        dependence among the units of a cluster.
    unit_weights
        A column of sampling weights that is constant within units.
    device
        "cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX's default device.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> panel = jp.simulate.AutoregressiveDesign(n_units=1000, n_periods=6)(seed=0)
    >>> list(jp.least_squares("y ~ x", panel, effects="none").params.index)
    ['x', 'Intercept']
    """
    check_choice("effects", effects, ("unit", "none"))
    check_choice("time_effects", time_effects, (False, True))
    check_choice("cov_type", cov_type, ("robust",))
    check_choice("small", small, (False, True))
    within = effects == "unit"

    def read(grid: Grid) -> tuple[tuple[Design, Hashable], Values]:
        design, values = evaluate_formula(formula, grid, within or time_effects)
        return (design, grid.panel.time if time_effects else None), values

    plain = not (within or time_effects)
    (design, time), reading = read_variables(
        panel, read, cluster, plain, unit_weights=unit_weights, subset=subset
    )
    design, reading = without_absent_levels(design, reading, used=lambda c: has_all(c.values))
    units, usage = select_units(reading, {"a variable or a lag is missing": has_all})
    if within and usage.nobs == usage.n_units:
        raise ModelError(
            "The order condition fails: no unit has two complete periods. "
            'Use effects="none", or fewer lags.'
        )
    periods, own = reading.periods or ("",), len(design.names)
    fixed = fixed_terms(design.intercept and not within, time_effects, time, periods)
    names, means = np.array([*design.names, *fixed]), np.zeros(own)
    cells = len(periods) * len(names) * (CHUNK_ROWS if units.disk else usage.n_units)
    check_memory(2.0 * cells, f"A regression on {len(names) - 1} columns", "Use fewer dummies.")
    if INTERCEPT in fixed:
        means = _means(units, usage)

    def squares(values: np.ndarray) -> np.ndarray:
        flat = values.reshape(-1, len(names), order="F")
        return flat.T @ flat

    stacked = units.map(lambda read: _stack(read, means, list(fixed.values()), within))
    columns, alerts = independent_regressors(names, own, stacked.total(squares), within)
    labels = tuple(names[columns[1:]].tolist())
    sample = load_sample(stacked.map(lambda values: values[:, :, columns]), usage)
    gmm, size = LinearGmm(NormalEquations(), 1), len(labels)
    summaries = summarise(gmm, sample, Steps(sample, None, np.full(2, size)))[0]
    affine = uncentring(labels, np.append(means, np.zeros(len(fixed)))[columns])
    problem = Problem(gmm, gmm, sample, summaries, Region.unbounded(size), affine=affine)

    kind = "Within R²" if within else "R²" if INTERCEPT in fixed else "Uncentred R²"
    absorbed = ["unit"] * within + ["time"] * time_effects
    description = Description(
        f"{'Within' if within else 'Pooled'} least squares",
        labels,
        usage,
        {"Formula": formula, "Effects": ", ".join(absorbed) or "none", kind: _r_squared(summaries)},
        primary=tuple(at for at, name in enumerate(labels) if name in (*design.names, INTERCEPT)),
        dynamics=design.dynamics,
        small=small,
        has_conditions=False,
        alerts=[*alerts, *_bias_warnings(design, within)],
    )
    return fit_of(finish(problem, True, description, Settings(cov_type)))
