"""Time `read_panel` on a clean CSV file beside Arrow's reader, which checks nothing."""

import tempfile

import pyarrow.csv
from numpy.testing import assert_array_equal

import jaxpanel as jp
from benchmarks.gretl import write_panel
from benchmarks.timing import machine, medians_in_turns, timed


def main() -> None:
    """Check that both read the same values, then print the times."""
    with tempfile.TemporaryDirectory() as folder:
        path = write_panel(folder, 20_000)
        ours, theirs = jp.read_panel(path, "unit", "period").frame, pyarrow.csv.read_csv(path)
        for name, column in ours.astype({"unit": int}).items():
            assert_array_equal(column, theirs[name].to_numpy())
        clocks = {
            "arrow": lambda: timed(lambda: pyarrow.csv.read_csv(path), 5).warm,
            "ours": lambda: timed(lambda: jp.read_panel(path, "unit", "period"), 5).warm,
        }
        peer, seconds = medians_in_turns(clocks, 9).values()
        print(machine())
        print(f"pyarrow.csv.read_csv of {path.stat().st_size / 1e6:.1f} MB: {1e3 * peer:.1f} ms")
        print(
            f"read_panel: {1e3 * seconds:.1f} ms, {seconds / peer:.1f} times as long. Values agree."
        )


if __name__ == "__main__":
    main()
