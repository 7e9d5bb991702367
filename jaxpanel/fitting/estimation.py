"""The steps that all estimators share: from a solved problem to a `Record`, with every caveat."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, partial
from itertools import chain
from operator import call
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxpanel.core.criterion import Distance
from jaxpanel.core.infer import Inference, infer
from jaxpanel.core.layout import Layout
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search
from jaxpanel.core.solvers.run import Status
from jaxpanel.data.usage import Usage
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
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.parameters import reporting
from jaxpanel.fitting.prediction.coefficients import Equation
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
from jaxpanel.fitting.sensitivity import MomentUnits, sensitivity_table
from jaxpanel.results.estimates import Estimates, push_forward
from jaxpanel.results.fit import fit_of
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.identification import describe_rank
from jaxpanel.results.influences import influences_of
from jaxpanel.results.long_run import Dynamics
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


@dataclass(frozen=True)
class Description:
    """How a model presents itself.

    Attributes
    ----------
    names, primary
        The reported parameters, and the positions of `params` among them; by default all.
    details
        Lines for the head of the summary.
    assumes_normality
        Whether the criterion is efficient only for normal data. `plain` is false if it is not
        even then, because of a first stage.
    wald_tests
        The model's tests of its parameters. The bootstrap repeats them with its own variance.
    own_tests, later_tests
        Its other tests, which may replace the test of fit; and those that need further fits, which
        the bootstrap leaves alone. All tests wait until the user reads them.
    dynamics
        What `long_run` needs, in a model that may have the outcome's lags as regressors.
    checks
        Further warnings. They are computed beside the standard errors.
    delicate
        The positions of the parameters to check for weak identification.
    floors
        Gives the reported values below which a variance is negative, for the bootstrap to count.
    moments
        The labels and units of a distance's moments.
    weighted_surplus
        The surplus conditions behind each estimate, if they have an estimated efficient weight
        although the criterion as a whole is not efficient.
    small
        Whether the variance has Stata's factor for small samples, and the statistics Student's t.
    has_conditions
        False if the model can never have surplus conditions, and so shows no test of them.
    interval
        The basis of the fit's intervals, p-values and tests: "wald" or "criterion".
    equation
        What residuals need to know, beyond the formula and the labels.
    """

    model: str
    names: tuple[str, ...]
    usage: Usage
    details: dict[str, str] = field(default_factory=dict)
    layout: Layout | None = None
    primary: tuple[int, ...] | None = None
    assumes_normality: bool = False
    plain: bool = True
    wald_tests: Callable[[Estimates], dict[str, TestResult]] = lambda _: {}
    tables: dict[str, Table] = field(default_factory=dict)
    own_tests: Callable[[Solved], dict[str, TestResult]] = lambda _: {}
    later_tests: Callable[[], dict[str, TestResult]] = dict
    dynamics: Dynamics | None = None
    delicate: Sequence[int] = ()
    floors: Callable[[], np.ndarray | float] = lambda: -np.inf
    moments: MomentUnits | None = None
    weighted_surplus: int = 0
    small: bool = False
    has_conditions: bool = True
    interval: str = "wald"
    alerts: Sequence[JaxpanelWarning] = ()
    checks: Callable[[], Sequence[JaxpanelWarning]] | None = None
    equation: Equation = field(default_factory=Equation)


def _tests(
    solved: Solved, description: Description, cov_type: str, estimates: Estimates, failed: bool
) -> dict[str, TestResult]:
    tests = description.own_tests(solved)
    if description.has_conditions and "overidentification" not in tests:
        tests = (
            fit_tests(solved, cov_type, description.assumes_normality, description.plain) | tests
        )
    if description.usage.weights is not None:
        for key in tests.keys() & UNWEIGHTED_TESTS:
            reason = "it is not valid with sampling weights"
            tests = tests | {key: TestResult(tests[key].null, df=tests[key].df, reason=reason)}
    if failed:
        reason = "the fit did not converge"
        tests = {key: TestResult(t.null, df=t.df, reason=reason) for key, t in tests.items()}
    return tests | description.wald_tests(estimates)


def _details(description: Description, problem: Problem) -> dict[str, str]:
    if (weights := description.usage.weights) is None:
        return description.details
    effective = f"{effective_units(problem.sample):.0f} effective units"
    return description.details | {UNIT_WEIGHTS: f"{weights.name}, {effective}"}


def _surplus(problem: Problem, inference: Inference, description: Description) -> int:
    """The number of surplus conditions that have an estimated efficient weight."""
    if problem.criterion.efficient and not description.assumes_normality:
        return inference.df or 0
    return description.weighted_surplus


def _on_demand(function: Callable[..., Result], *arguments: object) -> Callable[[], Result]:
    """Compute once, when the user first asks, on the fit's devices."""
    return cache(keeping_devices(single_threaded_blas()(partial(function, *arguments))))


def _optima(problem: Problem, found: Search, names: tuple[str, ...]) -> pd.DataFrame:
    values: Any = problem.reported(found.runs.theta[found.optima])[0] if len(found.optima) else []
    columns = [
        found.runs.value[found.optima],
        found.counts,
        *np.reshape(values, (-1, len(names))).T,
    ]
    return pd.DataFrame(dict(enumerate(columns))).set_axis(["criterion", "starts", *names], axis=1)


def conclude(
    problem: Problem,
    found: Search,
    description: Description,
    settings: Settings,
    failure: str | None = None,
    known: Inference | None = None,
) -> Record:
    """Run the checks and the inference at the best optimum. `failure` is an earlier stage's.

    A model that only presents another's fit in its own terms passes the inference that is `known`.
    """
    best, names, usage = found.best, description.names, description.usage
    cov_type, layout = settings.cov_type, description.layout
    if layout is not None and layout.charts.placed:
        problem, layout = problem._replace(report=layout.charts), layout.natural
    tasks: list[Any] = [lambda: known or infer(problem, best.theta, cov_type), description.checks]
    inference, *checked = in_threads(call, filter(None, tasks))
    failure = failure or failure_to_converge(found, inference, problem)
    inflation = small_sample_factor(usage, inference.rank.rank) if description.small else 1.0
    inference = inference._replace(covariance=inflation * inference.covariance)
    values, jacobian = take(problem.reported(best.theta[None]), 0)
    covariance = jacobian @ inference.covariance @ jacobian.T * (np.nan if failure else 1.0)
    flat = push_forward(jacobian, inference.flat)
    touching, fixed = inference.on_bound, problem.region.lower == problem.region.upper
    if problem.charts.placed:
        touching = problem.charts.on_edge(best.theta, *problem.region[:2])
        fixed &= ~problem.charts.covers(len(fixed))
        # At an edge, some coordinates of a chart may move no reported value.
        flat = flat[:, flat.any(axis=0)]
    held = np.pad(touching | fixed, (0, len(names) - len(fixed)))
    identification = describe_rank(inference.rank, names, flat)
    on_bound = tuple(np.array(names)[np.flatnonzero(touching)].tolist())

    steps, floors = int(settings.max_steps), description.floors
    solved = Solved(problem, found, inference, usage.n_units, steps, floors, cov_type, inflation)
    alerts = [*sample_warnings(usage), *description.alerts, *chain(*checked)]
    if failure:
        alerts.append(
            ConvergenceWarning(f"{failure} There are no standard errors or tests.", use=Use.NOTHING)
        )
    else:
        alerts += search_warnings(found, usage.n_units)
    if not identification.identified:
        advice = "" if failure else " Fix or remove such parameters."
        use = Use.NOTHING if failure else Use.OTHERS
        alerts.append(IdentificationWarning(f"{identification}{advice}", use=use))
    alerts += bound_warnings(inference, names, on_bound)
    reference = wald_reference(problem, cov_type, _surplus(problem, inference, description))
    if description.small and usage.clusters is None:
        reference = Reference.of_sandwich(usage.n_units, True)
    estimates = Estimates(names, values, covariance, flat, held, reference)
    primary, tables = description.primary or tuple(range(len(names))), dict(description.tables)
    if isinstance(problem.criterion, Distance) and not failure:
        arguments = solved, jacobian, estimates, list(primary), description.moments
        tables["moment_sensitivity"] = partial(sensitivity_table, *arguments)
    fit = Record(
        model=description.model,
        criterion=float(best.value),
        converged=failure is None,
        nobs=usage.nobs,
        n_units=usage.n_units,
        n_moments=None if inference.df is None else inference.df + inference.rank.rank,
        cov_type=cov_type,
        interval="wald" if failure else description.interval,
        identification=identification,
        on_bound=on_bound,
        notes=(),
        estimates=estimates,
        roles=Roles(primary, layout, description.dynamics),
        testing=Testing(
            _on_demand(_tests, solved, description, cov_type, estimates, bool(failure)),
            description.wald_tests,
            dict if failure else _on_demand(description.later_tests),
        ),
        account=Account(
            _details(description, problem),
            usage.n_clusters,
            usage.dropped,
            {Status(code).label: n for code, n in sorted(Counter[int](found.runs.status).items())},
            _on_demand(_optima, problem, found, names),
        ),
        tables={name: keeping_devices(table) for name, table in tables.items()},
        solved=solved,
        influences=influences_of(solved, usage.ids, usage.cluster_labels).through(jacobian),
        predictor=FormulaPredictor(usage, estimates, primary, description.equation),
    )
    if fit.converged:
        alerts += [
            *rival_warnings(fit),
            *weakness_warnings(fit, description.delicate),
            *weight_warnings(reference),
            *size_warnings(problem.sample),
        ]
    return fit.warned(alerts)


def _search(model: Model, problem: Problem, settings: Settings) -> Search:
    if isinstance(model.starts, Search):
        return model.starts
    if model.starts is not None:
        return search(problem, model.starts, settings, model.further)
    start = model.parameters.start[: len(problem.region.lower)]
    if problem.criterion.quadratic:
        return search(problem, start[None], settings)
    return search_around(problem, start, settings, USUAL_STARTS)


def estimate(model: Model, settings: Settings) -> Record:
    """Fit a model that has read its data. A staged estimator calls this for its inner fits."""
    table = model.parameters
    problem = reporting(model.objective, table)
    settings = replace(settings, cov_type=model.cov_type or settings.cov_type)
    own = {each.name for each in fields(Description)} & {each.name for each in fields(Model)}
    description = Description(
        model.name,
        table.names,
        layout=table.layout,
        primary=table.positions(table.shown),
        floors=model.floors or table.floor.copy,
        delicate=table.positions(model.delicate),
        **{name: getattr(model, name) for name in own - {"floors", "delicate", "tables"}},
    )
    found = _search(model, problem, settings)
    record = conclude(problem, found, description, settings, model.failure)
    if model.finish is not None:
        record = model.finish(record)
    return _with_extras(record, model)


def _with_extras(record: Record, model: Model) -> Record:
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
