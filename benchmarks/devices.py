"""Time each family and its bootstrap on the CPU and on every other device named, such as gpu."""

import sys
import warnings
from functools import partial

from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks.timing import machine, timed

UNITS, DRAWS = 20_000, 199


def main(devices: list[str]) -> None:
    """Every device must give the CPU's estimates and standard errors."""
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    sizes, simulate, dynamic = {"n_units": UNITS, "n_periods": 10}, jp.simulate, "y ~ L(y) + x"
    gmm = {"y": (1, 2), "x": (0, 1)}
    fits = [
        partial(
            jp.measurement_error,
            "y ~ x + w",
            simulate.MeasurementErrorDesign(**sizes)(0),
            mismeasured="x",
        ),
        partial(
            jp.arellano_bond,
            dynamic,
            simulate.AutoregressiveDesign(**sizes)(0),
            gmm={"y": (2, None)},
            iv=["x"],
        ),
        partial(jp.factor_gmm, dynamic, simulate.FactorDesign(**sizes)(0), gmm=gmm, proxies=["v1"]),
        partial(jp.dynamic_panel, dynamic, simulate.DynamicDesign(**sizes, regressor="fixed")(0)),
        partial(
            jp.errors_in_variables,
            "y ~ x1 + x2",
            simulate.ErrorsInVariablesDesign(n_units=UNITS)(0),
            mismeasured=["x1", "x2"],
        ),
    ]
    print(machine())
    for fit in fits:
        tables = []
        for device in ("cpu", *devices):
            first, warm, result = timed(partial(fit, device=device), 3)
            draws = timed(partial(result.bootstrap, DRAWS, progress=False), 1).warm
            tables.append([result.params, result.std_errors])
            assert_allclose(tables[-1], tables[0], rtol=1e-5)
            times = f"first {first:.1f} s, warm {1e3 * warm:.0f} ms, {DRAWS} draws {draws:.1f} s"
            print(f"{fit.func.__name__} on {device}: {times}")


if __name__ == "__main__":
    main(sys.argv[1:])
