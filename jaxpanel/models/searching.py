"""The search for the lowest optimum: its options, and what it may have missed."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxpanel.engine.inference import COV_TYPES
from jaxpanel.engine.multistart import SAME_VALUE, SOLVERS, Search, distinct_optima, run_starts
from jaxpanel.engine.problem import Problem
from jaxpanel.engine.solution import Status
from jaxpanel.errors import ConvergenceWarning, JaxpanelWarning, ModelError
from jaxpanel.models.convergence import ENDINGS
from jaxpanel.options import check_choice, check_count


@dataclass(frozen=True)
class Settings:
    """The options that every estimator takes."""

    cov_type: str
    starts: int = 1
    seed: int = 0
    max_steps: int = 1000
    solver: str = "lm"

    def __post_init__(self) -> None:
        check_choice("cov_type", self.cov_type, COV_TYPES)
        check_choice("solver", self.solver, SOLVERS)
        check_count("starts", self.starts)
        check_count("seed", self.seed, 0)
        check_count("max_steps", self.max_steps)


def search(problem: Problem, starts: np.ndarray, settings: Settings) -> Search:
    """Solve from each row of `starts`."""
    if settings.cov_type == "unadjusted" and (
        problem.sample.clusters is not None or not problem.criterion.efficient
    ):
        raise ModelError(
            'cov_type="unadjusted" holds only for an efficient method and independent units, and '
            'would be wrong here. Use "robust".'
        )
    criterion, summaries, region = problem.criterion, problem.summaries, problem.region
    return distinct_optima(
        run_starts(criterion, summaries, starts, region, int(settings.max_steps), settings.solver)
    )


def search_warnings(found: Search, size: int) -> Iterable[JaxpanelWarning]:
    """Warn if a lower optimum may exist."""
    runs, best = found.runs, found.best
    lower = np.flatnonzero(size * (best.value - runs.value) > 1e-3 * best.magnitude)
    if len(lower):
        run = lower[runs.value[lower].argmin()]
        yield ConvergenceWarning(
            f"The estimate is the lowest optimum found, at {best.value:.6g}, but another run "
            f"reached {runs.value[run]:.6g} and then {ENDINGS[Status(runs.status[run])]}."
        )
    if (
        len(found.optima) > 1
        and found.counts[0] == 1
        and runs.value[found.optima[1]] > best.value + SAME_VALUE * best.magnitude
    ):
        yield ConvergenceWarning(
            f"Only one of {len(runs.value)} starts reached the lowest optimum, so a lower one may "
            "have been missed. Try more starts."
        )
