"""The seconds of R's plm and lavaan for the edited specifications, once their results match."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks import lavaan
from benchmarks.first_fits import specifications

_PLM = """
suppressMessages(library(plm))
data <- read.csv("data.csv")
seconds <- numeric(0)
for (run in 1:7) {{
  clock <- system.time(table <- summary({call})$coefficients)
  seconds <- c(seconds, clock[["elapsed"]])
}}
cat(median(seconds), format(table[, 1], digits = 15))
"""
PGMM = (
    "pgmm(y ~ lag(y, 1:2) + x + w | lag(y, 2:4), data, index = c('unit', 'period'), "
    "effect = 'twoways', model = 'twosteps')"
)
WITHIN = "plm(y ~ lag(x, 0:1) + w, data, index = c('unit', 'period'), effect = 'twoways')"


def _plm(call: str, ours: jp.Fit) -> float:
    with tempfile.TemporaryDirectory() as name:
        specifications.firms().frame.to_csv(Path(name, "data.csv"), index=False)
        Path(name, "fit.R").write_text(_PLM.format(call=call))
        output = subprocess.check_output(["Rscript", "fit.R"], cwd=name, text=True)
    seconds, *estimates = map(float, output.split())
    assert_allclose(ours.params, estimates, rtol=1e-6)
    return seconds


def _lavaan() -> float:
    """The AR(1) is a latent `z`, whose shocks keep its variance the same in every period."""
    data, times = specifications.earnings(), range(specifications.PERIODS)
    lines = ["e =~ " + " + ".join(f"1*y{t}" for t in times), "e ~~ effect*e", "z0 ~~ variance*z0"]
    for t in times:
        lines += [f"z{t} =~ 1*y{t}", f"y{t} ~~ noise*y{t}"]
        if t > 0:
            lines += [f"z{t} ~ rho*z{t - 1}", f"z{t} ~~ shock*z{t}"]
    lines.append("shock == variance * (1 - rho^2)")
    theirs = lavaan.run("\n".join(lines), data, 'estimator = "MLR"', repeats=5)
    ours = jp.fit_covariance(
        specifications.structure, data, specifications.start(True), method="ml"
    )
    assert_allclose(ours.params, theirs.estimates.est[ours.params.index], atol=1e-4)
    return float(np.round(theirs.seconds, 3))


PEERS = {
    "arellano_bond": ("plm's pgmm", lambda: _plm(PGMM, specifications.arellano_bond(True))),
    "least_squares": ("plm", lambda: _plm(WITHIN, specifications.least_squares(True))),
    "fit_covariance": ("lavaan", _lavaan),
}
