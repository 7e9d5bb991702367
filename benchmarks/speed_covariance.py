"""Time FIML in `fit_covariance`, and `predetermined_panel`, beside lavaan's MLR fits.

Both have T = 10 and N = 1,000. Name "fiml" or "predetermined" to run only that one.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks import lavaan
from benchmarks.calibration.predetermined import feedback
from benchmarks.calibration.scenarios import Draws, Scenario
from benchmarks.timing import machine, timed

PERIODS, UNITS, ROUNDS, REPEATS = 10, 1000, 3, 5
TIMES = range(1, PERIODS + 1)
OPTIONS = 'estimator = "MLR", meanstructure = TRUE, fixed.x = FALSE'
Calls = dict[str, Callable[[], Any]]


def growth() -> tuple[Callable[[], lavaan.Result], Calls, dict[str, str]]:
    """A growth curve with variances by period. A tenth of the values are missing at random."""
    rng, basis = np.random.default_rng(0), np.vander(np.arange(PERIODS), 2, increasing=True)
    rows = rng.normal([1.0, 0.5], [1.0, 0.2], (UNITS, 2)) @ basis.T
    rows += rng.normal(size=rows.shape)
    data = pd.DataFrame(rows, columns=[f"y{t}" for t in TIMES]).mask(rng.random(rows.shape) < 0.1)
    lines = [f"i =~ 1*y{t}\ns =~ {t - 1}*y{t}\ny{t} ~~ y{t}" for t in TIMES]
    lines += ["i ~ a*1", "s ~ b*1", "i ~~ level*i + both*s", "s ~~ slope*s"]

    def structure(p: dict[str, Any]) -> Any:
        effects = jnp.array([[p["level"], p["both"]], [p["both"], p["slope"]]])
        return basis @ effects @ basis.T + jnp.diag(p["noise"])

    def mean(p: dict[str, Any]) -> Any:
        return p["a"] + p["b"] * basis[:, 1]

    start = {"a": 0.0, "b": 0.0, "level": 0.5, "both": 0.0, "slope": 0.1, "noise": [0.5] * PERIODS}
    fit = partial(jp.fit_covariance, structure, data, start, mean=mean, missing="fiml")
    peer = partial(lavaan.run, "\n".join(lines), data, f'{OPTIONS}, missing = "fiml"')
    return peer, _calls(fit), {name: name for name in start if name != "noise"}


def predetermined() -> tuple[Callable[[], lavaan.Result], Calls, dict[str, str]]:
    """y ~ L(y) + x, where x responds to earlier errors."""
    panel = feedback(Draws(Scenario(), UNITS, 0), PERIODS)
    given = ["y1", *(f"x{t}" for t in TIMES[1:])]
    lines = [f"{a} ~~ {b}" for a, b in combinations_with_replacement([*given, "effect"], 2)]
    lines += [f"{name} ~ 1" for name in given]
    for t in TIMES[1:]:
        lines += [f"effect =~ 1*y{t}", f"y{t} ~ 1 + gamma*y{t - 1} + beta*x{t}", f"y{t} ~~ y{t}"]
        lines += [f"y{t} ~~ x{later}" for later in TIMES[t:]]
    fit = partial(jp.predetermined_panel, "y ~ L(y) + x", panel, predetermined="x")
    peer = partial(lavaan.run, "\n".join(lines), lavaan.wide(panel), OPTIONS)
    return peer, _calls(fit), {"gamma": "L1.y", "beta": "x"}


def _calls(fit: Callable[..., jp.Fit]) -> Calls:
    return {
        "The default search": fit,
        "The same with all tests": lambda: fit().tests,
        "One start": partial(fit, starts=1),
    }


def _seconds(call: Callable[[], Any]) -> tuple[float, float]:
    """By the wall clock, and of all cores' CPU time."""
    wall, cpu = time.perf_counter(), time.process_time()
    call()
    return time.perf_counter() - wall, time.process_time() - cpu


def compare(peer: Callable[[], lavaan.Result], calls: Calls, labels: dict[str, str]) -> None:
    """Print the medians of times that were taken in turns, and check that both agree."""
    first = {name: timed(call, 0) for name, call in calls.items()}
    results, ours = [], {name: list[tuple[float, float]]() for name in calls}
    for _ in range(ROUNDS):
        results.append(peer())
        for name, call in calls.items():
            ours[name] += [_seconds(call) for _ in range(REPEATS)]
    theirs = np.median([(each.seconds, each.cpu_seconds) for each in results], axis=0)
    print(f"lavaan: {theirs[0]:.2f} s, CPU {theirs[1]:.2f} s")
    for name, readings in ours.items():
        own = np.median(readings, axis=0)
        (wall, cpu), ratios = 1e3 * own, theirs / own
        print(
            f"{name}: first {first[name].first:.1f} s, warm {wall:.0f} ms ({ratios[0]:.3g}x), "
            f"CPU {cpu:.0f} ms ({ratios[1]:.3g}x)"
        )
    fit, expected = first["The default search"].result, results[0]
    table = fit.tidy().loc[list(labels.values())].iloc[:, :2]
    assert_allclose(table, expected.estimates.loc[list(labels)], rtol=1e-3, atol=1e-5)
    assert_allclose(fit.tests["overidentification_normal"].stat, expected.chi_square, rtol=1e-5)
    print("lavaan's estimates, standard errors and chi-square equal ours.")


def main() -> None:
    """Run the comparisons that are named, or both."""
    print(machine())
    models = {"fiml": growth, "predetermined": predetermined}
    for name in sys.argv[1:] or models:
        print(f"\n{name}")
        compare(*models[name]())


if __name__ == "__main__":
    main()
