"""The estimators of the calibration: each with a design, its truth, and the tests that hold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxpanel as jp
from benchmarks import calibration_designs as designs
from jaxpanel.results.fit import fit_of, record_of
from jaxpanel.results.hypothesis import standard_normal


@dataclass(frozen=True)
class Study:
    """`tests` has the names of the tests whose null is true, each as a regular expression.

    `classical` has those that also need independent units, and `gaussian` normal ones besides.
    """

    design: Callable[[designs.Draws], Any]
    estimator: Callable[..., jp.Fit]
    truth: Mapping[str, float]
    tests: tuple[str, ...] = ()
    classical: tuple[str, ...] = ()
    gaussian: tuple[str, ...] = ()
    units: int = 1000
    replications: int = 400


def _earnings(p: dict[str, Any]) -> Any:
    lags = np.abs(np.subtract.outer(range(5), range(5)))
    return p["effect"] + p["variance"] * jnp.stack([p["rho"] ** lag for lag in range(5)])[lags]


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


def _resampled(estimator: Callable[..., jp.Fit], data: Any, **options: Any) -> jp.Fit:
    return estimator(data, **options).bootstrap(99, progress=False)


FIT, SLOPES = "overidentification", {"L1.y": 0.5, "x": 1.0}
START = {"effect": 0.5, "variance": 0.5, "rho": 0.2}
NOISY = {"x": 1.0, "w": 0.5}
arellano_bond = partial(jp.arellano_bond, "y ~ L(y) + x", gmm={"y": (2, None)}, iv=["x"])
factor_gmm = partial(jp.factor_gmm, "y ~ L(y) + x", gmm={"y": (1, 2), "x": (0, 1)}, n_factors=1)
dynamic_panel = partial(jp.dynamic_panel, "y ~ L(y) + x", starts=2)
measurement_error = partial(jp.measurement_error, "y ~ x + w", mismeasured="x", starts=2)
errors_in_variables = partial(jp.errors_in_variables, "y ~ x + w", mismeasured="x", starts=2)
HANSEN = (FIT, r"difference_in_hansen\.iv", "ar2")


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


def fit_moments(data: Any, **options: Any) -> jp.Fit:
    """Instrumental variables."""
    return jp.fit_moments(_instruments, data, {"a": 0.0, "b": 0.0}, starts=1, **options)


EARNINGS = {"effect": 1.0, "variance": 4 / 3, "rho": 0.5}
STUDIES = {
    "arellano_bond": Study(designs.dynamic, arellano_bond, SLOPES, HANSEN, ("sargan",)),
    "arellano_bond, one step": Study(
        designs.dynamic, partial(arellano_bond, steps=1), SLOPES, ("ar2",)
    ),
    "arellano_bond, system": Study(
        designs.dynamic,
        partial(arellano_bond, system=True),
        SLOPES,
        (*HANSEN, r"difference_in_hansen\.levels"),
    ),
    "arellano_bond, random walk": Study(
        partial(designs.dynamic, walk=True), arellano_bond, {}, ("ar1",)
    ),
    "arellano_bond, doubly corrected": Study(
        designs.dynamic,
        partial(arellano_bond, cov_type="doubly-corrected"),
        SLOPES,
    ),
    "arellano_bond, third order": Study(
        partial(designs.dynamic, periods=6), partial(arellano_bond, ar_tests=3), {}, ("ar3",)
    ),
    "arellano_bond, cue": Study(
        designs.dynamic, partial(arellano_bond, steps="cue", starts=1), SLOPES, HANSEN
    ),
    **{
        f"arellano_bond, {errors}": Study(
            designs.dynamic,
            partial(arellano_bond, nonlinear=errors, starts=1),
            SLOPES,
            (FIT, r"difference_in_hansen\.nonlinear", "ar2"),
        )
        for errors in ("uncorrelated", "homoskedastic")
    },
    "arellano_bond, noise": Study(
        designs.with_noise,
        partial(
            jp.arellano_bond, "y ~ L(y) + x", gmm={"noise": (2, 3), "x": (0, 0)}, collapse=True
        ),
        {},
        ("underidentification", r"underidentification\.L1\.y"),
    ),
    "least_squares": Study(
        designs.static, partial(jp.least_squares, "y ~ x + w", time_effects=True), NOISY
    ),
    "factor_gmm": Study(
        designs.factors, partial(factor_gmm, proxies=["v"]), {"L1.y": 0.4, "x": 0.6}, (FIT,)
    ),
    "factor_gmm, time effects": Study(
        designs.factors_and_time_effects,
        partial(factor_gmm, gmm={"y": (1, 3), "x": (0, 2)}, proxies=["v"], time_effects=True),
        {"L1.y": 0.4, "x": 0.6},
        (FIT,),
    ),
    "factor_gmm, time effects and a weight": Study(
        designs.factors_and_time_effects,
        partial(factor_gmm, proxies={"v2": ["size"]}, time_effects=True),
        {"L1.y": 0.4, "x": 0.6},
        (FIT,),
    ),
    "dynamic_panel": Study(designs.dynamic, dynamic_panel, SLOPES, (FIT, "random_effects")),
    "dynamic_panel, serial": Study(
        designs.dynamic, dynamic_panel, {}, ("serial_correlation",), replications=200
    ),
    "dynamic_panel, by unit": Study(
        designs.staggered,
        partial(dynamic_panel, align="unit", time_effects=True),
        SLOPES,
        ("serial_correlation",),
        replications=200,
    ),
    "dynamic_panel, random": Study(
        designs.dynamic, partial(dynamic_panel, effects="random"), SLOPES, (FIT, "stationarity")
    ),
    **{
        f"dynamic_panel, {method}": Study(
            designs.dynamic,
            partial(dynamic_panel, method=method),
            SLOPES,
            (FIT,) * ("gmm" in method),
        )
        for method in ("gmm", "sgmm", "root", "scoring", "md")
    },
    "predetermined_panel": Study(
        designs.feedback,
        partial(jp.predetermined_panel, "y ~ L(y) + x", predetermined="x"),
        SLOPES,
        (FIT,),
        gaussian=(f"{FIT}_normal",),
    ),
    "dynamic_levels": Study(
        designs.levels,
        partial(jp.dynamic_levels, "y ~ p", effect_covariance=0.2, starts=2),
        {"alpha": 0.6, "p": 0.5},
        units=4000,
    ),
    "measurement_error": Study(
        designs.mismeasured,
        measurement_error,
        NOISY,
        (
            FIT,
            "classical",
            r"classical\.x\[.\]",
            "uncorrelated_effects",
            r"uncorrelated_effects\..",
            r"uncorrelated_effects\..\[.\]",
        ),
        gaussian=(f"{FIT}_normal",),
        units=2000,
        replications=300,
    ),
    "measurement_error, break": Study(
        designs.mismeasured,
        partial(measurement_error, breaks=3),
        {},
        ("no_break",),
        units=2000,
        replications=1000,
    ),
    "errors_in_variables": Study(designs.skewed, errors_in_variables, NOISY, (FIT,), units=2000),
    "errors_in_variables, cumulant": Study(
        designs.skewed,
        partial(errors_in_variables, method="cumulant", order=4),
        NOISY,
        (FIT,),
        units=2000,
    ),
    "errors_in_variables, panel": Study(
        designs.skewed_panel,
        errors_in_variables,
        NOISY,
        ("constancy", r"constancy\[.\]"),
        units=2000,
        replications=300,
    ),
    "errors_in_variables, symmetric": Study(
        designs.symmetric,
        partial(errors_in_variables, method="cumulant"),
        {},
        ("identification",),
        units=2000,
    ),
    "dependent_factors": Study(
        designs.indicators,
        partial(
            jp.dependent_factors,
            loadings=[[1], [None], [None]],
            columns=["y1", "y2", "y3"],
            starts=2,
        ),
        {"y2.f1": 0.8, "y3.f1": 0.6},
        (rf"{FIT}\[.*\]",),
        units=2000,
        replications=300,
    ),
    "fit_covariance": Study(
        designs.earnings, fit_covariance, EARNINGS, (FIT,), gaussian=(f"{FIT}_normal",)
    ),
    **{
        f"fit_covariance, {method}": Study(
            designs.earnings, partial(fit_covariance, method=method), EARNINGS, (FIT,)
        )
        for method in ("ml", "unweighted", "diagonal", "optimal")
    },
    "fit_covariance, fiml with attrition": Study(
        designs.attrition,
        partial(fit_covariance, missing="fiml"),
        EARNINGS,
        (FIT,),
        gaussian=(f"{FIT}_normal",),
        replications=300,
    ),
    **{
        f"fit_covariance, rotating, {label}": Study(
            partial(designs.cohorts, window=3),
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
        designs.cohorts,
        _by_cohort,
        EARNINGS,
        (FIT, "nested", "residual.*"),
        units=2000,
        replications=200,
    ),
    "fit_covariance, blocks": Study(
        designs.earnings,
        _blocks,
        {"permanent.variance": 1.0, "arma.ar": 0.5, "arma.variance": 1.0},
        (r"decomposition\d",),
        replications=200,
    ),
    "fit_moments": Study(designs.instrumented, fit_moments, {"a": 1.0, "b": 1.0}, (FIT,)),
    "fit_moments, cue": Study(
        designs.instrumented,
        partial(fit_moments, method="cue", center=True),
        {"a": 1.0, "b": 1.0},
        (FIT,),
    ),
    "fit_moments, jumps": Study(
        designs.median,
        lambda data, **options: jp.fit_moments(
            _median, data, {"a": 0.5, "b": 0.5}, starts=1, **options
        ),
        {"a": 1.0, "b": 1.0},
        (FIT,),
        replications=200,
    ),
    "fit_likelihood": Study(
        designs.regressors,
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
        designs.indicators,
        lambda data, **options: jp.fit_characteristic(
            _loadings, data, {"loading": 0.5}, columns=["y1", "y2", "y3"], starts=1, **options
        ),
        {"loading": 0.8},
        (FIT,),
        replications=200,
    ),
    "bootstrap, arellano_bond": Study(
        designs.dynamic,
        partial(_resampled, arellano_bond),
        SLOPES,
        (FIT,),
        units=500,
        replications=200,
    ),
    "bootstrap, fit_covariance": Study(
        designs.earnings,
        partial(_resampled, fit_covariance),
        EARNINGS,
        (FIT,),
        units=500,
        replications=200,
    ),
}
# These also run on a survey that samples the units by their outcome.
SURVEYED = ("arellano_bond", "dynamic_panel", "fit_covariance")
