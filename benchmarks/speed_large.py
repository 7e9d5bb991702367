"""Time fits at N = 1,000,000 and T = 10, from Parquet and from a table, beside one pass in NumPy.

Name estimators on the command line to run only those.
"""

import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks.scale import FITS, PERIODS, write_files
from benchmarks.timing import machine, medians_in_turns, timed

UNITS, ROUNDS = 1_000_000, 5


def numpy_pass(files: list[Path]) -> np.ndarray:
    """Read sorted, balanced files once, check their order, and add up the products."""
    products = np.zeros((3 * PERIODS, 3 * PERIODS))
    for path in files:
        for batch in pq.ParquetFile(path).iter_batches(250_000):
            ids, times, *columns = (
                batch[name].to_numpy().reshape(-1, PERIODS) for name in ("unit", "period", *"yxw")
            )
            assert (ids == ids[:, :1]).all()
            assert (np.diff(ids[:, 0]) > 0).all()
            assert (times == np.arange(1, PERIODS + 1)).all()
            rows = np.hstack(columns)
            products += rows.T @ rows
    return products / UNITS


def seconds(call: Callable[[], object]) -> float:
    """Those of one call."""
    return timed(call, 0).first


def main(names: list[str]) -> None:
    """Check that all sources give one fit, then print the medians."""
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    with tempfile.TemporaryDirectory() as folder:
        files, years = write_files(folder, UNITS), Path(folder, "years")
        frame = pd.concat(map(pd.read_parquet, files), ignore_index=True)
        frame.to_parquet(years, partition_cols=["period"], use_dictionary=False)
        sources = {
            "DataFrame": lambda: jp.Panel(frame, "unit", "period"),
            "Parquet": lambda: jp.scan_parquet(files, "unit", "period", progress=False),
            "a folder for each period": lambda: jp.scan_parquet(
                years, "unit", "period", progress=False
            ),
        }
        print(machine())
        for name in names:
            calls = {
                key: lambda data=data, name=name: FITS[name](data())
                for key, data in sources.items()
            }
            first, *others = (call() for call in calls.values())
            for other in others:
                assert_allclose(other.tidy().iloc[:, :2], first.tidy().iloc[:, :2], rtol=1e-8)
            if name == "measurement_error":
                means = frame.groupby("period")[[*"yxw"]].mean().to_numpy().T.ravel()
                theirs = numpy_pass(files) - np.outer(means, means)
                assert_allclose(first.tables["sample_covariance"], theirs, rtol=1e-8, atol=1e-10)
            del first, others
            calls["NumPy"] = partial(numpy_pass, files)
            times = medians_in_turns({key: partial(seconds, f) for key, f in calls.items()}, ROUNDS)
            print(
                f"{name}. One pass in NumPy: {(peer := times.pop('NumPy')):.2f} s. Results agree."
            )
            for key, ours in times.items():
                print(f"  from {key}: {ours:.2f} s, {ours / peer:.1f} times as long")


if __name__ == "__main__":
    main(sys.argv[1:] or ["measurement_error", "dynamic_panel", "arellano_bond"])
