"""Bootstrap a fit."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxpanel.core.inference.bootstrap import draw_weights, null_shift, solve_draws
from jaxpanel.core.solvers.run import Status
from jaxpanel.errors import (
    BoundWarning,
    ConvergenceWarning,
    DataWarning,
    JaxpanelWarning,
    ModelError,
)
from jaxpanel.output import FilePath
from jaxpanel.results.checkpoint import Results, run_batches
from jaxpanel.results.draws import NEGATIVE, Draws
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.record import Record
from jaxpanel.results.solved import MAX_RIVALS
from jaxpanel.runtime.batching import MAX_BATCH, vectorised
from jaxpanel.runtime.blas import single_threaded_blas

# A CPU gains nothing from large batches, and small ones show progress.
CPU_BATCH = 64
WEIGHT_BYTES = 1 << 27
NOTABLE_FAILURES = 0.01


def _null_test(analytic: TestResult, value: float, size: int, draws: np.ndarray) -> TestResult:
    """N times the criterion, beside its draws with the model imposed."""
    draws = draws[np.isfinite(draws)]
    if not len(draws):
        return TestResult(analytic.null, df=analytic.df, reason="no draw converged under the null")
    pvalue = float((1 + (draws >= value).sum()) / (1 + len(draws)))
    return TestResult(analytic.null, size * value, analytic.df, pvalue, draws=len(draws))


def _collect(fit: Record, results: Results) -> Draws:
    used = results["status"] == Status.CONVERGED
    counts = {"used": int(used.sum()), "on bound": int((results["on_bound"] & used).sum())}
    if negative := int((results["values"][used] < fit.solution.floors()).any(axis=1).sum()):
        counts[NEGATIVE] = negative
    counts |= {
        Status(code).label: n for code, n in sorted(Counter(results["status"][~used]).items())
    }
    covariances = results["covariance"][used] if "covariance" in results else None
    if covariances is not None and (lacking := int(np.isnan(covariances).any(axis=(1, 2)).sum())):
        counts["not studentised"] = lacking
    if counts["used"] - counts.get("not studentised", 0) < 2:
        raise ModelError(f"Fewer than two bootstrap draws succeeded: {counts}.")
    return Draws(fit.estimates, np.flatnonzero(used), results["values"][used], covariances, counts)


def draw_warnings(draws: Draws) -> list[JaxpanelWarning]:
    """Warn if enough draws failed or were impossible to matter, or if too few are left."""
    failed = {k: n for k, n in draws.counts.items() if k not in ("used", "on bound", NEGATIVE)}
    alerts: list[JaxpanelWarning] = []
    if sum(failed.values()) > NOTABLE_FAILURES * draws.counts["used"]:
        kinds = ", ".join(f"{n} {kind}" for kind, n in failed.items())
        text = "Such draws tend to be the extreme ones, so the intervals may be too narrow."
        alerts.append(ConvergenceWarning(f"Bootstrap draws failed: {kinds}. {text}"))
    if (negative := draws.counts.get(NEGATIVE, 0)) > NOTABLE_FAILURES * draws.counts["used"]:
        text = "They are used, so the intervals may hold values that the model cannot have."
        alerts.append(BoundWarning(f"{negative} bootstrap draws have a negative variance. {text}"))
    if draws.counts["used"] < 39:
        alerts.append(DataWarning(f"{draws.counts['used']} draws are too few for a 95% interval."))
    return alerts


@single_threaded_blas()
def bootstrap(
    fit: Record, count: int, seed: int, interval: str, checkpoint: FilePath | None, progress: bool
) -> Record:
    """Resample the fit of an estimator, before any `derive`."""
    solved = fit.solution
    problem, found = solved.problem, solved.found
    restarts = solved.restarts(fit.regular).tolist()
    analytic = fit.testing.own().get("overidentification")
    shift = None
    if analytic is not None and analytic.df:
        shift = null_shift(problem.criterion, found.best.theta, problem.summaries)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(shift)):
            shift = None
            analytic = TestResult(
                analytic.null,
                df=analytic.df,
                reason="the fitted covariance is not positive definite",
            )
    cov_type = fit.cov_type if interval == "studentised" else None

    def compute(runs: list[int], numbers: Sequence[int]) -> Results:
        weights, starts = draw_weights(problem.sample, seed, numbers), found.runs.theta[runs]
        return solve_draws(problem, weights, starts, solved.max_steps, shift, cov_type)

    fitting = max(WEIGHT_BYTES // problem.sample.weights.nbytes, 1)
    identity = {
        "task": "bootstrap",
        "seed": seed,
        "list of parameters": list(fit.estimates.names),
        "sample size": [fit.n_units, fit.nobs],
        "studentising": cov_type,
    }
    batch = min(MAX_BATCH if vectorised() else CPU_BATCH, fitting)
    # The first revision of the draws also started from optima that tie.
    with_ties = [found.optima[0], *solved.unrejected(fit.regular)[:MAX_RIVALS]]
    outdated = None if with_ties == restarts else partial(compute, with_ties)
    results = run_batches(
        partial(compute, restarts), count, batch, identity, checkpoint, progress, outdated
    )

    draws = _collect(fit, results)
    tests = fit.testing.own() | fit.testing.wald(draws.estimates)
    if analytic is not None:
        if shift is not None:
            analytic = _null_test(analytic, fit.criterion, fit.n_units, results["null"])
        tests["overidentification"] = analytic
    resampled = replace(
        fit,
        cov_type="bootstrap",
        interval=interval,
        estimates=draws.estimates,
        draws=draws,
        testing=fit.testing._replace(own=tests.copy),
        origin=fit,
    )
    return resampled.warned(draw_warnings(draws))
