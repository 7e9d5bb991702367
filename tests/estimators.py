"""Every estimator, as a regression of y on named columns. Add a line to `CASES` to join the tests
of pitfalls, compilation, scans and CUDA lowering, and the check of devices."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpanel as jp


def example(n_units=1000, n_periods=5, seed=0):
    design = jp.simulate.MeasurementErrorDesign(n_units=n_units, n_periods=n_periods)
    return design(seed).frame


def skewed_example(n_units=1000, n_periods=5, seed=0):
    """The same layout, with a skewed regressor that has classical measurement error."""
    frame, rng = example(n_units, n_periods, seed), np.random.default_rng(seed)
    true = 2 * rng.gamma(2.0, size=len(frame)) + frame.w / 2
    return frame.assign(x=rng.normal(true), y=rng.normal(true + frame.w / 2))


def indicators(n_units=1000, n_periods=None, seed=0):
    """One period, in which y, x and w load on one skewed factor."""
    rng = np.random.default_rng(seed)
    values = np.outer(rng.gamma(2.0, size=n_units), [1.0, 0.8, 0.6])
    values += rng.normal(scale=0.5, size=values.shape)
    frame = pd.DataFrame(values, columns=["y", "x", "w"])
    return frame.assign(unit=frame.index + 1, period=3)


class Case(NamedTuple):
    name: str
    fit: Callable  # (panel, regressors, **options) -> Fit, with the regressors among its params
    fewest_periods: int | None = None
    has_formula: bool = True
    has_levels: bool = False  # whether it identifies a time-invariant regressor
    any_length: bool = False  # whether its memory does not grow with the periods
    example: Callable = example
    needs_panel: bool = True
    ignores_order: bool = False  # whether it treats a unit's periods alike
    has_loadings: bool = False  # whether x and w are outcomes of one period, with loadings


def formula(regressors):
    return "y ~ " + " + ".join(r if "(" in r else f"`{r}`" for r in regressors)


def measurement_error(panel, regressors, **options):
    return jp.measurement_error(formula(regressors), panel, mismeasured=regressors[0], **options)


def least_squares(panel, regressors, **options):
    """Without the small-sample factor, which counts copies of a unit as further rows."""
    return jp.least_squares(formula(regressors), panel, small=False, **options)


def arellano_bond(panel, regressors, **options):
    gmm = {"y": (2, None), regressors[0]: (0, None)}
    return jp.arellano_bond(
        formula(["L(y)", *regressors]),
        panel,
        gmm=gmm,
        iv=regressors[1:],
        time_effects=True,
        **options,
    )


def system_gmm(panel, regressors, **options):
    options |= {
        "gmm": {"y": (2, None)},
        "iv": regressors,
        "system": True,
        "transform": "orthogonal",
    }
    return jp.arellano_bond(formula(["L(y)", *regressors]), panel, **options)


def factor_gmm(panel, regressors, **options):
    options |= {
        "gmm": {"y": (1, None)} | dict.fromkeys(regressors, (0, None)),
        "observed_factors": ["1"],
    }
    return jp.factor_gmm(formula(["L(y)", *regressors]), panel, **options)


def dynamic_panel(panel, regressors, **options):
    return jp.dynamic_panel(formula(["L(y)", *regressors]), panel, **options)


def predetermined_panel(panel, regressors, **options):
    options |= {"predetermined": regressors[0]}
    return jp.predetermined_panel(formula(["L(y)", *regressors]), panel, **options)


def dynamic_levels(panel, regressors, **options):
    """Each regressor is replaced by its first value, unless the test has spoilt the column."""
    if isinstance(panel, jp.Panel):
        frame = panel.frame.sort_values("period")
        for name in frame.columns.intersection(regressors):
            if frame[name].dtype != object and not frame[name].isin([np.inf]).any():
                frame[name] = (
                    frame.groupby("unit")[name].transform("first").where(frame[name].notna())
                )
        panel = jp.Panel(frame, "unit", "period")
    return jp.dynamic_levels(
        formula(regressors), panel, effect_covariance=[0] * len(regressors), **options
    )


def errors_in_variables(panel, regressors, **options):
    return jp.errors_in_variables(formula(regressors), panel, mismeasured=regressors[0], **options)


def covariance(panel, regressors, **options):
    """Independent regressors, and an outcome that loads on them. Each has a unit effect."""
    guide = panel if isinstance(panel, jp.Panel) else jp.Panel(example(), "unit", "period")
    size, columns = len(guide.periods), ["y", *regressors]

    def structure(p):
        parts = [e + n * jnp.eye(size) for e, n in zip(p["effect"], p["noise"], strict=True)]
        loadings = jnp.eye(len(columns)).at[0, 1:].set(jnp.array([p[r] for r in regressors]))
        return sum(jnp.kron(jnp.outer(a, a), v) for a, v in zip(loadings.T, parts, strict=True))

    half = [np.nanvar(_finite(guide.frame[name])) / 2 or 1.0 for name in columns]
    start = dict.fromkeys(regressors, 0.0) | {"effect": half, "noise": half}
    return jp.fit_covariance(structure, panel, start, columns=columns, starts=1, **options)


def _finite(column):
    return [value for value in column if isinstance(value, float) and np.isfinite(value)]


def _changes(p, unit, regressors):
    return jnp.diff(unit["y"]) - sum(p[name] * jnp.diff(unit[name]) for name in regressors)


def moments(panel, regressors, **options):
    def conditions(p, unit):
        return [jnp.diff(unit[name]) * _changes(p, unit, regressors) for name in regressors[:2]]

    return jp.fit_moments(conditions, panel, dict.fromkeys(regressors, 0.0), starts=1, **options)


def likelihood(panel, regressors, **options):
    def loglik(p, unit):
        changes = _changes(p, unit, regressors)
        return -(p["log_sd"] + changes**2 * jnp.exp(-2 * p["log_sd"]) / 2).sum()

    start = dict.fromkeys([*regressors, "log_sd"], 0.0)
    return jp.fit_likelihood(loglik, panel, start, starts=1, **options)


def dependent_factors(panel, outcomes, **options):
    loadings = [[1], *([name] for name in outcomes)]
    return jp.dependent_factors(panel, loadings, columns=["y", *outcomes], starts=1, **options)


def characteristic(panel, outcomes, **options):
    """The errors leave the cross derivatives, whose ratios are then the loadings."""

    def conditions(p, log_cf):
        hessian = log_cf(0.2 * np.eye(1 + len(outcomes))[0], order=2).real
        others = np.roll(np.arange(1, 1 + len(outcomes)), 1)
        return [
            p[name] * hessian[0, other] / hessian[own, other] - 1
            for own, (name, other) in enumerate(zip(outcomes, others, strict=True), 1)
        ]

    start = dict.fromkeys(outcomes, 1.0)
    options |= {"columns": ["y", *outcomes], "starts": 1}
    return jp.fit_characteristic(conditions, panel, start, **options)


LOADINGS = {"has_formula": False, "has_loadings": True, "example": indicators}
CASES = [
    Case("measurement_error", measurement_error, fewest_periods=3),
    Case("least_squares", least_squares, any_length=True, ignores_order=True),
    Case("arellano_bond", arellano_bond, fewest_periods=3),
    Case("system_gmm", system_gmm, fewest_periods=3, has_levels=True),
    Case("factor_gmm", factor_gmm, fewest_periods=3),
    Case("dynamic_panel", dynamic_panel, fewest_periods=3),
    Case("dynamic_levels", dynamic_levels, fewest_periods=3, has_levels=True, any_length=True),
    Case(
        "errors_in_variables",
        errors_in_variables,
        has_levels=True,
        any_length=True,
        example=skewed_example,
        needs_panel=False,
        ignores_order=True,
    ),
    Case("fit_covariance", covariance, has_formula=False, ignores_order=True),
    Case("fit_moments", moments, has_formula=False),
    Case("fit_likelihood", likelihood, has_formula=False),
    Case("predetermined_panel", predetermined_panel, fewest_periods=3, has_levels=True),
    Case("dependent_factors", dependent_factors, **LOADINGS),
    Case("fit_characteristic", characteristic, **LOADINGS),
]


def fit_frame(case, frame, regressors=("x", "w"), **options):
    return case.fit(jp.Panel(frame, "unit", "period"), list(regressors), **options)
