"""Compare the periods' own estimates, and pool them by minimum distance."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from jaxpanel.core.objectives.groups import Pooling
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.fitting.estimation import Description, conclude
from jaxpanel.fitting.references import sandwich_reference
from jaxpanel.fitting.searching import search
from jaxpanel.models.errors_in_variables.solving import (
    Method,
    collect,
    gather_tests,
    gather_warnings,
)
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.record import Record

AVERAGE = 'Use pooling="average".'
NOISY_WEIGHTS = (
    "Minimum distance takes the periods' weights as known, but they rest on the same extreme "
    f"values as the estimates, so the standard errors are likely too small. {AVERAGE}"
)
CONSTANT = "the same in all periods"


def _constancy(whole: Description, periods: int, estimates: Estimates) -> dict[str, TestResult]:
    """Wald tests that the periods' own estimates are equal. These are the last `estimates`."""
    names = whole.names
    own = np.eye(len(estimates.names))[-len(names) * periods :]
    changes = np.diff(own.reshape(len(names), periods, -1), axis=1)
    slopes = [changes[at] for at in whole.primary or () if names[at] != "Intercept"]
    tests = {"constancy": estimates.wald(f"The slopes are {CONSTANT}", np.vstack(slopes))}
    for name, rows in zip(names, changes, strict=True):
        tests[f"constancy[{name}]"] = estimates.wald(f"{name} is {CONSTANT}", rows)
    return tests


def constancy_tests(
    method: Method, sample: Sample, periods: Callable[[], Mapping[str, Record]], whole: Description
) -> dict[str, TestResult]:
    """Those tests for a fit that does not itself estimate the `periods`."""
    null = f"The slopes are {CONSTANT}"
    try:
        fits = periods()
    except DataError as error:
        return {"constancy": TestResult(null, reason=str(error))}
    if failed := [period for period, fit in fits.items() if not fit.converged]:
        return {"constancy": TestResult(null, reason=f"the fit to {listing(failed)} alone fails")}
    _, summaries = collect(method, sample, fits)
    # The tests do not depend on the units, so the estimates stay standardised.
    values = summaries.estimates.T.ravel()
    covariance = summaries.variance.transpose(1, 0, 3, 2).reshape(len(values), -1) / sample.n_units
    if sample.clusters is not None:
        covariance = covariance * sample.groups / (sample.groups - 1)
    names = tuple(f"{name}[{period}]" for name in whole.names for period in fits)
    flat, held = np.zeros((len(values), 0)), np.zeros(len(values), bool)
    estimates = Estimates(names, values, covariance, flat, held, sandwich_reference(sample))
    return _constancy(whole, len(fits), estimates)


def pool(method: Method, sample: Sample, fits: Mapping[str, Record], whole: Description) -> Record:
    """Pool the periods' fits. `whole` describes any one of them, with all periods' usage."""
    if failed := [period for period, fit in fits.items() if not fit.converged]:
        raise ModelError(
            f"Cannot pool the periods, because the fit fails in {listing(failed)}. "
            f"{' '.join(fits[failed[0]].notes)} {AVERAGE}"
        )
    summary, summaries = collect(method, sample, fits)
    names, groups = whole.names, sample.groups
    variances = np.einsum("sktk->kst", summaries.variance)
    deviations = np.sqrt(np.einsum("kss->ks", variances))
    correlations = variances / deviations[:, None] / deviations[:, :, None]
    if not np.isfinite(correlations).all() or np.linalg.eigvalsh(correlations).min() < 1e-10:
        raise DataError(
            f"The estimates of the {len(fits)} periods have a singular covariance, with {groups} "
            f"independent units. {AVERAGE}"
        )
    alerts: list[JaxpanelWarning] = gather_warnings(fits, "In the fit for", whole.usage)
    alerts.append(DataWarning(NOISY_WEIGHTS, use=Use.ESTIMATES))

    scale = np.asarray(next(iter(fits.values())).solution.problem.scale)
    scale = np.concatenate([scale, np.repeat(scale, len(fits))])
    problem = Problem(
        summary, Pooling(), sample, summaries, Region.unbounded(len(names)), scale=scale
    )
    description = replace(
        whole,
        names=(*names, *(f"{name}[{period}]" for name in names for period in fits)),
        details=whole.details | {"Pooling": f"minimum distance over {len(fits)} periods"},
        wald_tests=partial(_constancy, whole, len(fits)),
        later_tests=partial(gather_tests, fits),
        weighted_surplus=len(fits) - 1,
        alerts=alerts,
    )
    found = search(problem, np.zeros((1, len(names))), method.settings)
    return conclude(problem, found, description, method.settings)
