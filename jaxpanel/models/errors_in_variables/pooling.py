"""Join the fits of several groups. Compare the periods' own, and pool them by minimum distance."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxpanel.core.objectives.groups import ByGroup, Grouped, Pooling, collected
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.data.usage import Usage
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.fitting.diagnostics import sample_warnings
from jaxpanel.fitting.model import Model, Tests
from jaxpanel.fitting.parameters import Parameters
from jaxpanel.fitting.references import sandwich_reference
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.record import Record
from jaxpanel.runtime.programs import fetched
from jaxpanel.runtime.trees import stack

Fits = Mapping[str, Record]
AVERAGE = 'Use pooling="average".'
NOISY_WEIGHTS = (
    "Minimum distance takes the periods' weights as known, but they rest on the same extreme "
    f"values as the estimates, so the standard errors are likely too small. {AVERAGE}"
)
CONSTANT = "the same in all periods"


def collect(fits: Fits) -> tuple[ByGroup, Sample, Grouped]:
    """Join fits to one sample, and estimate the covariance across them."""
    solved = [fit.solution for fit in fits.values()]
    gmm: Any = solved[0].problem.criterion
    summary = ByGroup(gmm)
    sample = solved[0].problem.sample
    inner = stack([each.problem.summaries._replace(sample=None) for each in solved])
    thetas = np.stack([each.found.best.theta for each in solved])
    return summary, sample, fetched(collected(summary, sample, Grouped(inner, thetas)))


def gather_tests(fits: Fits) -> Tests:
    """The groups' tests, each with its group's name."""
    return {f"{key}[{name}]": test for name, fit in fits.items() for key, test in fit.tests.items()}


def gather_warnings(fits: Fits, lead: str, usage: Usage) -> list[JaxpanelWarning]:
    """Each of the groups' warnings once, with the groups that gave it; not those of `usage`."""
    groups: dict[tuple[type[JaxpanelWarning], str, str], list[str]] = {}
    common = set(map(str, sample_warnings(usage)))
    for name, fit in fits.items():
        for alert in fit.alerts:
            if str(alert) not in common:
                groups.setdefault((type(alert), alert.args[0], alert.use), []).append(name)
    return [
        kind(f"{lead} {listing(names)}: {text}", use=use)
        for (kind, text, use), names in groups.items()
    ]


def _by_period(table: Parameters, fits: Fits) -> Parameters:
    """The first parameter in every period, then the second, and so on."""
    names = [f"{name}[{period}]" for name in table.names for period in fits]
    return Parameters(names, scale=np.repeat(table.scale, len(fits)), shown=False)


def _failures(fits: Fits) -> list[str]:
    return [period for period, fit in fits.items() if not fit.converged]


def _constancy(table: Parameters, periods: int, estimates: Estimates) -> Tests:
    """Wald tests that the periods' own estimates are equal. These are the last `estimates`."""
    names = table.names
    own = np.eye(len(estimates.names))[-len(names) * periods :]
    changes = np.diff(own.reshape(len(names), periods, -1), axis=1)
    slopes = [changes[at] for at in table.positions(table.shown) if names[at] != "Intercept"]
    tests = {"constancy": estimates.wald(f"The slopes are {CONSTANT}", np.vstack(slopes))}
    for name, rows in zip(names, changes, strict=True):
        tests[f"constancy[{name}]"] = estimates.wald(f"{name} is {CONSTANT}", rows)
    return tests


def constancy_tests(table: Parameters, periods: Callable[[], Fits]) -> Tests:
    """Those tests for a fit that does not itself estimate the `periods`."""
    null = f"The slopes are {CONSTANT}"
    try:
        fits = periods()
    except DataError as error:
        return {"constancy": TestResult(null, reason=str(error))}
    if failed := _failures(fits):
        return {"constancy": TestResult(null, reason=f"the fit to {listing(failed)} alone fails")}
    _, sample, summaries = collect(fits)
    # The tests do not depend on the units, so the estimates stay standardised.
    values = summaries.estimates.T.ravel()
    covariance = summaries.variance.transpose(1, 0, 3, 2).reshape(len(values), -1) / sample.n_units
    if sample.clusters is not None:
        covariance = covariance * sample.groups / (sample.groups - 1)
    names = _by_period(table, fits).names
    flat = np.zeros((len(values), 0))
    held = np.zeros(len(values), bool)
    estimates = Estimates(names, values, covariance, flat, held, sandwich_reference(sample))
    return _constancy(table, len(fits), estimates)


def pool(model: Model, fits: Fits) -> Model:
    """Pool the periods' fits, of which the `model` describes any one."""
    if failed := _failures(fits):
        raise ModelError(
            f"Cannot pool the periods, because the fit fails in {listing(failed)}. "
            f"{' '.join(fits[failed[0]].notes)} {AVERAGE}"
        )
    summary, sample, summaries = collect(fits)
    variances = np.einsum("sktk->kst", summaries.variance)
    deviations = np.sqrt(np.einsum("kss->ks", variances))
    correlations = variances / deviations[:, None] / deviations[:, :, None]
    if not np.isfinite(correlations).all() or np.linalg.eigvalsh(correlations).min() < 1e-10:
        raise DataError(
            f"The estimates of the {len(fits)} periods have a singular covariance, with "
            f"{sample.groups} independent units. {AVERAGE}"
        )
    table = model.parameters
    alerts = gather_warnings(fits, "In the fit for", model.usage)
    return replace(
        model,
        objective=Problem(
            summary, Pooling(), sample, summaries, Region.unbounded(len(table.names))
        ),
        parameters=table + _by_period(table, fits),
        details={**model.details, "Pooling": f"minimum distance over {len(fits)} periods"},
        wald_tests=partial(_constancy, table, len(fits)),
        tests=lambda _: gather_tests(fits),
        weighted_surplus=len(fits) - 1,
        alerts=[*alerts, DataWarning(NOISY_WEIGHTS, use=Use.ESTIMATES)],
    )
