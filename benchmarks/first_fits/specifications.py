"""For each estimator, a specification and an edit of it. A row maps `edited` to a summary."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpanel as jp
from jaxpanel import core
from tests import estimators

PERIODS = 8
LAGS = abs(np.subtract.outer(range(PERIODS), range(PERIODS)))


@cache
def firms() -> jp.Panel:
    """As in Arellano and Bond's panel, 140 firms have seven to nine years each."""
    frame = estimators.example(140, 9)
    late = frame.period - frame.period.min() < frame.unit % 3
    return jp.Panel(frame[~late], "unit", "period")


@cache
def panel() -> jp.Panel:
    """A thousand units in eight periods."""
    return jp.Panel(estimators.example(1000, PERIODS), "unit", "period")


@cache
def earnings() -> pd.DataFrame:
    """A unit effect, an AR(1) and white noise, with a column for each period."""
    covariance = 0.5 + 0.8 * 0.6**LAGS + 0.3 * np.eye(PERIODS)
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(PERIODS), covariance, 1000)
    return pd.DataFrame(rows, columns=[f"y{period}" for period in range(PERIODS)])


@cache
def skewed() -> pd.DataFrame:
    """A cross-section with a skewed, mismeasured x."""
    frame = estimators.skewed_example(400, 5)
    return frame.assign(v=np.random.default_rng(1).normal(size=len(frame)))


@cache
def indicators() -> pd.DataFrame:
    """Three measures of one factor."""
    return estimators.indicators()[["y", "x", "w"]]


def arellano_bond(edited: bool, steps: int | str = 2) -> jp.Fit:
    """The edit adds a regressor and a lag, and changes the instruments."""
    if edited:
        formula, options = "y ~ L(y) + L(y, 2) + x + w", {"gmm": {"y": (2, 4)}, "iv": ["x", "w"]}
    else:
        formula, options = "y ~ L(y) + x", {"gmm": {"y": (2, 3)}, "iv": ["x"]}
    return jp.arellano_bond(formula, firms(), steps=steps, time_effects=steps == 2, **options)


def least_squares(edited: bool) -> jp.Fit:
    """The edit adds two regressors."""
    return jp.least_squares("y ~ x + L(x) + w" if edited else "y ~ x", firms(), time_effects=True)


def factor_gmm(edited: bool) -> jp.Fit:
    """The edit adds a regressor with its instruments."""
    return estimators.factor_gmm(panel(), ["x", "w"] if edited else ["x"])


def structure(p: dict[str, Any]) -> jax.Array:
    """A unit effect and an AR(1), and any white noise."""
    return p["effect"] + p["variance"] * p["rho"] ** LAGS + p.get("noise", 0.0) * np.eye(PERIODS)


def start(edited: bool) -> dict[str, float]:
    """The edit adds white noise."""
    values = {"effect": 0.4, "variance": 0.6, "rho": 0.4}
    return values | {"noise": 0.2} if edited else values


def fit_covariance(edited: bool) -> jp.Fit:
    """With the default search."""
    return jp.fit_covariance(structure, earnings(), start(edited))


def _slopes(edited: bool) -> list[str]:
    return ["x", "w"] if edited else ["x"]


def _changes(p: dict[str, Any], unit: dict[str, Any], slopes: list[str]) -> jax.Array:
    return jnp.diff(unit["y"] - sum(p[name] * unit[name] for name in slopes))


def fit_moments(edited: bool) -> jp.Fit:
    """The edit adds a regressor with its moments."""
    slopes = _slopes(edited)

    def moments(p: dict[str, Any], unit: dict[str, Any]) -> list[jax.Array]:
        return [jnp.diff(unit[name]) * _changes(p, unit, slopes) for name in slopes]

    return jp.fit_moments(moments, panel(), dict.fromkeys(slopes, 0.0))


def fit_likelihood(edited: bool) -> jp.Fit:
    """The edit adds a regressor."""
    slopes = _slopes(edited)

    def loglik(p: dict[str, Any], unit: dict[str, Any]) -> jax.Array:
        return -(p["log_sd"] + (_changes(p, unit, slopes) / jnp.exp(p["log_sd"])) ** 2 / 2).sum()

    return jp.fit_likelihood(loglik, panel(), dict.fromkeys([*slopes, "log_sd"], 0.0))


def fit_characteristic(edited: bool) -> jp.Fit:
    """The edit adds a loading."""

    def conditions(p: dict[str, Any], log_cf: Callable[..., jax.Array]) -> list[jax.Array]:
        hessian = log_cf(np.array([0.2, 0.0, 0.0]), order=2).real
        first = p["x"] * hessian[0, 2] / hessian[1, 2] - 1
        return [first, p["w"] * hessian[0, 1] / hessian[1, 2] - 1] if edited else [first]

    return jp.fit_characteristic(conditions, indicators(), dict.fromkeys(_slopes(edited), 1.0))


def dynamic_panel(edited: bool) -> jp.Fit:
    """The edit adds a regressor."""
    return estimators.dynamic_panel(panel(), _slopes(edited))


def larger_dynamic_panel(edited: bool) -> jp.Fit:
    """The edit adds a regressor that takes the model to the next standard size."""
    return estimators.dynamic_panel(panel(), ["x", "w", "I(w**2)"] if edited else ["x", "w"])


def measurement_error(edited: bool) -> jp.Fit:
    """The edit changes the orders of the noise."""
    return estimators.measurement_error(
        panel(), ["x", "w"], noise_arma=(1, 1) if edited else (1, 0)
    )


def errors_in_variables(edited: bool) -> jp.Fit:
    """The edit adds a control."""
    return estimators.errors_in_variables(skewed(), ["x", "w", "v"] if edited else ["x", "w"])


def predetermined_panel(edited: bool) -> jp.Fit:
    """The edit adds a regressor."""
    return estimators.predetermined_panel(panel(), _slopes(edited))


def study(edited: bool) -> Any:
    """`core.estimate` on four samples at once, for the structure of `fit_covariance`."""
    estimate = partial(core.estimate, core.covariance(structure), start=start(edited))
    samples = earnings().to_numpy().reshape(4, -1, PERIODS)
    return jax.block_until_ready(jax.jit(jax.vmap(estimate))(samples))


def _summarised(fit: Callable[[bool], jp.Fit], edited: bool) -> str:
    return str(fit(edited).summary())


FITS = {
    "arellano_bond": arellano_bond,
    "least_squares": least_squares,
    "factor_gmm": factor_gmm,
    "fit_covariance": fit_covariance,
    "fit_moments": fit_moments,
    "fit_likelihood": fit_likelihood,
    "fit_characteristic": fit_characteristic,
    "dynamic_panel": dynamic_panel,
    "dynamic_panel, a larger size": larger_dynamic_panel,
    "measurement_error": measurement_error,
    "errors_in_variables": errors_in_variables,
    "predetermined_panel": predetermined_panel,
    "cue": partial(arellano_bond, steps="cue"),
}
ROWS = {name: partial(_summarised, fit) for name, fit in FITS.items()} | {"core": study}
