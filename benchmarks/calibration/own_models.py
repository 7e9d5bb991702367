"""The studies of `fit_moments`, `fit_likelihood` and `fit_characteristic`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.calibration.higher_moments import indicators
from benchmarks.calibration.scenarios import Draws
from benchmarks.calibration.study import FIT, Study, power_of


def instrumented(draws: Draws) -> pd.DataFrame:
    """y = 1 + x + error, where x is endogenous and has four instruments."""
    *z, errors, own = draws.shocks(6)
    x = 0.4 * sum(z) + 0.5 * errors + own
    return draws.table(y=1 + x + errors, x=x, **{f"z{at}": each for at, each in enumerate(z)})


def median(draws: Draws) -> pd.DataFrame:
    """y = 1 + x + error, where the error has median zero given x and z."""
    x, z, errors = draws.shocks(3)
    signs = draws.rng.choice([-1, 1], draws.units) if draws.scenario.heavy else 1
    return draws.table(y=1 + x + signs * errors, x=x, z=z)


def regressors(draws: Draws) -> pd.DataFrame:
    """y is an error alone, beside twenty regressors."""
    y, *x = draws.shocks(21)
    return draws.table(y=y, **{f"x{at}": each for at, each in enumerate(x)})


def invalid_instrument(draws: Draws) -> pd.DataFrame:
    """`instrumented`, where the first instrument also enters y."""
    return instrumented(draws).eval("y = y + 0.15 * z0")


def autocovariances(draws: Draws, ma: float = 0.0) -> pd.DataFrame:
    """Ten periods of a permanent part and an MA(1), from shocks of variance 1."""
    noise = draws.shocks(11)
    y = draws.shocks() + noise[1:] + ma * noise[:-1]
    return draws.table(**{f"y{at}": each for at, each in enumerate(y)})


def _products(p: dict[str, Any], unit: Any) -> Any:
    y = jnp.array([unit[f"y{at}"] for at in range(10)])
    return (jnp.outer(y, y) - p["permanent"] - p["noise"] * jnp.eye(10))[np.triu_indices(10)]


def fit_products(data: Any, **options: Any) -> jp.Fit:
    """All 55 products of ten periods."""
    return jp.fit_moments(_products, data, {"permanent": 0.5, "noise": 0.5}, starts=1, **options)


def generated_regressor(draws: Draws) -> pd.DataFrame:
    """x = a z + noise and y = b (a z) + error, with a = 1 and b = 2."""
    z, noise, errors = draws.shocks(3)
    return draws.table(y=2 * z + 0.5 * errors, x=z + noise, z=z)


def _two_stages(p: dict[str, Any], unit: Any) -> Any:
    fitted = p["a"] * unit["z"]
    return [unit["z"] * (unit["x"] - fitted), fitted * (unit["y"] - p["b"] * fitted)]


def fit_two_stages(data: Any, **options: Any) -> jp.Fit:
    """The slope on a first stage's fitted value, from a start that is far from it."""
    start = {"a": 0.5, "b": 0.0}
    return jp.fit_moments(_two_stages, data, start, nuisance=["a"], starts=1, **options)


def correlated_errors(draws: Draws) -> pd.DataFrame:
    """`indicators`, where the errors of the first and the last outcome have a part in common."""
    table = indicators(draws)
    common = draws.shocks()
    return table.assign(y1=table.y1 + common, y3=table.y3 + common)


def _instruments(p: dict[str, Any], unit: Any) -> Any:
    z = jnp.array([1.0, *(unit[f"z{at}"] for at in range(4))])
    return z * (unit["y"] - p["a"] - p["b"] * unit["x"])


def _median(p: dict[str, Any], unit: Any) -> Any:
    return jnp.array([1.0, unit["x"], unit["z"]]) * (
        (unit["y"] <= p["a"] + p["b"] * unit["x"]) - 0.5
    )


def _regression(p: dict[str, Any], unit: Any) -> Any:
    x = jnp.array([unit[f"x{at}"] for at in range(20)])
    return -p["log_sd"] - (unit["y"] - x @ p["b"]) ** 2 * jnp.exp(-2 * p["log_sd"]) / 2


def _loadings(p: dict[str, Any], log_cf: Callable[..., Any]) -> Any:
    """The errors leave the cross derivatives, which are then proportional to the loading."""
    hessian = log_cf(jnp.array([[0.1, 0.0, 0.0], [0.0, 0.1, 0.1]]), order=2)
    return hessian[:, 1, 2] - p["loading"] * hessian[:, 0, 2]


def fit_moments(data: Any, **options: Any) -> jp.Fit:
    """Instrumental variables."""
    return jp.fit_moments(_instruments, data, {"a": 0.0, "b": 0.0}, starts=1, **options)


def fit_characteristic(data: Any, **options: Any) -> jp.Fit:
    """One loading, from two frequencies."""
    columns = ["y1", "y2", "y3"]
    return jp.fit_characteristic(
        _loadings, data, {"loading": 0.5}, columns=columns, starts=1, **options
    )


STUDIES = {
    "fit_moments": Study(instrumented, fit_moments, {"a": 1.0, "b": 1.0}, (FIT,)),
    "fit_moments, cue": Study(
        instrumented,
        partial(fit_moments, method="cue", center=True),
        {"a": 1.0, "b": 1.0},
        (FIT,),
    ),
    "fit_moments, jumps": Study(
        median,
        lambda data, **options: jp.fit_moments(
            _median, data, {"a": 0.5, "b": 0.5}, starts=1, **options
        ),
        {"a": 1.0, "b": 1.0},
        (FIT,),
        replications=200,
    ),
    "fit_likelihood": Study(
        regressors,
        lambda data, **options: jp.fit_likelihood(
            _regression,
            data,
            {"b": np.full(20, 0.1), "log_sd": 0.3},
            starts=1,
            solver="lm",
            **options,
        ),
        {f"b[{at}]": 0.0 for at in range(20)},
    ),
    "fit_characteristic": Study(
        indicators,
        fit_characteristic,
        {"loading": 0.8},
        (FIT,),
        replications=200,
    ),
    "fit_moments, 55 products": Study(
        autocovariances,
        fit_products,
        {"permanent": 1.0, "noise": 1.0},
        (FIT,),
        scenarios=("Normal", "Heavy tails", "Missing", "200 clusters"),
    ),
    "fit_moments, first stage": Study(
        generated_regressor,
        fit_two_stages,
        {"b": 2.0},
        scenarios=("Normal", "Heavy tails", "30 clusters"),
    ),
    "fit_moments, invalid instrument": power_of(invalid_instrument, fit_moments),
    "fit_moments, 55 products, MA(1)": power_of(
        partial(autocovariances, ma=0.1), fit_products, scenarios=("Normal", "Heavy tails")
    ),
    "fit_characteristic, correlated errors": power_of(correlated_errors, fit_characteristic),
}
