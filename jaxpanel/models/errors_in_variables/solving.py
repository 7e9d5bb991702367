"""Solve one set of conditions, from starts that the data give."""

from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np

from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.problem import Problem
from jaxpanel.core.shapes import Theta
from jaxpanel.core.solvers.levenberg import WARM
from jaxpanel.core.solvers.minimise import run_starts
from jaxpanel.core.solvers.multistart import Search, distinct_optima
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample, thinned
from jaxpanel.errors import DataError, JaxpanelWarning, ModelError
from jaxpanel.fitting.fit_tests import effective_fit_test
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.running import check_memory
from jaxpanel.fitting.searching import Further, Settings, search
from jaxpanel.fitting.weighting import posed
from jaxpanel.models.errors_in_variables.conditions import (
    Cumulants,
    Design,
    LogCf,
    Partialled,
    Variables,
)
from jaxpanel.models.errors_in_variables.strength import check_modulus, check_strength, check_weight
from jaxpanel.options import check_choice, check_count
from jaxpanel.runtime.programs import fetched, program
from jaxpanel.runtime.trees import take

# In standard deviations of the outcome for one of the regressor.
HORIZON = 1e3
NODES = 3
FIRST_ROUND, LATER_ROUND = 8, 16
PILOT_CHUNKS = 4
# Up to so many rows, only the solver's pass is compiled. Beyond, NumPy would slow repeated fits.
NUMPY_ROWS = 1 << 14
ORDERS = {"logcf": (2, 3), "cumulant": (3, 4, 5, 6, 7, 8)}


def _mixtures(covariance: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The slopes for each row of `shares` of the reverse regressions and then the direct one."""
    precision = np.linalg.inv(covariance)
    nulls = precision / np.sqrt(np.diag(precision)) * np.where(precision[-1] < 0, -1, 1)
    mixed = shares @ nulls.T
    return -mixed[:, :-1] / mixed[:, -1:]


def starting_points(covariance: np.ndarray, count: int, seed: int) -> np.ndarray:
    """OLS, then mixtures of the direct and the reverse regressions, which bracket the truth.

    `covariance` is that of the regressors and then the outcome.
    """
    among_reverse = np.random.default_rng(seed).dirichlet(np.ones(len(covariance) - 1), count)
    reverse = np.linspace(0.0, 0.9, count)[:, None]
    return _mixtures(covariance, np.hstack([reverse * among_reverse, 1 - reverse]))


def further_points(covariance: np.ndarray, found: Search, rng: np.random.Generator) -> np.ndarray:
    """Mixtures that favour the edges of the bracket, which the first round covers thinly.

    None lies outside: there the criterion ripples, and a minimum implies a negative variance.
    """
    return _mixtures(covariance, rng.dirichlet(np.full(len(covariance), 0.7), LATER_ROUND))


@program(portable=True)
def _prepared(conditions: Partialled, summaries: Staged) -> Staged:
    return conditions.prepared(summaries)._replace(sample=None)


def _sized(conditions: Partialled, sample: Sample, design: Design) -> Partialled:
    return replace(conditions, small=sample.present.size * design.periods.size <= NUMPY_ROWS)


@dataclass(frozen=True)
class Method:
    """An estimator, and the options of its search."""

    conditions: Partialled
    weight: str
    settings: Settings

    @property
    def name(self) -> str:
        """The method in words."""
        return "cumulants" if self.conditions.linear else "log CF"

    @property
    def details(self) -> dict[str, str]:
        """Lines for the summary."""
        return {"Order": str(self.conditions.statistic.order), "Weight": self.weight}

    def _after_pilot(self, problem: Problem, points: np.ndarray) -> Search | None:
        """If all starts meet in a part of a large sample, they go on from there as one."""
        part = thinned(problem.sample, PILOT_CHUNKS)
        if part is None:
            return None
        conditions = _sized(self.conditions, part, problem.summaries.design)
        summaries = problem.summaries._replace(sample=part)
        summaries = summaries._replace(stage=fetched(_prepared(conditions, summaries)).stage)
        pilot = search(problem._replace(summaries=summaries), points, self.settings)
        if pilot.counts.tolist() != [len(points)]:
            return None
        whole = problem.criterion, problem.summaries, pilot.best.theta[None], problem.region
        found = distinct_optima(run_starts(*whole, int(self.settings.max_steps), damping=WARM))
        if not len(found.optima):
            return None
        return Search(take(found.runs, [0] * len(points)), found.optima, pilot.counts)

    def _search(self, problem: Problem, points: np.ndarray, further: Further) -> Search:
        if problem.criterion.quadratic:
            return search(problem, points[:1], self.settings)
        found = self._after_pilot(problem, points)
        if found is not None:
            return found
        # A few starts can agree on the wrong optimum, so they are believed only if its misfit is
        # no more than sampling error: a chi-square's mean and two of its standard deviations.
        count = self.conditions.statistic.count
        good_fit = (count + 2 * np.sqrt(2 * count)) / problem.sample.groups
        return search(problem, points, self.settings, further, good_fit)

    def solve(self, sample: Sample, design: Design, where: str = "") -> tuple[Problem, Search]:
        """Search in each step. `where` names the group in messages."""
        conditions = _sized(self.conditions, sample, design)
        count = conditions.statistic.count
        size = conditions.statistic.variables.mismeasured
        check_memory(
            16.0 * count * (CHUNK_ROWS + count),
            f"Inference on {count} conditions",
            "Use a lower order, or fewer variables.",
        )
        region = Region.unbounded(size)._replace(horizon=np.full(size, HORIZON))
        summaries = Staged.of(sample, np.zeros(size), region, count, design)
        summaries = fetched(_prepared(conditions, summaries))
        covariance = summaries.stage.net_covariance.mean(axis=0)[: size + 1, : size + 1]
        starts = self.settings.first_round(FIRST_ROUND)
        points = starting_points(covariance, starts, self.settings.seed)

        def from_anchor(step: Gmm, staged: Staged) -> Search:
            own = np.vstack([staged.anchor, points[1:]])
            return self._search(posed(step, staged), own, partial(further_points, covariance))

        def find(step: Gmm, staged: Staged) -> tuple[Theta, bool]:
            # The weight is valid at any first estimate, so that search need not have converged.
            return from_anchor(step, staged).best.theta, True

        gmm = Gmm(conditions, "two-step" if self.weight == "efficient" else "one-step")
        summaries, regular = gmm.steps(summaries._replace(sample=sample, anchor=points[0]), find)
        if gmm.efficient and (sample.groups <= count or not regular):
            raise DataError(
                f"The variance of the {count} conditions is singular{where}, with {sample.groups} "
                "independent observations. Use a lower order, or the default method and weight."
            )
        return posed(gmm, summaries), from_anchor(gmm, summaries)

    def solved(self, model: Model, sample: Sample, design: Design, where: str = "") -> Model:
        """Give a `model` its solved problem, and the checks of its identification."""
        problem, found = self.solve(sample, design, where)
        gmm: Any = problem.criterion
        strength = cache(partial(check_strength, gmm.conditions, problem.summaries))

        def checks() -> list[JaxpanelWarning]:
            alerts = strength()[1] + check_modulus(
                gmm.conditions, found.best.theta, problem.summaries
            )
            if gmm.efficient:
                alerts += check_weight(gmm.conditions, problem.summaries)
            return alerts

        details = dict(model.details)
        if not gmm.quadratic:
            bandwidths = problem.summaries.tuning / design.scales[len(found.best.theta)]
            details["Bandwidth"] = f"{bandwidths.min():.4g}"
            if len(bandwidths) > 1:
                details["Bandwidth"] += f" to {bandwidths.max():.4g}"
        return replace(
            model,
            objective=problem,
            starts=found,
            details=details,
            checks=checks,
            own_tests=lambda solved: effective_fit_test(solved) | {"identification": strength()[0]},
        )


def read_statistic(
    method: str, order: int | None, weight: str | None, variables: Variables
) -> tuple[LogCf | Cumulants, str]:
    """Check the options, and return the statistic and its weight."""
    check_choice("method", method, list(ORDERS))
    order = ORDERS[method][0] if order is None else check_count("order", order)
    check_choice(f'With method="{method}", order', order, ORDERS[method])
    if weight is None:
        weight = "standardised" if order == 2 else "efficient"
    if method == "cumulant":
        check_choice('With method="cumulant", weight', weight, ("efficient", "standardised"))
        return Cumulants(variables, order), weight
    check_choice("weight", weight, ("standardised", "paper", "efficient"))
    if weight == "efficient":
        # Neighbouring nodes say nearly the same, so an efficient weight can use only one.
        return LogCf(variables, order, nodes=1, raw=False, odd=True), weight
    return LogCf(variables, order, NODES, raw=weight == "paper", odd=False), weight


def read_bandwidth(bandwidth: object, method: str) -> float:
    """A positive number, or NaN for the default."""
    if bandwidth is None:
        return np.nan
    if method != "logcf" or not isinstance(bandwidth, Real) or not 0 < float(bandwidth) < np.inf:
        raise ModelError(
            f'bandwidth needs method="logcf" and a positive number, not {bandwidth!r}.'
        )
    return float(bandwidth)
