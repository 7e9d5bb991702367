"""The first part: every row computes on the device and on the CPU, and the results must agree.

A row's work maps a device to named arrays. The data are small at either size, since what can
differ between devices is the code and not N.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.devices.running import ROOT
from benchmarks.devices.targets import on
from jaxpanel import core
from tests.estimators import CASES, Case, arellano_bond, dynamic_panel, example, likelihood

COLUMNS = ("Numbers compared", "Largest relative gap", "Seconds")
# Devices add in different orders, and a solver carries that rounding into its last steps.
RELATIVE, ABSOLUTE = 1e-6, 1e-9
DRAWS = 8
SLOPES = ["x", "w"]
Results = dict[str, Any]
Figures = Iterator[dict[str, Any]]


def compare(ours: Results, cpus: Results) -> dict[str, float]:
    """Raise an error that names every result that differs; or else count them."""
    if ours.keys() != cpus.keys():
        raise AssertionError(f"only one side has {sorted(ours.keys() ^ cpus.keys())}")
    gaps, count = {}, 0
    for name in cpus:
        own, expected = np.asarray(ours[name], float), np.asarray(cpus[name], float)
        if own.shape != expected.shape:
            raise AssertionError(f"{name} has shape {own.shape}, and {expected.shape} on the CPU")
        finite = np.isfinite(expected)
        if not np.array_equal(own[~finite], expected[~finite], equal_nan=True):
            raise AssertionError(f"{name} differs where the CPU's is not finite")
        sizes = abs(expected[finite]) + ABSOLUTE / RELATIVE
        gaps[name] = np.max(abs(own[finite] - expected[finite]) / sizes, initial=0.0)
        count += int(finite.sum())
    wrong = [f"{name} by {gap:.0e}" for name, gap in gaps.items() if not gap <= RELATIVE]
    if wrong:
        raise AssertionError(f"differs from the CPU in {', '.join(wrong)}")
    return {"count": count, "gap": max(gaps.values())}


def results_of(fit: jp.Fit) -> Results:
    """The estimates, errors, intervals and tests of a fit, which must have converged."""
    if not fit.converged:
        raise AssertionError(f"the fit did not converge: {fit.notes}")
    results = {str(name): column for name, column in fit.tidy().select_dtypes(float).items()}
    return results | {name: [test.stat, test.pvalue] for name, test in fit.tests.items()}


def draws_of(fit: jp.Fit, count: int = DRAWS, **options: Any) -> Results:
    """A bootstrap's draws, their numbers, and what follows from them."""
    resampled = fit.bootstrap(count, progress=False, **options)
    results = {f"bootstrap {name}": values for name, values in results_of(resampled).items()}
    return results | {"draws": resampled.draws, "numbers of the draws": resampled.draws.index}


def _panel(frame: pd.DataFrame) -> jp.Panel:
    return jp.Panel(frame, "unit", "period")


def estimator(case: Case, device: jax.Device) -> Results:
    """One estimator with its bootstrap."""
    fit = case.fit(_panel(case.example()), SLOPES, device=device)
    return results_of(fit) | draws_of(fit)


def _clustered(device: jax.Device) -> jp.Fit:
    frame = example().assign(industry=lambda rows: rows.unit % 50)
    return arellano_bond(_panel(frame), SLOPES, cluster="industry", device=device)


def missing_values(device: jax.Device) -> Results:
    """Sums by pattern and by cluster, which a GPU adds in no fixed order."""
    frame = example().sample(frac=0.9, random_state=0).assign(industry=lambda rows: rows.unit % 50)
    fit = dynamic_panel(_panel(frame), ["x"], cluster="industry", device=device)
    return results_of(fit) | draws_of(fit)


def transformed_core(device: jax.Device) -> Results:
    """`core` under `jit`, `vmap` and `grad`."""
    lags = abs(np.subtract.outer(range(4), range(4)))
    objective = core.covariance(lambda p: p["effect"] + p["variance"] * p["rho"] ** lags)
    start = {"effect": 1.0, "variance": 0.5, "rho": 0.1}
    samples = np.random.default_rng(0).multivariate_normal(np.zeros(4), 1 + 0.4**lags, (3, 300))

    def estimate(rows: jax.Array) -> Any:
        return core.estimate(objective, rows, start)

    def persistence(weights: jax.Array) -> jax.Array:
        return core.solve(objective, objective.summarise(samples[0], weights), start).params["rho"]

    with jax.default_device(device):
        study = jax.jit(jax.vmap(estimate))(samples)
        influences = jax.jit(jax.grad(persistence))(jnp.ones(300))
    if not study.converged.all():
        raise AssertionError(f"the statuses are {study.status}")
    return {
        "estimates": jax.tree.leaves(study.params),
        "errors": jax.tree.leaves(study.std_errors),
        "gradient": influences,
    }


def scan(device: jax.Device) -> Results:
    """Units that stay on disk, which an accelerator asks for chunk by chunk."""
    with tempfile.TemporaryDirectory() as folder:
        example().to_parquet(Path(folder, "panel.parquet"))
        data = jp.scan_parquet(folder, "unit", "period", block_rows=2000)
        fit = dynamic_panel(data, SLOPES, device=device)
        return results_of(fit) | draws_of(fit)


def degenerate_draw(estimate: Callable[..., jp.Fit], device: jax.Device) -> Results:
    """Only two units have a w. A draw without them must fail, and spare the others in its batch.

    To studentise it, the batch takes its singular matrices through `eigh` and `svd`.
    """
    frame = example()
    fit = estimate(_panel(frame.assign(w=frame.w * (frame.unit <= 2))), SLOPES, device=device)
    results = draws_of(fit, 4 * DRAWS, interval="studentised")
    if len(results["draws"]) == 4 * DRAWS:
        raise AssertionError("no draw was degenerate")
    return results


def beside_the_cpu(work: Callable[[jax.Device], Results], target: str, tiny: bool) -> Figures:
    """The usual row: the same work on both."""
    start = time.perf_counter()
    with on(target) as device:
        ours = work(device)
    with on("cpu") as device:
        cpus = work(device)
    yield compare(ours, cpus) | {"seconds": time.perf_counter() - start}


def resumed_checkpoint(target: str, tiny: bool) -> Figures:
    """The device begins a bootstrap, and resumes it. It must first recognise its own draws."""

    def work(device: jax.Device) -> Results:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "draws.npz")
            draws_of(_clustered(device), DRAWS - 3, checkpoint=path)
            resumed = draws_of(_clustered(device), checkpoint=path)
        compare(resumed, draws_of(_clustered(device)))
        return resumed

    return beside_the_cpu(work, target, tiny)


def _slopes(target: str) -> Results:
    with on(target) as device:
        return results_of(dynamic_panel(_panel(example()), SLOPES, device=device))


def cpu_after_the_device(target: str, tiny: bool) -> Figures:
    """Both fits come from the cache on disk, so nothing has prepared LAPACK for the CPU's."""
    start = time.perf_counter()
    fill_cache = f"from {__name__} import _slopes; _slopes({target!r}); _slopes('cpu')"
    subprocess.run([sys.executable, "-W", "ignore", "-c", fill_cache], check=True, cwd=ROOT)
    yield compare(_slopes(target), _slopes("cpu")) | {"seconds": time.perf_counter() - start}


WORK = {case.name: partial(estimator, case) for case in CASES} | {
    "missing values": missing_values,
    "core": transformed_core,
    "scan": scan,
    "degenerate draw, gmm": partial(degenerate_draw, arellano_bond),
    "degenerate draw, likelihood": partial(degenerate_draw, likelihood),
}
ROWS = {name: partial(beside_the_cpu, work) for name, work in WORK.items()} | {
    "checkpoint": resumed_checkpoint,
    "cpu after the device": cpu_after_the_device,
}


def cells(figures: dict[str, Any], earlier: dict[str, dict[str, Any]]) -> list[str]:
    """The text of `COLUMNS`."""
    if "gap" not in figures:
        return [""] * len(COLUMNS)
    return [str(figures["count"]), f"{figures['gap']:.0e}", f"{figures['seconds']:.0f}"]
