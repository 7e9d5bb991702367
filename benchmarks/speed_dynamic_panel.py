"""Time fixed-effects QML beside lavaan's MLR fit of the same model, at T = 10, N = 1,000."""

from functools import partial

import pandas as pd
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks import lavaan
from benchmarks.timing import in_turns, report_bootstrap

PERIODS = 10


def lavaan_problem(panel: jp.Panel) -> tuple[str, pd.DataFrame]:
    """The equations in differences `d`, with the changes in x written out in its levels."""
    wide, times = lavaan.wide(panel), range(1, PERIODS + 1)
    data = wide.filter(like="x").assign(
        **{f"d{t}": wide[f"y{t}"] - wide[f"y{t - 1}"] for t in times}
    )
    lines = ["d1 ~ 1 + " + " + ".join(wide.filter(like="x")), "d1 ~~ d1", "b == -beta", "c == -v/2"]
    for t in times[1:]:
        lines += [
            f"d{t} ~ 1 + gamma*d{t - 1} + beta*x{t} + b*x{t - 1}",
            f"d{t} ~~ v*d{t} + c*d{t - 1}",
        ]
    return "\n".join(lines), data


def main() -> None:
    """Print the times, and check that both agree."""
    panel = jp.simulate.DynamicDesign(n_units=1000, n_periods=PERIODS, regressor="fixed")(seed=0)
    peer = partial(lavaan.run, *lavaan_problem(panel), 'estimator = "MLR", fixed.x = TRUE')
    fit = partial(jp.dynamic_panel, "y ~ L(y) + x", panel, time_effects=True, equal_variances=True)
    calls = {
        "QML, one start": partial(fit, starts=1),
        "QML, default starts": fit,
        "QML, default starts and all tests": lambda: fit().tests,
    }
    seconds, fits = in_turns(lambda: peer(5).seconds, calls, 5)
    theirs = peer().estimates.loc[["gamma", "beta"]]
    for name in ("QML, one start", "QML, default starts"):
        assert_allclose(fits[name].tidy().iloc[:, :2], theirs, rtol=1e-4)
    print("lavaan's estimates and standard errors equal ours.")
    report_bootstrap(fits["QML, default starts"], seconds)


if __name__ == "__main__":
    main()
