"""Bootstrap a fit."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from jaxpanel.core.inference.bootstrap import draw_weights, poisson_weights
from jaxpanel.core.inference.draws import Resampler, Weights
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
from jaxpanel.runtime import batching, devices
from jaxpanel.runtime.batching import FULL_BYTES, MAX_BATCH, Each
from jaxpanel.runtime.blas import single_threaded_blas
from jaxpanel.runtime.devices import chosen, free_memory
from jaxpanel.runtime.trees import take

# A CPU gains nothing from large batches, and small ones show progress.
CPU_BATCH = 64
# So many draws share one pass over the units on each core.
CPU_WIDTH = 32
# The most that a batch's multinomial weights take.
WEIGHT_BYTES = 1 << 27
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


class _Batches:
    """A bootstrap's draws, batch by batch."""

    def __init__(
        self, fit: Record, count: int, seed: int, resample: str, cov_type: str | None
    ) -> None:
        solved = fit.solution
        self.sample, self.seed, self.poisson = solved.problem.sample, seed, resample == "poisson"
        self.runs = solved.found.runs
        # A draw must inform `params`. It may well lack the few units behind a nuisance constant.
        self.informed = np.isin(range(len(solved.found.best.theta)), fit.regular)
        room = WEIGHT_BYTES // (1 if self.poisson else self.sample.present.size)
        useful = 1 << (count - 1).bit_length()
        if devices.vectorised():
            most = batching.fitting(1, room, min(MAX_BATCH, useful))
        else:
            most = batching.fitting(2, room, min(CPU_WIDTH, useful))
        self.resampler = Resampler(solved.problem, solved.max_steps, cov_type, most)
        self.size = min(CPU_BATCH, max(room, 1))
        if devices.vectorised():
            self.resampler = self.resampler.narrowed(self._like(), free_memory())
            self.size = self.resampler.width
        elif self.resampler.on_disk:
            budget = min(free_memory() // batching.cores(), FULL_BYTES)
            self.resampler = self.resampler.narrowed(self._like(), budget)
            if len(chosen()) == 1:
                self.size = max(self.size, min(self.resampler.width * batching.cores(), room))

    def _like(self) -> Weights:
        if self.poisson:
            return poisson_weights(self.sample, self.seed, [0])
        return Each(batching.as_members(self.sample.present))

    def _weights(self, numbers: Sequence[int]) -> Weights:
        if self.poisson:
            return self.resampler.placed(poisson_weights(self.sample, self.seed, numbers))
        return self.resampler.placed(Each(draw_weights(self.sample, self.seed, numbers)))

    def compute(self, starts: list[int], numbers: Sequence[int]) -> Results:
        """The draws, from these runs' optima."""
        weights = self._weights(numbers)
        drawn = self.resampler.summarise(weights)
        results = self.resampler.estimates(weights, drawn, self.runs.theta[starts], self.informed)
        return take(results, slice(len(numbers)))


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
    solved, cov_type = fit.solution, fit.solution.cov_type if interval == "studentised" else None
    batches = _Batches(fit, count, seed, resample, cov_type)
    identity = {
        "task": "bootstrap",
        "seed": seed,
        "list of parameters": list(fit.estimates.names),
        "sample size": [fit.n_units, fit.nobs],
        "studentising": cov_type,
        # A file without this entry holds multinomial draws.
        "kind of resampling": None if resample == "multinomial" else resample,
    }
    restarts = solved.restarts(fit.regular).tolist()
    compute = partial(batches.compute, restarts)
    results = run_batches(compute, count, batches.size, identity, checkpoint, progress)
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
