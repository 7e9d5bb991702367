"""Fit from Parquet at N = 1,000,000 and 10,000,000, T = 10, each in a process of its own.

Name estimators on the command line. It needs about 12 GB in the temporary folder, on Linux.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import jax.numpy as jnp

import jaxpanel as jp

FILE_UNITS, PERIODS, SIZES = 100_000, 10, (1_000_000, 10_000_000)


def first_differences(p: Any, unit: Any) -> Any:
    """Nine conditions, whose sums are read again in every step."""
    change = jnp.diff(unit["x"])
    return change * (jnp.diff(unit["y"]) - p["x"] * change)


FITS = {
    "measurement_error": lambda data: jp.measurement_error("y ~ x + w", data, mismeasured="x"),
    "arellano_bond": lambda data: jp.arellano_bond(
        "y ~ L(y) + x", data, gmm={"y": (2, 4)}, iv=["x"]
    ),
    "dynamic_panel": lambda data: jp.dynamic_panel("y ~ L(y) + x", data),
    "fit_moments": lambda data: jp.fit_moments(first_differences, data, {"x": 0.0}, starts=1),
}


def measure(name: str, *files: str) -> None:
    """Print the seconds from opening the files to the fit, and the process's peak memory."""
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    start = time.perf_counter()
    fit = FITS[name](jp.scan_parquet(files, "unit", "period", progress=False))
    seconds = time.perf_counter() - start
    # getrusage would include the peak of the process that wrote the files.
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    assert fit.converged
    slope = fit.params["x"]
    print(f"{name}, N = {fit.n_units:,}: {seconds:.1f} s, {peak / 1e6:.2f} GB, x = {slope:.4f}")


def write_files(folder: str, units: int) -> list[Path]:
    """A sorted, balanced panel, in files of `FILE_UNITS` units."""
    design = jp.simulate.MeasurementErrorDesign(n_units=FILE_UNITS, n_periods=PERIODS)
    files = [Path(folder, f"{part:03}.parquet") for part in range(units // FILE_UNITS)]
    for part, path in enumerate(files):
        frame = design(seed=part).frame
        frame.assign(unit=frame.unit + part * FILE_UNITS).to_parquet(path, use_dictionary=False)
    return files


def main(names: list[str]) -> None:
    """Write the files once. Each size runs twice, so that its second time has a warm cache."""
    with tempfile.TemporaryDirectory() as folder:
        files = write_files(folder, SIZES[-1])
        for name in names:
            for size in sorted(2 * SIZES):
                command = [sys.executable, "-m", "benchmarks.scale", "--measure", name]
                subprocess.run([*command, *files[: size // FILE_UNITS]], check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        main(sys.argv[1:] or list(FITS))
