"""Solve linear moments, and say what their number and rank imply."""

from collections.abc import Callable, Iterable

import numpy as np

from jaxpanel.core.objectives.linear_gmm import LinearGmm, Steps, generalised_whitener, projector
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import Flag
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.instruments import errors
from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.errors import DataWarning, JaxpanelWarning, ModelError, Use
from jaxpanel.fitting.estimation import Description, conclude
from jaxpanel.fitting.references import moment_reference
from jaxpanel.fitting.running import check_memory
from jaxpanel.fitting.searching import Settings, search
from jaxpanel.models.linear.instruments import Instruments
from jaxpanel.options import check_choice
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.record import Record
from jaxpanel.runtime.trees import PyTree

STEP_NAMES = {1: "one-step", 2: "two-step", "iterated": "iterated"}
OBSERVATIONS_PER_MOMENT = 2


def read_settings(steps: int | str, cov_type: str) -> Settings:
    """Check the options that choose the steps and the variance."""
    check_choice("steps", steps, list(STEP_NAMES))
    check_choice("cov_type", cov_type, ("robust", "unadjusted"))
    return Settings(cov_type)


def check_size(instruments: Instruments, parameters: int, remedy: str) -> None:
    """Refuse too few instruments for the parameters, or too many for the memory."""
    count, entries = len(instruments.moments), instruments.entry_count
    if count < max(parameters, 1):
        raise ModelError(
            f"The order condition fails: {count} instruments for {parameters} parameters. "
            "Add instruments, lags or periods."
        )
    floats = 4.0 * entries**2 + 24.0 * count**2 + 2.0 * CHUNK_ROWS * entries * parameters
    check_memory(floats, f"GMM with {count} instruments", remedy)


def prepare(
    gmm: LinearGmm, sample: Sample, instruments: Instruments, make_design: Callable[[], PyTree]
) -> tuple[Problem, bool, int]:
    """Take the earlier steps, after removing from `instruments` those that the others imply.

    Also returns whether the steps settled, and how many instruments were removed.
    """

    def run() -> tuple[Steps, Flag]:
        unlimited = np.full(2, len(instruments.moments))
        return summarise(gmm, sample, Steps(sample, make_design(), unlimited))

    summaries, settled = run()
    kept = independent_columns(np.asarray(summaries.products.first_variance))
    size = summaries.products.cross.shape[1] - 1
    if redundant := int((~kept).sum()):
        instruments.moments = [m for m, keep in zip(instruments.moments, kept, strict=True) if keep]
        check_size(instruments, size, "")
        summaries, settled = run()
        size = summaries.products.cross.shape[1] - 1
    return Problem(gmm, gmm, sample, summaries, Region.unbounded(size)), bool(settled), redundant


def quadratic_minimum(cross: np.ndarray, weight: np.ndarray) -> tuple[float, int]:
    """The criterion's minimum under the root of a weight matrix, and its Jacobian's rank."""
    mapping, rank = projector(weight, cross)
    residuals = weight @ errors(mapping @ cross[:, 0], cross)
    return float(residuals @ residuals), int(rank)


def efficient_minimum(cross: np.ndarray, variance: np.ndarray) -> tuple[float, int]:
    """The same under the generalised inverse of the moments' variance."""
    return quadratic_minimum(cross, generalised_whitener(variance)[0])


def describe_count(problem: Problem, redundant: int) -> str:
    """The number of instruments, for a summary."""
    return f"{len(problem.summaries.variance)}" + f", and {redundant} redundant" * bool(redundant)


def hansen_test(problem: Problem) -> TestResult:
    """Hansen's test, which takes the second step also for a one-step fit."""
    cross, variance = map(
        np.asarray, (problem.summaries.products.cross, problem.summaries.variance)
    )
    value, rank = efficient_minimum(cross, variance)
    stat, df = problem.sample.n_units * value, len(cross) - rank
    return moment_reference(problem.sample).uncentred_test("All instruments are valid", stat, df)


def is_singular(problem: Problem) -> bool:
    """Whether the moments' variance is."""
    return bool(np.asarray(problem.summaries.deficiency)[0] > 0)


def count_warnings(problem: Problem, remedy: str) -> Iterable[JaxpanelWarning]:
    """Warn of a singular weight, or of many instruments for the units."""
    count, groups = len(problem.summaries.variance), problem.sample.groups
    kind = "units" if problem.sample.clusters is None else "clusters"
    facts = f"{count} instruments for {groups} {kind}"
    if is_singular(problem):
        yield DataWarning(
            f"With {facts}, the moments' variance is singular, and a generalised inverse stands in "
            f"for the weight. Hansen's test is unreliable. {remedy}",
            use=Use.IF_ONE_STEP,
        )
    elif groups < OBSERVATIONS_PER_MOMENT * count:
        yield DataWarning(
            f"{facts} bias the estimates and weaken Hansen's test. {remedy}", use=Use.IF_STABLE
        )


def finish(problem: Problem, settled: bool, description: Description, settings: Settings) -> Record:
    """Take the last step, and the inference."""
    found = search(problem, np.zeros((1, len(problem.region.lower))), settings)
    failure = (
        None
        if settled
        else "The iterated weight did not settle, or the fit is perfect. Use fewer steps."
    )
    return conclude(problem, found, description, settings, failure)
