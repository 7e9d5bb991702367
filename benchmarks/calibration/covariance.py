"""The studies of `fit_covariance`."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxpanel as jp
from benchmarks.calibration.scenarios import BURN_IN, Draws, autoregress
from benchmarks.calibration.study import FIT, Study, power_of
from jaxpanel.results.fit import fit_of, record_of
from jaxpanel.results.hypothesis import standard_normal

START = {"effect": 0.5, "variance": 0.5, "rho": 0.2}
EARNINGS = {"effect": 1.0, "variance": 4 / 3, "rho": 0.5}
BLOCKS = {"permanent.variance": 1.0, "arma.ar": 0.5, "arma.variance": 1.0}


def earnings(draws: Draws) -> jp.Panel:
    """An effect of variance 1, plus a stationary AR(1) with coefficient 0.5; five periods."""
    return draws.panel(y=draws.shocks() + autoregress(draws.shocks(BURN_IN + 5), 0.5)[BURN_IN:])


def attrition(draws: Draws) -> jp.Panel:
    """The same, where a unit tends to leave after a low value. That is missing at random."""
    y = draws.shocks() + autoregress(draws.shocks(BURN_IN + 5), 0.5)[BURN_IN:]
    leaves = draws.rng.random(y[1:].shape) < 1 / (1 + np.exp(2.5 + y[:-1]))
    y[1:][leaves.cumsum(axis=0) > 0] = np.nan
    # A row lost at random could hide the value that made a unit leave, so here it ends the unit.
    y[1:][(draws.rng.random(y[1:].shape) < draws.scenario.missing).cumsum(axis=0) > 0] = np.nan
    draws.scenario = replace(draws.scenario, missing=0.0)
    return draws.panel(y=y)


def cohorts(draws: Draws, window: int = 5) -> jp.Panel:
    """The same in three cohorts. With a `window` of three periods, each begins one period later."""
    frame = earnings(draws).frame.assign(cohort=lambda rows: rows.unit % 3)
    age = frame.period - 1 - frame.cohort * (window < 5)
    return jp.Panel(frame[age.between(0, window - 1)], "unit", "period")


def profiles(draws: Draws) -> jp.Panel:
    """`earnings`, where each unit also has a growth rate of its own."""
    frame = earnings(draws).frame
    growth = 0.25 * draws.shocks()[frame.unit] * frame.period
    return jp.Panel(frame.assign(y=frame.y + growth), "unit", "period")


def uneven(draws: Draws) -> jp.Panel:
    """The process of `earnings` over seven periods, of which the fourth and sixth have no wave."""
    y = draws.shocks() + autoregress(draws.shocks(BURN_IN + 7), 0.5)[BURN_IN:]
    y[[3, 5]] = np.nan
    return draws.panel(y=y)


def _earnings(p: dict[str, Any]) -> Any:
    lags = np.abs(np.subtract.outer(range(5), range(5)))
    return p["effect"] + p["variance"] * jnp.stack([p["rho"] ** lag for lag in range(5)])[lags]


def fit_covariance(data: Any, **options: Any) -> jp.Fit:
    """An effect and an AR(1)."""
    return jp.fit_covariance(_earnings, data, START, columns="y", starts=1, **options)


def _z_tests(stem: str, statistics: Any) -> dict[str, jp.TestResult]:
    return {f"{stem}{at}": standard_normal("", stat) for at, stat in enumerate(statistics)}


def _with_tests(fit: jp.Fit, tests: dict[str, jp.TestResult]) -> jp.Fit:
    record = record_of(fit)
    return fit_of(replace(record, testing=record.testing._replace(later=tests.copy)))


def _by_cohort(data: Any, **options: Any) -> jp.Fit:
    """Equal cohorts. The tests gain that against their own effects, and those of single moments."""
    options |= {"columns": "y", "groups": "cohort", "mean": lambda *_: 0.0, "starts": 1}

    def structure(p: dict[str, Any], cohort: int) -> Any:
        return _earnings(p | {"effect": jnp.broadcast_to(p["effect"], 3)[cohort]})

    fit, larger = (
        jp.fit_covariance(structure, data, START | {"effect": effect}, **options)
        for effect in (0.5, [0.5] * 3)
    )
    gaps = fit.tables["standardised_residuals"].to_numpy().ravel()
    tests = _z_tests("residual", gaps[~np.isnan(gaps)])
    return _with_tests(fit, tests | {"nested": jp.nested_test(fit, larger)})


def _blocks(data: Any, **options: Any) -> jp.Fit:
    """The same model from blocks. The tests gain those of the true variances and shares."""
    blocks = jp.structures.permanent() + jp.structures.arma(1)
    fit = jp.fit_covariance(blocks, data, columns="y", starts=1, **options)
    table, variances = fit.tables["decomposition"].iloc[:3], np.array([1, 4 / 3, 7 / 3])
    shares = (table.share - variances / variances[2]) / table.share_std_error
    gaps = [*(table.variance - variances) / table.std_error, shares.iloc[0]]
    return _with_tests(fit, _z_tests("decomposition", gaps))


STUDIES = {
    "fit_covariance": Study(
        earnings, fit_covariance, EARNINGS, (FIT,), gaussian=(f"{FIT}_normal",)
    ),
    **{
        f"fit_covariance, {method}": Study(
            earnings, partial(fit_covariance, method=method), EARNINGS, (FIT,)
        )
        for method in ("ml", "unweighted", "diagonal", "optimal")
    },
    "fit_covariance, fiml with attrition": Study(
        attrition,
        partial(fit_covariance, missing="fiml"),
        EARNINGS,
        (FIT,),
        gaussian=(f"{FIT}_normal",),
        replications=300,
    ),
    **{
        f"fit_covariance, rotating, {label}": Study(
            partial(cohorts, window=3),
            partial(fit_covariance, **options),
            EARNINGS,
            (FIT,),
            units=2000,
            replications=300,
        )
        for label, options in {
            "fiml": {"missing": "fiml"},
            "pairwise": {"missing": "pairwise"},
            "pairwise, unweighted": {"missing": "pairwise", "method": "unweighted"},
        }.items()
    },
    "fit_covariance, groups and means": Study(
        cohorts,
        _by_cohort,
        EARNINGS,
        (FIT, "nested", "residual.*"),
        units=2000,
        replications=200,
    ),
    "fit_covariance, blocks": Study(
        earnings, _blocks, BLOCKS, (r"decomposition\d",), replications=200
    ),
    "fit_covariance, blocks, uneven waves": Study(
        uneven, _blocks, BLOCKS, (FIT,), replications=200, scenarios=("Normal", "Missing")
    ),
    "fit_covariance, omitted growth": power_of(profiles, fit_covariance),
    "fit_covariance, pairwise, omitted growth": power_of(
        profiles, partial(fit_covariance, missing="pairwise"), scenarios=("Missing",)
    ),
    "fit_covariance, fiml, omitted growth": power_of(
        profiles, partial(fit_covariance, missing="fiml")
    ),
}
