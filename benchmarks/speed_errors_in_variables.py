"""Time a multi-start log-CF fit at n = 100,000 beside the same criterion and starts in NumPy."""

from functools import partial

import numpy as np
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks.numpy_logcf import Criterion
from benchmarks.timing import in_turns, timed
from jaxpanel.fitting.running import load_sample
from jaxpanel.fitting.searching import Settings
from jaxpanel.models.errors_in_variables.conditions import Partialled, Variables
from jaxpanel.models.errors_in_variables.data import read_rows
from jaxpanel.models.errors_in_variables.solving import Method, read_statistic, starting_points
from jaxpanel.options import with_defaults
from jaxpanel.runtime.blas import single_threaded_blas

BANDWIDTH, STARTS = 0.45, 8


def main() -> None:
    """Print the times, and check that both agree. NumPy computes no standard errors."""
    frame = jp.simulate.ErrorsInVariablesDesign(n_units=100_000)(seed=0)
    rows = frame[["x1", "x2", "y"]].to_numpy()
    scales = rows.std(axis=0)
    starts = starting_points(np.corrcoef(rows.T), STARTS, 0) * scales[2] / scales[:2]
    options = {"mismeasured": ["x1", "x2"], "bandwidth": BANDWIDTH, "starts": STARTS}
    fit = partial(jp.errors_in_variables, "y ~ x1 + x2", frame, **options)

    def peer() -> tuple[np.ndarray, float]:
        return Criterion(rows, BANDWIDTH).minimise(starts)

    @single_threaded_blas()
    def estimate_alone() -> np.ndarray:
        data = read_rows("y ~ x1 + x2", frame, ["x1", "x2"], False, with_defaults({}))
        statistic, weight = read_statistic("logcf", None, None, Variables(2, (0, 1, 2)))
        method = Method(Partialled(statistic, True, True), weight, Settings("robust", STARTS))
        design = data.design._replace(periods=np.array([[0]]), bandwidth=BANDWIDTH)
        return method.solve(load_sample(data.units, data.usage), design)[1].best.value

    calls = {
        "With standard errors and checks": fit,
        "With all tests too": lambda: fit().tests,
        "The estimate alone": estimate_alone,
    }
    ours, _, value = in_turns(lambda: timed(peer, 0).first, calls, 9)[1].values()
    slopes, criterion = peer()
    assert_allclose(ours.params.iloc[:2], slopes, rtol=1e-4)
    assert_allclose([ours.criterion, value], criterion, rtol=1e-5)
    print("Results agree.")


if __name__ == "__main__":
    main()
