"""Time two-step difference GMM and its bootstrap beside gretl, at N = 20,000 and T = 10."""

import tempfile

import pandas as pd
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks import gretl
from benchmarks.timing import machine, medians_in_turns, timed

DRAWS, ROUNDS = 999, 5


def fit(frame: pd.DataFrame) -> jp.Fit:
    """From the table to the result with all its tests. gretl has all but underidentification."""
    panel = jp.Panel(frame, "unit", "period")
    result = jp.arellano_bond("y ~ L(y) + x", panel, gmm={"y": (2, None), "x": (1, None)})
    assert result.tests
    return result


def main() -> None:
    """Check that both programs agree, then print the times."""
    with tempfile.TemporaryDirectory() as folder:
        path = gretl.write_panel(folder, 20_000)
        frame = pd.read_csv(path)
        first, _, result = timed(lambda: fit(frame), 0)
        gretl.assert_same(result, gretl.run(path))

        def draw() -> float:
            return timed(lambda: result.bootstrap(DRAWS, progress=False), 0).first / DRAWS

        # This compiles the draws. The error of their spread is about 1 / sqrt(2 DRAWS).
        spread = result.bootstrap(DRAWS, progress=False).std_errors
        assert_allclose(spread, result.std_errors, rtol=4 / (2 * DRAWS) ** 0.5)
        clocks = {
            "gretl": lambda: gretl.run(path).seconds,
            "Warm fit with all tests": lambda: timed(lambda: fit(frame), 10).warm,
            f"One of {DRAWS} draws": draw,
        }
        seconds = medians_in_turns(clocks, ROUNDS)
    peer = seconds.pop("gretl")
    print(machine())
    print(f"gretl's dpanel: {peer:.2f} s, with {result.n_moments} instruments. Results agree.")
    print(f"First fit: {first:.1f} s")
    for name, ours in seconds.items():
        print(f"{name}: {1e3 * ours:.1f} ms, {peer / ours:.1f}x")


if __name__ == "__main__":
    main()
