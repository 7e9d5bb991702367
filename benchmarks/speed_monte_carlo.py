"""Time 1,000 replications of a covariance structure, vectorised and as a loop over fits.

Each whole call is timed, with whatever it compiles. The loop keeps its compiled code from one call
to the next, and the vectorised study does not.
"""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks.timing import machine, timed
from jaxpanel import core

LAGS = np.abs(np.subtract.outer(range(6), range(6)))
TRUTH = {"permanent": 0.5, "transitory": 1.0, "rho": 0.4}
START = {"permanent": 1.0, "transitory": 0.5, "rho": 0.1}
SHAPE = 1000, 6


def earnings(p: dict[str, Any]) -> Any:
    """A permanent part and an AR(1)."""
    return p["permanent"] + p["transitory"] * p["rho"] ** LAGS


ROOT = np.linalg.cholesky(earnings(TRUTH))


def from_seed(seed: int) -> np.ndarray:
    """The loop's design."""
    return np.random.default_rng(seed).normal(size=SHAPE) @ ROOT.T


def from_key(key: jax.Array) -> jax.Array:
    """The same for a key."""
    return jax.random.normal(key, SHAPE) @ jnp.asarray(ROOT).T


def main() -> None:
    """Print the times, and check that both estimators agree."""
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    study = partial(jp.monte_carlo, replications=1000, truth=TRUTH, progress=False)
    fit = partial(jp.fit_covariance, earnings, start=START)
    estimate = partial(core.estimate, core.covariance(earnings), start=START)
    calls = {
        "vectorised": partial(study, from_key, estimate, vectorise=True),
        "loop, default starts": partial(study, from_seed, fit),
        "loop, one start": partial(study, from_seed, partial(fit, starts=1)),
    }
    print(machine())
    for name, call in calls.items():
        first, later, result = timed(call, 1)
        coverage = result.table.coverage.round(3).tolist()
        print(f"{name}: first {first:.1f} s, again {later:.1f} s. Coverage {coverage}")
    ours, theirs = estimate(from_seed(0)), fit(from_seed(0))
    assert_allclose([ours.std_errors[name] for name in START], theirs.std_errors, rtol=1e-6)


if __name__ == "__main__":
    main()
