"""Time fixed-effects QML beside lavaan's MLR fit of the same model, at T = 10, N = 1,000."""

from functools import partial

import pandas as pd
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks import lavaan
from benchmarks.timing import machine, report_bootstrap, timed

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
    """Check that both programs agree, then print the times."""
    panel = jp.simulate.DynamicDesign(n_units=1000, n_periods=PERIODS, regressor="fixed")(seed=0)
    peer = lavaan.run(*lavaan_problem(panel), 'estimator = "MLR", fixed.x = TRUE', 5)
    fit = partial(jp.dynamic_panel, "y ~ L(y) + x", panel, time_effects=True)
    times = {
        "QML, one start": timed(partial(fit, starts=1), 50),
        "QML, default starts": timed(fit, 50),
        "QML, default starts and all tests": timed(lambda: fit().tests, 20),
    }
    ours = times["QML, default starts"].result.tidy().iloc[:, :2]
    assert_allclose(ours, peer.estimates.loc[["gamma", "beta"]], rtol=1e-4)
    print(machine())
    print(f"lavaan MLR: {peer.seconds:.2f} s. Its estimates and standard errors equal ours.")
    for name, (first, warm, _) in times.items():
        print(f"{name}: first {first:.1f} s, warm {1e3 * warm:.1f} ms, {peer.seconds / warm:.0f}x")
    report_bootstrap(times["QML, default starts"].result, peer.seconds)


if __name__ == "__main__":
    main()
