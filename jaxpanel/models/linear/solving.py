"""Solve linear moments, and say what their number and rank imply."""

from collections.abc import Callable, Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxpanel.core.objectives.linear_gmm import LinearGmm, Steps, generalised_whitener, projector
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.instruments import errors
from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.data.collinearity import independent_columns
from jaxpanel.errors import DataWarning, JaxpanelWarning, ModelError, Use
from jaxpanel.fitting.references import moment_reference
from jaxpanel.fitting.running import check_memory
from jaxpanel.models.linear.instruments import Instruments
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.runtime.trees import PyTree

STEP_NAMES = {1: "one-step", 2: "two-step", "iterated": "iterated"}
OBSERVATIONS_PER_MOMENT = 2
UNSETTLED = "The iterated weight did not settle, or the fit is perfect. Use fewer steps."


class Prepared(NamedTuple):
    """A problem before its last step, any failure so far, and the instruments that were removed."""

    problem: Problem
    failure: str | None
    redundant: int = 0

    def describe_count(self) -> str:
        """The number of instruments, for a summary."""
        count = len(self.problem.summaries.variance)
        if self.redundant:
            return f"{count}, and {self.redundant} redundant"
        return str(count)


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


def earlier_steps(gmm: LinearGmm, sample: Sample, design: PyTree) -> Prepared:
    """Take all steps but the last. Unlike a draw, the sample itself may lack any rank."""
    unlimited = np.full(2, np.iinfo(int).max)
    steps, settled = summarise(gmm, sample, Steps(sample, design, unlimited))
    problem = Problem(gmm, gmm, sample, steps, Region.unbounded(len(steps.anchor)))
    return Prepared(problem, None if settled else UNSETTLED)


def prepare(
    gmm: LinearGmm, sample: Sample, instruments: Instruments, make_design: Callable[[], PyTree]
) -> Prepared:
    """The same, after removing from `instruments` those that the others imply."""
    prepared = earlier_steps(gmm, sample, make_design())
    steps = prepared.problem.summaries
    kept = independent_columns(np.asarray(steps.products.first_variance))
    if kept.all():
        return prepared
    instruments.moments = list(compress(instruments.moments, kept))
    check_size(instruments, len(steps.anchor), "")
    return earlier_steps(gmm, sample, make_design())._replace(redundant=int((~kept).sum()))


def quadratic_minimum(cross: np.ndarray, weight: np.ndarray) -> tuple[float, int]:
    """The criterion's minimum under the root of a weight matrix, and its Jacobian's rank."""
    mapping, rank = projector(weight, cross)
    residuals = weight @ errors(mapping @ cross[:, 0], cross)
    return float(residuals @ residuals), int(rank)


def efficient_minimum(cross: np.ndarray, variance: np.ndarray) -> tuple[float, int]:
    """The same under the generalised inverse of the moments' variance."""
    return quadratic_minimum(cross, generalised_whitener(variance)[0])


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
