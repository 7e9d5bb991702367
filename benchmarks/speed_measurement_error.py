"""Time `measurement_error` beside lavaan's MLR fit of the same model, and its bootstrap."""

import warnings
from functools import partial

from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks import lavaan
from benchmarks.timing import in_turns, report_bootstrap


def main() -> None:
    """Print the times, and check that both agree."""
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    panel = jp.simulate.MeasurementErrorDesign(n_units=1000, n_periods=10)(seed=0)
    data = lavaan.wide(panel)
    peer = partial(lavaan.run, lavaan.measurement_error_model(data, 10), data, 'estimator = "MLR"')
    fit = partial(jp.measurement_error, "y ~ x + w", panel, mismeasured="x")
    calls = {
        "CUMD, one start": partial(fit, starts=1),
        "ML, one start": partial(fit, starts=1, method="ml", admissible=False),
        "CUMD, one start and all tests": lambda: fit(starts=1).tests,
        "CUMD, default starts": fit,
        "CUMD, default starts and summary": lambda: fit().summary(),
    }
    seconds, fits = in_turns(lambda: peer(3).seconds, calls, 5)

    theirs, same, estimate = peer(), fits["ML, one start"], fits["CUMD, default starts"]
    assert_allclose(same.tidy().iloc[:, :2], theirs.estimates.loc[["beta", "gamma"]], rtol=1e-4)
    assert_allclose(same.tests["overidentification_normal"].stat, theirs.chi_square, rtol=1e-6)
    assert_allclose(fits["CUMD, one start"].criterion, estimate.criterion)
    print("lavaan's estimates and standard errors equal our ML's.")
    for interval in ("percentile", "studentised"):
        report_bootstrap(estimate, seconds, interval)


if __name__ == "__main__":
    main()
