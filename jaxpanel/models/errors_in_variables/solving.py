"""Solve one set of conditions, from starts that the data give."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Real

import jax
import numpy as np
from jax import Array

from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.objectives.groups import ByGroup, Grouped
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.levenberg import WARM
from jaxpanel.core.solvers.minimise import run_starts
from jaxpanel.core.solvers.multistart import Search, distinct_optima
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample, thinned
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.data.usage import Usage
from jaxpanel.errors import DataError, JaxpanelWarning, ModelError, listing
from jaxpanel.fitting.diagnostics import sample_warnings
from jaxpanel.fitting.estimation import Description, conclude
from jaxpanel.fitting.fit_tests import effective_fit_test
from jaxpanel.fitting.running import check_memory
from jaxpanel.fitting.searching import Further, Settings, search
from jaxpanel.models.errors_in_variables.averaging import Averaged
from jaxpanel.models.errors_in_variables.statistics import Cumulants, Design, LogCf
from jaxpanel.models.errors_in_variables.strength import check_modulus, check_strength, check_weight
from jaxpanel.options import check_choice, check_count
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.record import Record
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import stack, take

# In standard deviations of the outcome for one of the regressor.
HORIZON = 1e3
NODES = 3
FIRST_ROUND, LATER_ROUND = 8, 16
PILOT_CHUNKS = 4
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


@program()
def _reweighted(estimator: Gmm, anchor: Array, summaries: Staged) -> Staged:
    return estimator.reweighted(anchor, summaries)._replace(sample=None)


@dataclass(frozen=True)
class Method:
    """An estimator, the options of its search, and whether it is `averaged` over periods."""

    statistic: LogCf | Cumulants
    weight: str
    settings: Settings
    averaged: bool = False

    @property
    def first_step(self) -> Gmm:
        """The criterion with a fixed weight."""
        return Gmm(Averaged(self.statistic) if self.averaged else self.statistic)

    @property
    def two_step(self) -> bool:
        """Whether the weight is estimated."""
        return self.weight == "efficient"

    @property
    def estimator(self) -> Gmm:
        """The engine's criterion."""
        return replace(self.first_step, weighting="two-step" if self.two_step else "one-step")

    @property
    def name(self) -> str:
        """The method in words."""
        return "log CF" if isinstance(self.statistic, LogCf) else "cumulants"

    @property
    def details(self) -> dict[str, str]:
        """Lines for the summary."""
        return {"Order": str(self.statistic.order), "Weight": self.weight}

    def _search(self, problem: Problem, points: np.ndarray, further: Further) -> Search:
        """If all starts meet in a part of a large sample, they go on from there as one."""
        part = None if problem.criterion.quadratic else thinned(problem.sample, PILOT_CHUNKS)
        if part is not None:
            summaries = summarise(self.first_step, part, problem.summaries._replace(sample=None))[0]
            summaries = summaries._replace(
                tuning=problem.summaries.tuning, weight=problem.summaries.weight
            )
            pilot = search(problem._replace(summaries=summaries), points, self.settings)
            if pilot.counts.tolist() == [len(points)]:
                start, steps = pilot.best.theta[None], int(self.settings.max_steps)
                found = distinct_optima(
                    run_starts(
                        problem.criterion,
                        problem.summaries,
                        start,
                        problem.region,
                        steps,
                        damping=WARM,
                    )
                )
                if len(found.optima):
                    return Search(take(found.runs, [0] * len(points)), found.optima, pilot.counts)
        # A few starts can agree on the wrong optimum, so they are believed only if its misfit is
        # no more than sampling error: a chi-square's mean and two of its standard deviations.
        count = self.statistic.count
        good_fit = (count + 2 * np.sqrt(2 * count)) / problem.sample.groups
        return search(problem, points, self.settings, further, good_fit)

    def solve(self, sample: Sample, design: Design, where: str) -> tuple[Problem, Search]:
        """Search in each step. `where` names the group in messages."""
        count = self.statistic.count
        size, first = self.statistic.mismeasured, self.first_step
        check_memory(
            16.0 * count * (CHUNK_ROWS + count),
            f"Inference on {count} conditions",
            "Use a lower order, or fewer variables.",
        )
        region = Region.unbounded(size)._replace(horizon=np.full(size, HORIZON))
        guess = Staged(None, design, np.zeros(size), region, np.zeros(count))
        summaries = summarise(first, sample, guess)[0]._replace(sample=sample)
        covariance = np.asarray(self.statistic.net_covariance(jax.device_get(summaries.stage)))
        if self.averaged:
            covariance = covariance.mean(axis=0)
        covariance = covariance[: size + 1, : size + 1]
        starts = 1 if first.quadratic else self.settings.first_round(FIRST_ROUND)
        points = starting_points(covariance, starts, self.settings.seed)
        further = partial(further_points, covariance)
        problem = Problem(first, first, sample, summaries, region)
        found = self._search(problem, points, further)
        if not self.two_step:
            return problem, found

        anchor, estimator = found.best.theta, self.estimator
        summaries = _reweighted(estimator, anchor, summaries)._replace(sample=sample)
        groups = sample.groups
        if groups <= count or not np.isfinite(summaries.weight).all():
            raise DataError(
                f"The variance of the {count} conditions is singular{where}, with {groups} "
                "independent observations. Use a lower order, or the default method and weight."
            )
        problem = Problem(estimator, estimator, sample, summaries, region)
        return problem, self._search(problem, np.vstack([anchor, points[1:]]), further)

    def fit(
        self,
        sample: Sample,
        design: Design,
        description: Description,
        scale: np.ndarray | float,
        where: str = "",
    ) -> Record:
        """Solve, and check the strength of the identification. `scale` restores the units."""
        problem, found = self.solve(sample, design, where)
        strength = cache(partial(check_strength, self.statistic, problem.summaries))

        def checks() -> list[JaxpanelWarning]:
            modulus = check_modulus(self.statistic, found.best.theta, problem.summaries)
            weight = check_weight(self.statistic, sample) if self.two_step else []
            return strength()[1] + modulus + weight

        details = dict(description.details)
        if isinstance(self.statistic, LogCf):
            outcome = design.scales[self.statistic.mismeasured]
            bandwidths = np.asarray(problem.summaries.tuning) / outcome
            details["Bandwidth"] = f"{bandwidths.min():.4g}"
            if self.averaged:
                details["Bandwidth"] += f" to {bandwidths.max():.4g}"
        description = replace(
            description,
            details=details,
            checks=checks,
            own_tests=lambda solved: effective_fit_test(solved) | {"identification": strength()[0]},
        )
        return conclude(problem._replace(scale=scale), found, description, self.settings)


def read_method(
    method: str,
    order: int | None,
    weight: str | None,
    settings: Settings,
    size: int,
    blocks: tuple[int, ...],
    reports: bool,
    intercept: bool,
) -> Method:
    """Check the options, and fill in their defaults. The last four arguments are `Partialled`'s."""
    check_choice("method", method, list(ORDERS))
    order = ORDERS[method][0] if order is None else check_count("order", order)
    check_choice(f'With method="{method}", order', order, ORDERS[method])
    weight = ("standardised" if order == 2 else "efficient") if weight is None else weight
    shared = (size, blocks, order, reports, intercept)
    if method == "cumulant":
        check_choice('With method="cumulant", weight', weight, ("efficient", "standardised"))
        return Method(Cumulants(*shared), weight, settings)
    check_choice("weight", weight, ("standardised", "paper", "efficient"))
    # Neighbouring nodes say nearly the same, so an efficient weight can use only one.
    efficient = weight == "efficient"
    nodes = 1 if efficient else NODES
    return Method(LogCf(*shared, nodes, weight == "paper", efficient), weight, settings)


def read_bandwidth(bandwidth: object, method: str) -> float:
    """A positive number, or NaN for the default."""
    if bandwidth is None:
        return np.nan
    if method != "logcf" or not isinstance(bandwidth, Real) or not 0 < float(bandwidth) < np.inf:
        raise ModelError(
            f'bandwidth needs method="logcf" and a positive number, not {bandwidth!r}.'
        )
    return float(bandwidth)


@program()
def _collect(summary: ByGroup, summaries: Grouped) -> Grouped:
    return summary.collect(summaries)._replace(sample=None)  # type: ignore[arg-type]


def collect(method: Method, sample: Sample, fits: Mapping[str, Record]) -> tuple[ByGroup, Grouped]:
    """Join the groups' fits, and estimate the covariance across them."""
    solved = [fit.solution for fit in fits.values()]
    inner = stack([each.problem.summaries._replace(sample=None) for each in solved])
    thetas, summary = (
        np.stack([each.found.best.theta for each in solved]),
        ByGroup(method.estimator),
    )
    summaries = jax.device_get(_collect(summary, Grouped(sample, inner, thetas)))
    return summary, summaries._replace(sample=sample)


def gather_tests(fits: Mapping[str, Record]) -> dict[str, TestResult]:
    """The groups' tests, each with its group's name."""
    return {f"{key}[{name}]": test for name, fit in fits.items() for key, test in fit.tests.items()}


def gather_warnings(fits: Mapping[str, Record], lead: str, usage: Usage) -> list[JaxpanelWarning]:
    """Each of the groups' warnings once, with the groups that gave it; not those of `usage`."""
    groups: dict[tuple[type[JaxpanelWarning], str, str], list[str]] = {}
    common = set(map(str, sample_warnings(usage)))
    for name, fit in fits.items():
        for alert in (alert for alert in fit.alerts if str(alert) not in common):
            groups.setdefault((type(alert), alert.args[0], alert.use), []).append(name)
    return [
        kind(f"{lead} {listing(names)}: {text}", use=use)
        for (kind, text, use), names in groups.items()
    ]
