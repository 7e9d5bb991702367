"""The second part: time large fits, starts and draws on the device, and on all the CPU's cores.

A row's floor is its data at the measured rate of upload, plus the arithmetic that it cannot avoid
at the measured float64 rate.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.devices.clock import split
from benchmarks.devices.targets import on
from benchmarks.timing import timed
from jaxpanel.results.fit import record_of
from tests import estimators

COLUMNS = ("First", "Warm", "Host", "Upload", "Device", "Floor", "CPU, warm", "CPU / warm")
RATES = "rates"
MILLION = 1_000_000
# Larger samples repeat so many simulated units, which saves minutes and changes no cost.
DISTINCT_UNITS = 100_000
TINY_UNITS, TINY_PERIODS, TINY_BATCH = 1000, 5, 8
SLOPES = ["x", "w"]
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
Figures = Iterator[dict[str, Any]]


class Work(NamedTuple):
    """`run` does it once and returns the fit. `operations` maps that to the least arithmetic.

    `warm_up` compiles the same programs, if that can be done with less work.
    """

    run: Callable[[], jp.Fit]
    uploaded: int
    operations: Callable[[jp.Fit], float]
    warm_up: Callable[[], jp.Fit] | None = None


def rates(target: str, tiny: bool) -> Figures:
    """A product of large float64 matrices, and an upload from ordinary memory."""
    size = 256 if tiny else 8192
    values = np.random.default_rng(0).random((size, size))
    with on(target) as device:
        upload = timed(lambda: jax.device_put(values, device).block_until_ready(), 3)
        square = jax.jit(lambda matrix: matrix @ matrix)
        product = timed(lambda: square(upload.result).block_until_ready(), 3)
    yield {"bytes a second": values.nbytes / upload.warm, "flops": 2 * size**3 / product.warm}


def _panel(units: int, periods: int) -> jp.Panel:
    distinct = min(units, DISTINCT_UNITS)
    frame = estimators.example(distinct, periods)
    columns = {name: np.tile(frame[name].to_numpy(), units // distinct) for name in frame}
    columns["unit"] = np.repeat(np.arange(1, units + 1), periods)
    return jp.Panel(pd.DataFrame(columns, copy=False), "unit", "period")


def _steps(fit: jp.Fit) -> int:
    return int(record_of(fit).solution.found.runs.steps.sum())


def large_fit(estimate: Callable[..., jp.Fit], units: int, tiny: bool, device: Any) -> Work:
    """Three variables in ten periods, from a DataFrame. It needs the sums of their products."""
    units, periods = (TINY_UNITS, TINY_PERIODS) if tiny else (units, 10)
    run = partial(estimate, _panel(units, periods), SLOPES, device=device)
    return Work(run, 8 * units * 3 * periods, lambda _: units * (3 * periods) ** 2)


def _logit(p: dict[str, Any], unit: dict[str, jax.Array]) -> jax.Array:
    index = p["a"] + p["b"] * unit["x"] + p["sd"] * NODES[:, None]
    chances = jax.nn.log_sigmoid((2 * unit["y"] - 1) * index).sum(axis=1)
    return jax.nn.logsumexp(chances + np.log(WEIGHTS / WEIGHTS.sum()))


def likelihood(units: int, tiny: bool, device: Any) -> Work:
    """A random-effects logit in five periods. A step needs ten operations for a node and period."""
    units = TINY_UNITS if tiny else units
    rng = np.random.default_rng(0)
    x = rng.normal(size=(units, 5))
    y = x + rng.normal(size=(units, 1)) + rng.logistic(size=x.shape) > 0
    data = {"y": y.astype(float), "x": x}
    start = {"a": 0.1, "b": 0.5, "sd": 0.5}
    run = partial(jp.fit_likelihood, _logit, data, start, starts=1, solver="lm", device=device)
    return Work(run, 2 * x.nbytes, lambda fit: 10 * _steps(fit) * x.size * len(NODES))


def log_cf(units: int, tiny: bool, device: Any) -> Work:
    """Ben-Moshe's estimator. A step needs 6 complex sums at each of at least 3 frequencies."""
    frame = estimators.indicators(TINY_UNITS if tiny else units)[["y", "x"]]
    run = partial(estimators.errors_in_variables, frame, ["x"], starts=1, device=device)
    return Work(run, 8 * frame.size, lambda fit: 4 * 6 * 3 * _steps(fit) * len(frame))


def many_starts(count: int, tiny: bool, device: Any) -> Work:
    """`measurement_error` on 20,000 units. A step needs the product of its Jacobian with itself."""
    panel = _panel(TINY_UNITS, TINY_PERIODS) if tiny else _panel(20_000, 10)
    fit = partial(estimators.measurement_error, panel, SLOPES, device=device)

    def operations(fit: jp.Fit) -> float:
        return _steps(fit) * fit.n_moments * len(record_of(fit).solution.found.best.theta) ** 2

    run = partial(fit, starts=TINY_BATCH if tiny else count)
    return Work(run, 8 * 3 * len(panel.frame), operations)


def many_draws(count: int, tiny: bool, device: Any) -> Work:
    """Two-step GMM with 80 instruments on a million units. A draw needs its weight matrix."""
    if tiny:
        count = TINY_BATCH
        fit = estimators.arellano_bond(_panel(TINY_UNITS, TINY_PERIODS), SLOPES, device=device)
    else:
        instruments = {"y": (2, None), "x": (1, None)}
        fit = jp.arellano_bond("y ~ L(y) + x", _panel(MILLION, 10), gmm=instruments, device=device)
    draw = partial(fit.bootstrap, progress=False)
    operations = count * fit.n_units * fit.n_moments**2
    return Work(partial(draw, count), 0, lambda _: operations, partial(draw, min(count, 256)))


def _measure(work: Work) -> dict[str, float]:
    """The first call gives no figures that a later one can, since it compiles."""

    def finished(run: Callable[[], jp.Fit]) -> jp.Fit:
        fit = run()
        if not (fit.converged and np.isfinite(fit.std_errors).all()):
            raise AssertionError(f"the fit failed: {fit.notes}")
        return fit

    first = timed(partial(finished, work.warm_up or work.run), 0)
    parts = split(partial(finished, work.run))
    return {
        "first": None if work.warm_up else first.first,
        "warm": sum(parts),
        **parts._asdict(),
        "uploaded": work.uploaded,
        "operations": float(work.operations(first.result)),
    }


def beside_the_cpu(
    prepare: Callable[[int, bool, Any], Work], size: int, cpu_size: int, target: str, tiny: bool
) -> Figures:
    """Where the CPU would take minutes it does only `cpu_size`, and its time is scaled up."""
    with on(target) as device:
        yield _measure(prepare(size, tiny, device))
    with on("cpu") as device:
        seconds = _measure(prepare(cpu_size, tiny, device))["warm"]
    scale = 1 if tiny else size / cpu_size
    yield {"cpu": seconds * scale, "scaled": scale > 1}


def _fit_row(name: str, units: int) -> Callable[[str, bool], Figures]:
    return partial(beside_the_cpu, partial(large_fit, getattr(estimators, name)), units, units)


# The most telling rows come first, in case the time runs out.
ROWS = {
    RATES: rates,
    "1M units, measurement_error": _fit_row("measurement_error", MILLION),
    "1M units, arellano_bond": _fit_row("arellano_bond", MILLION),
    "1M units, dynamic_panel": _fit_row("dynamic_panel", MILLION),
    "1M units, likelihood": partial(beside_the_cpu, likelihood, MILLION, MILLION // 20),
    "1M units, log-CF": partial(beside_the_cpu, log_cf, MILLION, MILLION // 5),
    "1,024 starts": partial(beside_the_cpu, many_starts, 1024, 1024),
    "9,999 draws": partial(beside_the_cpu, many_draws, 9999, 64),
    "10M units, measurement_error": _fit_row("measurement_error", 10 * MILLION),
    "10M units, arellano_bond": _fit_row("arellano_bond", 10 * MILLION),
}


def cells(figures: dict[str, Any], earlier: dict[str, dict[str, Any]]) -> list[str]:
    """The text of `COLUMNS`. A star marks a time that was scaled up."""
    shown = dict.fromkeys(COLUMNS, "")
    if "flops" in figures:
        shown["Upload"] = f"{figures['bytes a second'] / 1e9:.3g} GB/s"
        shown["Device"] = f"{figures['flops'] / 1e12:.3g} TFLOP/s"
    for column in COLUMNS[:5]:
        if figures.get(column.lower()) is not None:
            shown[column] = f"{figures[column.lower()]:.3g} s"
    speeds = earlier[RATES]
    if "operations" in figures and "flops" in speeds:
        moving = figures["uploaded"] / speeds["bytes a second"]
        shown["Floor"] = f"{moving + figures['operations'] / speeds['flops']:.2g} s"
    if "cpu" in figures:
        shown["CPU, warm"] = f"{figures['cpu']:.3g} s" + "*" * figures["scaled"]
        shown["CPU / warm"] = f"{figures['cpu'] / figures['warm']:.3g}"
    return list(shown.values())
