"""Bootstrap a fit."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from jaxpanel.core.draw import Draw, resampler
from jaxpanel.core.solvers.run import Status
from jaxpanel.errors import (
    BoundWarning,
    ConvergenceWarning,
    DataWarning,
    JaxpanelWarning,
    ModelError,
    Use,
)
from jaxpanel.output import FilePath
from jaxpanel.results.checkpoint import Results, run_batches
from jaxpanel.results.draws import NEGATIVE, Draws
from jaxpanel.results.record import Record, Tests
from jaxpanel.results.wording import counted
from jaxpanel.runtime.blas import single_threaded_blas

NOTABLE_FAILURES = 0.01


def _collect(fit: Record, results: Results) -> Draws:
    used = results["status"] == Status.CONVERGED
    counts = {"used": int(used.sum()), "on bound": int((results["on_bound"] & used).sum())}
    if negative := int((results["values"][used] < fit.solution.floors()).any(axis=1).sum()):
        counts[NEGATIVE] = negative
    counts |= {
        Status(code).label: n for code, n in sorted(Counter(results["status"][~used]).items())
    }
    covariances = None
    if "covariance" in results:
        covariances = fit.solution.inflation * results["covariance"][used]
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
        kinds = ", ".join(counted(failed))
        text = "Such draws tend to be the extreme ones, so the intervals may be too narrow."
        alerts.append(
            ConvergenceWarning(f"Bootstrap draws failed: {kinds}. {text}", use=Use.ESTIMATES)
        )
    if (negative := draws.counts.get(NEGATIVE, 0)) > NOTABLE_FAILURES * draws.counts["used"]:
        text = "They are used, so the intervals may hold values that the model cannot have."
        alerts.append(
            BoundWarning(
                f"{negative} bootstrap draws have a negative variance. {text}", use=Use.ALL
            )
        )
    if draws.counts["used"] < 39:
        alerts.append(
            DataWarning(
                f"{draws.counts['used']} draws are too few for a 95% interval.", use=Use.ESTIMATES
            )
        )
    return alerts


def _screened(fit: Record, drawn: Draw) -> Results:
    """What is kept of a batch of draws. Some that the solver took for minima fail here."""
    problem, theta = fit.solution.problem, drawn.theta
    lower, upper, _ = problem.region
    # A parameter that no unit of a draw informs stays at the estimate, and would seem precise. A
    # draw may well lack the few units behind a nuisance constant, so only `params` count.
    needed = np.isin(range(len(lower)), fit.regular)
    uninformed = ((drawn.peak == 0) & needed).any(axis=1)
    spurious = uninformed | problem.charts.cornered(theta, lower)
    converged = drawn.status == Status.CONVERGED
    touching = ((theta <= lower) | (theta >= upper)) & (lower < upper)
    results = {
        "values": drawn.values,
        "status": np.where(spurious & converged, Status.NOT_A_MINIMUM, drawn.status),
        "on_bound": touching.any(axis=1),
    }
    if drawn.covariance is not None:
        results["covariance"] = drawn.covariance
    return results


def _tests(fit: Record, draws: Draws) -> Tests:
    """The tests of parameters are repeated with the draws' variance. The test of fit is not.

    A draw has only 63% distinct units, so with many moments its criterion is far too large, also
    if the model is imposed on it. A test against such draws would never reject.
    """
    return fit.testing.own() | fit.testing.wald(draws.estimates)


@single_threaded_blas()
def bootstrap(
    fit: Record,
    count: int,
    seed: int,
    interval: str,
    resample: str,
    checkpoint: FilePath | None,
    progress: bool,
) -> Record:
    """Resample the fit of an estimator, before any `derive`."""
    solved = fit.solution
    cov_type = solved.cov_type if interval == "studentised" else None
    starts = solved.found.runs.theta[solved.restarts(fit.regular)]
    draw, batch = resampler(
        solved.problem, resample, seed, count, starts, solved.max_steps, cov_type
    )

    def compute(numbers: Sequence[int]) -> Results:
        return _screened(fit, draw(numbers))

    identity = {
        "task": "bootstrap",
        "seed": seed,
        "list of parameters": list(fit.estimates.names),
        "sample size": [fit.n_units, fit.nobs],
        "studentising": cov_type,
        # A file without this entry holds multinomial draws.
        "kind of resampling": None if resample == "multinomial" else resample,
    }
    results = run_batches(compute, count, batch, identity, checkpoint, progress)
    draws = _collect(fit, results)
    details = fit.account.details | ({"Resampling": "Poisson"} if resample == "poisson" else {})
    resampled = replace(
        fit,
        cov_type="bootstrap",
        interval=interval,
        estimates=draws.estimates,
        draws=draws,
        testing=fit.testing._replace(own=cache(partial(_tests, fit, draws))),
        account=fit.account._replace(details=details),
        origin=fit,
    )
    return resampled.warned(draw_warnings(draws))
