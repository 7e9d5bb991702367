"""From a `Model` that has read its data to a `Record`: the search, inference, and every caveat."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import chain, compress
from operator import call
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxpanel.core.criterion import Distance
from jaxpanel.core.infer import infer
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search
from jaxpanel.core.solvers.run import Status
from jaxpanel.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    JaxpanelWarning,
    Use,
)
from jaxpanel.fitting.bounds import bound_warnings
from jaxpanel.fitting.convergence import failure_to_converge
from jaxpanel.fitting.diagnostics import (
    rival_warnings,
    sample_warnings,
    weakness_warnings,
)
from jaxpanel.fitting.fit_tests import fit_tests
from jaxpanel.fitting.model import Model, Tests
from jaxpanel.fitting.parameters import reporting
from jaxpanel.fitting.prediction.predictor import FormulaPredictor
from jaxpanel.fitting.references import (
    effective_units,
    size_warnings,
    small_sample_factor,
    wald_reference,
    weight_warnings,
)
from jaxpanel.fitting.searching import (
    USUAL_STARTS,
    Settings,
    search,
    search_around,
    search_warnings,
)
from jaxpanel.fitting.sensitivity import sensitivity_table
from jaxpanel.results.estimates import Estimates, push_forward
from jaxpanel.results.fit import fit_of
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.identification import describe_rank
from jaxpanel.results.influences import influences_of
from jaxpanel.results.record import UNIT_WEIGHTS, Account, Record, Roles, Testing
from jaxpanel.results.reference import Reference
from jaxpanel.results.solved import Solved
from jaxpanel.results.tables import Table
from jaxpanel.runtime.batching import in_threads
from jaxpanel.runtime.blas import single_threaded_blas
from jaxpanel.runtime.devices import keeping_devices
from jaxpanel.runtime.trees import take

Result = TypeVar("Result")
# These tests take the moments' variance from theory, in which every unit counts alike.
UNWEIGHTED_TESTS = ("overidentification_normal", "sargan")


def _search(model: Model, problem: Problem, settings: Settings) -> Search:
    if isinstance(model.starts, Search):
        return model.starts
    if model.starts is not None:
        return search(problem, model.starts, settings)
    start = model.parameters.start[: len(problem.region.lower)]
    if problem.criterion.quadratic:
        return search(problem, start[None], settings)
    return search_around(problem, start, settings, USUAL_STARTS)


def _solve(model: Model, settings: Settings) -> tuple[Solved, list[JaxpanelWarning]]:
    """The best optimum with its inference, and the warnings of the model's own checks."""
    problem = reporting(model.objective, model.parameters)
    found = _search(model, problem, settings)
    tasks: list[Any] = [partial(infer, problem, found.best.theta, settings.cov_type)]
    if model.checks is not None:
        tasks.append(model.checks)
    inference, *checked = in_threads(call, tasks)
    inflation = 1.0
    if model.small:
        inflation = small_sample_factor(model.usage, inference.rank.rank)
        inference = inference._replace(covariance=inflation * inference.covariance)
    solved = Solved(
        problem,
        found,
        inference,
        model.usage.n_units,
        int(settings.max_steps),
        model.floors or model.parameters.floor.copy,
        settings.cov_type,
        inflation,
    )
    return solved, list(chain(*checked))


def _reference(model: Model, solved: Solved) -> Reference:
    """The distribution of the estimates' statistics."""
    if model.small and model.usage.clusters is None:
        return Reference.of_sandwich(model.usage.n_units, True)
    # The number of surplus conditions that have an estimated efficient weight.
    surplus = model.weighted_surplus
    if solved.problem.criterion.efficient and not model.assumes_normality:
        surplus = solved.inference.df or 0
    return wald_reference(solved.problem, solved.cov_type, surplus)


def _estimates(
    model: Model, solved: Solved, failed: bool
) -> tuple[Estimates, np.ndarray, tuple[str, ...]]:
    """The reported values, their Jacobian in the solver's, and the names of those on a bound."""
    problem = solved.problem
    theta = solved.found.best.theta
    names = model.parameters.names
    values, jacobian = take(problem.reported(theta[None], solved.inference.by_products[None]), 0)
    covariance = jacobian @ solved.inference.covariance @ jacobian.T
    if failed:
        covariance = np.full_like(covariance, np.nan)
    flat = push_forward(jacobian, solved.inference.flat)
    touching = solved.inference.on_bound
    fixed = problem.region.lower == problem.region.upper
    if problem.charts.placed:
        touching = problem.charts.on_edge(theta, *problem.region[:2])
        fixed &= ~problem.charts.covers(len(fixed))
        # At an edge, some coordinates of a chart may move no reported value.
        flat = flat[:, flat.any(axis=0)]
    held = np.pad(touching | fixed, (0, len(names) - len(fixed)))
    estimates = Estimates(names, values, covariance, flat, held, _reference(model, solved))
    return estimates, jacobian, tuple(compress(names, touching))


def _unavailable(test: TestResult, reason: str) -> TestResult:
    return TestResult(test.null, df=test.df, reason=reason)


def _tests(model: Model, solved: Solved, estimates: Estimates, failed: bool) -> Tests:
    tests = dict(model.own_tests(solved))
    if model.has_conditions and "overidentification" not in tests:
        tests = fit_tests(solved, solved.cov_type, model.assumes_normality, model.plain) | tests
    for key, test in tests.items():
        if failed:
            tests[key] = _unavailable(test, "the fit did not converge")
        elif key in UNWEIGHTED_TESTS and model.usage.weights is not None:
            tests[key] = _unavailable(test, "it is not valid with sampling weights")
    return tests | model.wald_tests(estimates)


def _on_demand(function: Callable[..., Result], *arguments: object) -> Callable[[], Result]:
    """Compute once, when the user first asks, on the fit's devices."""
    return cache(keeping_devices(single_threaded_blas()(partial(function, *arguments))))


def _optima(solved: Solved, names: tuple[str, ...]) -> pd.DataFrame:
    found = solved.found
    values = np.zeros((0, len(names)))
    if len(found.optima):
        values = solved.problem.reported(found.runs.theta[found.optima])[0]
    columns = [found.runs.value[found.optima], found.counts, *values.T]
    return pd.DataFrame(dict(enumerate(columns))).set_axis(["criterion", "starts", *names], axis=1)


def _account(model: Model, solved: Solved) -> Account:
    usage = model.usage
    details = dict(model.details)
    if usage.weights is not None:
        effective = effective_units(solved.problem.sample)
        details[UNIT_WEIGHTS] = f"{usage.weights.name}, {effective:.0f} effective units"
    endings = Counter[int](solved.found.runs.status)
    runs = {Status(code).label: count for code, count in sorted(endings.items())}
    optima = _on_demand(_optima, solved, model.parameters.names)
    return Account(details, usage.n_clusters, usage.dropped, runs, optima)


def _record(model: Model, solved: Solved, failed: bool) -> Record:
    table = model.parameters
    usage = model.usage
    inference = solved.inference
    estimates, jacobian, on_bound = _estimates(model, solved, failed)
    primary = table.positions(table.shown) or table.positions(table.names)
    tables: dict[str, Table] = {}
    if isinstance(solved.problem.criterion, Distance) and not failed:
        arguments = solved, jacobian, estimates, list(primary), model.moments
        tables["moment_sensitivity"] = keeping_devices(partial(sensitivity_table, *arguments))
    return Record(
        model=model.name,
        criterion=float(solved.found.best.value),
        converged=not failed,
        nobs=usage.nobs,
        n_units=usage.n_units,
        n_moments=None if inference.df is None else inference.df + inference.rank.rank,
        cov_type=solved.cov_type,
        interval="wald" if failed else model.interval,
        identification=describe_rank(inference.rank, table.names, estimates.flat),
        on_bound=on_bound,
        notes=(),
        estimates=estimates,
        roles=Roles(primary, table.layout and table.layout.natural, model.dynamics),
        testing=Testing(_on_demand(_tests, model, solved, estimates, failed), model.wald_tests),
        account=_account(model, solved),
        tables=tables,
        solved=solved,
        influences=influences_of(solved, usage.ids, usage.cluster_labels).through(jacobian),
        predictor=FormulaPredictor(usage, estimates, primary, model.equation),
    )


def _warnings(model: Model, record: Record, failure: str | None) -> Iterator[JaxpanelWarning]:
    """What any fit must say of its search, its identification and its standard errors."""
    solved = record.solution
    if failure:
        text = f"{failure} There are no standard errors or tests."
        yield ConvergenceWarning(text, use=Use.NOTHING)
        if not record.identification.identified:
            yield IdentificationWarning(str(record.identification), use=Use.NOTHING)
    else:
        yield from search_warnings(solved.found, record.n_units)
        if not record.identification.identified:
            text = f"{record.identification} Fix or remove such parameters."
            yield IdentificationWarning(text, use=Use.OTHERS)
    yield from bound_warnings(solved.inference, record.estimates.names, record.on_bound)
    if not failure:
        yield from rival_warnings(record)
        yield from weakness_warnings(record, model.parameters.positions(model.delicate))
        yield from weight_warnings(record.estimates.reference)
        yield from size_warnings(solved.problem.sample)


def _with_extras(model: Model, record: Record) -> Record:
    """Add the tests and tables that the model computes from its fit, once the user asks."""
    fit = fit_of(record)
    tables: dict[str, Table] = {}
    for name, table in model.tables.items():
        if isinstance(table, pd.DataFrame):
            tables[name] = table.copy
        else:
            tables[name] = keeping_devices(partial(table, fit))
    testing = record.testing
    if model.tests is not None and record.converged:
        testing = testing._replace(later=_on_demand(model.tests, fit))
    return replace(record, tables=tables | record.tables, testing=testing)


def estimate(model: Model, settings: Settings) -> Record:
    """Fit a model that has read its data. A staged estimator calls this for its inner fits."""
    if model.cov_type is not None:
        settings = replace(settings, cov_type=model.cov_type)
    solved, checked = _solve(model, settings)
    failure = model.failure or failure_to_converge(solved.found, solved.inference, solved.problem)
    record = _record(model, solved, bool(failure))
    alerts = [*sample_warnings(model.usage), *model.alerts, *checked]
    record = record.warned([*alerts, *_warnings(model, record, failure)])
    if model.finish is not None:
        record = model.finish(record)
    return _with_extras(model, record)
