"""Run R's lavaan (Debian: r-cran-lavaan) on a wide table, and write our models in its syntax."""

import subprocess
import tempfile
from itertools import combinations_with_replacement
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxpanel as jp

_SCRIPT = """
suppressMessages(library(lavaan))
data <- read.csv("data.csv")
model <- readLines("model.txt")
seconds <- cpu <- numeric(0)
for (run in seq_len({repeats})) {{
  clock <- system.time(fit <- suppressWarnings(lavaan(model, data, {options})))
  seconds <- c(seconds, clock[["elapsed"]])
  cpu <- c(cpu, clock[["user.self"]] + clock[["sys.self"]])
}}
stopifnot(lavInspect(fit, "converged"))
table <- parTable(fit)
write.csv(table[table$label != "", c("label", "est", "se")], "estimates.csv", row.names = FALSE)
cat(median(seconds), median(cpu), format(lavInspect(fit, "test")[[1]]$stat, digits = 15))
"""


class Result(NamedTuple):
    """The median seconds of a fit, its chi-square, `est` and `se` by label, and its CPU time."""

    seconds: float
    chi_square: float
    estimates: pd.DataFrame
    cpu_seconds: float


def run(model: str, data: pd.DataFrame, options: str, repeats: int = 1) -> Result:
    """Time `lavaan(model, data, options)` inside R, so that R's start-up does not count."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.to_csv(folder / "data.csv", index=False)
        (folder / "model.txt").write_text(model + "\n")
        (folder / "fit.R").write_text(_SCRIPT.format(options=options, repeats=repeats))
        output = subprocess.check_output(["Rscript", "fit.R"], cwd=folder, text=True)
        estimates = pd.read_csv(folder / "estimates.csv").groupby("label").first()
    seconds, cpu, statistic = map(float, output.split())
    return Result(seconds, statistic, estimates, cpu)


def wide(panel: jp.Panel) -> pd.DataFrame:
    """One row for each unit, with columns y1, y2, ..., x1, ..."""
    table = panel.frame.pivot(index=panel.unit, columns=panel.time)
    return table.set_axis([f"{name}{period}" for name, period in table.columns], axis=1)


def measurement_error_model(data: pd.DataFrame, periods: int) -> str:
    """Design I's model: an AR(1) error and ARMA(1, 1) noise, with starts from the data.

    The true x is `s`, the noise `n`, its shock `e` and the error `z`. The last period's shock `e`
    is left out, which leaves that period the three parameters of the reparametrisation.
    """
    times = range(1, periods + 1)
    s = data.cov()
    lines = ["eta =~ " + " + ".join(f"1*y{t}" for t in times), "eta ~~ start(0.5)*eta"]
    for t in times:
        lines += [
            f"s{t} =~ 1*x{t} + beta*y{t} + start(0.8)*y{t}",
            f"u{t} =~ 1*w{t} + gamma*y{t} + start(0.5)*y{t}",
            f"z{t} =~ 1*y{t}",
            f"z{t} ~~ start(1)*z{t}",
            f"n{t} =~ 1*x{t}",
            f"eta ~~ start(0)*s{t} + start(0)*u{t}",
        ]
        if t > 1:
            lines += [
                f"z{t} ~ error_ar*z{t - 1} + start(0.5)*z{t - 1}",
                f"n{t} ~ noise_ar*n{t - 1} + start(0.5)*n{t - 1} + noise_ma*e{t - 1}",
            ]
        if t < periods:
            lines += [f"e{t} =~ 1*n{t}", f"e{t} ~~ start(1)*e{t} + start(0)*s{t}"]
    lines.append(f"x{periods} ~~ start(1)*x{periods}")
    latent = {f"{a}{t}": f"{b}{t}" for a, b in ["sx", "uw"] for t in times}
    for one, other in combinations_with_replacement(latent, 2):
        start = s.loc[latent[one], latent[other]] * np.where(one[0] == other[0] == "s", 0.8, 1)
        lines.append(f"{one} ~~ start({start:.6f})*{other}")
    return "\n".join(lines)
