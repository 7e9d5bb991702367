"""Time a multi-start log-CF fit at n = 100,000 beside the same criterion and starts in NumPy."""

import numpy as np
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks.numpy_logcf import Criterion
from benchmarks.timing import machine, timed
from jaxpanel.engine.blas import single_threaded_blas
from jaxpanel.engine.sample import make_sample
from jaxpanel.models.errors_in_variables.data import read_rows
from jaxpanel.models.errors_in_variables.solving import read_method, starting_points
from jaxpanel.models.estimation import Settings

BANDWIDTH, STARTS = 0.45, 8


def main() -> None:
    """Check that both agree, then print the times. NumPy computes no standard errors."""
    frame = jp.simulate.ErrorsInVariablesDesign(n_units=100_000)(seed=0)
    rows = frame[["x1", "x2", "y"]].to_numpy()
    scales = rows.std(axis=0)
    starts = starting_points(np.corrcoef(rows.T), STARTS, 0) * scales[2] / scales[:2]
    peer = timed(lambda: Criterion(rows, BANDWIDTH).minimise(starts), 3)
    options = {"mismeasured": ["x1", "x2"], "bandwidth": BANDWIDTH, "starts": STARTS}
    first, warm, fit = timed(lambda: jp.errors_in_variables("y ~ x1 + x2", frame, **options), 10)
    assert_allclose(fit.params.iloc[:2], peer.result[0], rtol=1e-4)
    assert_allclose(fit.criterion, peer.result[1], rtol=1e-5)
    print(machine())
    print(f"NumPy with SciPy: {peer.warm:.2f} s. Results agree.")
    print(f"jaxpanel: first {first:.1f} s, warm {1e3 * warm:.0f} ms, {peer.warm / warm:.1f}x")

    def estimate_alone() -> np.ndarray:
        data = read_rows("y ~ x1 + x2", frame, ["x1", "x2"], False, None)
        method = read_method(
            "logcf", None, None, Settings("robust", STARTS), 2, (0, 1, 2), True, True
        )
        sample, design = make_sample((data.values, data.used)), data.design
        return method.solve(sample, design._replace(bandwidth=BANDWIDTH), "")[1].best.value

    _, warm, value = timed(single_threaded_blas()(estimate_alone), 10)
    assert_allclose(value, fit.criterion)
    print(f"Without standard errors and tests: {1e3 * warm:.0f} ms, {peer.warm / warm:.1f}x")


if __name__ == "__main__":
    main()
