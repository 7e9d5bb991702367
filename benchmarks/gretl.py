"""Run gretl's `dpanel` (Debian: gretl) on a CSV file, and check our two-step fit against it."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from numpy.testing import assert_allclose

import jaxpanel as jp

_SCRIPT = r"""
set verbose off
open "{path}" --quiet
setobs unit period --panel-vars
set stopwatch
dpanel 1 ; y x ; GMM(y, 2, 99) GMM(x, 1, 99) --two-step --quiet
seconds = $stopwatch
tests = {{$model.hansen, $model.sargan, $model.AR1, $model.AR2}}
printf "%26.17g", seconds ~ $coeff' ~ $stderr' ~ tests
"""
TESTS = ("overidentification", "sargan", "ar1", "ar2")


class Result(NamedTuple):
    """The seconds of the fit with its tests; and the estimates, corrected errors and `TESTS`."""

    seconds: float
    numbers: list[float]


def write_panel(folder: str, n_units: int) -> Path:
    """A CSV file of ten periods, with the columns unit, period, y and x."""
    path = Path(folder, f"panel{n_units}.csv")
    panel = jp.simulate.AutoregressiveDesign(n_units=n_units, n_periods=10)(seed=0)
    panel.frame.to_csv(path, index=False)
    return path


def run(path: Path) -> Result:
    """Fit y on its lag and x, with all lags as instruments. Reading the file is not timed."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "fit.inp").write_text(_SCRIPT.format(path=path))
        output = subprocess.check_output(["gretlcli", "-b", "fit.inp"], cwd=folder, text=True)
    seconds, *numbers = map(float, output.strip().splitlines()[-1].split())
    return Result(seconds, numbers)


def assert_same(fit: jp.Fit, peer: Result) -> None:
    """The estimates, Windmeijer's errors and four tests agree to six digits."""
    tests = [fit.tests[name].stat for name in TESTS]
    assert_allclose([*fit.params, *fit.std_errors, *tests], peer.numbers, rtol=1e-6)
