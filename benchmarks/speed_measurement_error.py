"""Time `measurement_error` beside lavaan's MLR fit of the same model, and its bootstrap."""

import warnings
from functools import partial

from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks import lavaan
from benchmarks.timing import machine, report_bootstrap, timed


def main() -> None:
    """Check that both programs agree, then print the times."""
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    panel = jp.simulate.MeasurementErrorDesign(n_units=1000, n_periods=10)(seed=0)
    data = lavaan.wide(panel)
    peer = lavaan.run(lavaan.measurement_error_model(data, 10), data, 'estimator = "MLR"', 5)

    fit = partial(jp.measurement_error, "y ~ x + w", panel, mismeasured="x")
    times = {
        "CUMD, one start": timed(partial(fit, starts=1), 30),
        "ML, one start": timed(partial(fit, starts=1, method="ml", admissible=False), 30),
        "CUMD, default starts": timed(fit, 5),
        "CUMD, default starts and summary": timed(lambda: fit().summary(), 5),
    }
    same = times["ML, one start"].result
    assert_allclose(same.tidy().iloc[:, :2], peer.estimates.loc[["beta", "gamma"]], rtol=1e-4)
    assert_allclose(same.tests["overidentification_normal"].stat, peer.chi_square, rtol=1e-6)
    assert_allclose(
        *(times[f"CUMD, {s}"].result.criterion for s in ("one start", "default starts"))
    )

    print(machine())
    print(f"lavaan MLR: {peer.seconds:.2f} s. Its estimates and standard errors equal our ML's.")
    for name, (first, warm, _) in times.items():
        print(f"{name}: first {first:.1f} s, warm {1e3 * warm:.0f} ms, {peer.seconds / warm:.0f}x")

    estimate = times["CUMD, default starts"].result
    for interval in ("percentile", "studentised"):
        report_bootstrap(estimate, peer.seconds, interval)


if __name__ == "__main__":
    main()
