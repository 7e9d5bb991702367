"""Least squares is linear GMM in which the regressors are their own instruments."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from jax import Array

from jaxpanel.core.objectives.linear_gmm import LinearGmm, LinearMoments, Products, Steps, Terms
from jaxpanel.core.summaries.instruments import errors
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import gram, weighted_mean
from jaxpanel.data.design import read_formula
from jaxpanel.fitting.estimator import estimator
from jaxpanel.fitting.model import Model
from jaxpanel.models.least_squares.data import regression_of
from jaxpanel.models.linear.solving import earlier_steps
from jaxpanel.options import Options, check_choice
from jaxpanel.runtime.arrays import row_products


@dataclass(frozen=True)
class NormalEquations(LinearMoments):
    """E[X'(y - Xθ)] = 0, for units that are their [y X] in each period."""

    def products(self, sample: Sample, design: None) -> Products:
        """X'[y X], with y'y as the context."""

        def sums(units: Array, weights: Array) -> Array:
            return gram(units.reshape(-1, units.shape[2]), weights.repeat(units.shape[1]))

        squares = weighted_mean(sums, sample)
        return Products(squares[1:], squares[1:, 1:], squares[0, 0])

    def terms(self, units: Array, design: None, products: Products) -> Terms:
        """X'(y - Xθ)."""
        return Terms(lambda theta: row_products(errors(theta, units), units[:, :, 1:]))


def _r_squared(steps: Steps) -> str:
    total = float(steps.products.context)
    if not total > 0:
        return "undefined"
    return f"{np.asarray(steps.products.cross)[:, 0] @ np.asarray(steps.anchor) / total:.4f}"


@estimator("subset")
def least_squares(
    formula: str,
    panel: Any,
    *,
    effects: str = "unit",
    time_effects: bool = False,
    small: bool = True,
    **options: Unpack[Options],
) -> Model:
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
    small
        Whether to apply Stata's small-sample factor, and Student's t.
    cov_type
        Only "robust": clustered by unit, or by `cluster`.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> panel = jp.simulate.AutoregressiveDesign(n_units=1000, n_periods=6)(seed=0)
    >>> list(jp.least_squares("y ~ x", panel, effects="none").params.index)
    ['x', 'Intercept']
    """
    check_choice("effects", effects, ("unit", "none"))
    check_choice("time_effects", time_effects, (False, True))
    check_choice("small", small, (False, True))
    within = effects == "unit"
    absorbed = ["unit"] * within + ["time"] * time_effects

    rows = read_formula(formula, panel, options, bool(absorbed), cross_section=not absorbed)
    sample, parameters, alerts = regression_of(rows, within, time_effects)
    problem = earlier_steps(LinearGmm(NormalEquations(), steps=1), sample, None).problem

    kind = "Within R²" if within else "R²" if rows.design.intercept else "Uncentred R²"
    return Model(
        f"{'Within' if within else 'Pooled'} least squares",
        problem,
        parameters,
        details={
            "Formula": formula,
            "Effects": ", ".join(absorbed) or "none",
            kind: _r_squared(problem.summaries),
        },
        small=small,
        usage=rows.usage,
        alerts=alerts,
        has_conditions=False,
        dynamics=rows.design.dynamics,
    )
