"""The steps that all estimators share: from a solved problem to a `Fit`, with every caveat."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxpanel.data.usage import Usage
from jaxpanel.engine.inference import COV_TYPES, Inference, independent_count, infer
from jaxpanel.engine.layout import Layout
from jaxpanel.engine.multistart import SOLVERS, Search, distinct_optima, run_starts
from jaxpanel.engine.problem import Problem
from jaxpanel.engine.solution import Status
from jaxpanel.errors import (
    BoundWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    JaxpanelWarning,
    ModelError,
    listing,
    warn,
)
from jaxpanel.results.estimates import Estimates, push_forward
from jaxpanel.results.fit import Fit
from jaxpanel.results.hypothesis import TestResult, chi_square
from jaxpanel.results.identification import describe_rank
from jaxpanel.results.options import check_choice, check_count

FEW_CLUSTERS = 30
# The largest Newton step, in standard errors, that may remain at a converged estimate.
REMAINING_STEP = 0.01
_ENDINGS = {
    Status.OUT_OF_STEPS: "ran out of steps. Raise max_steps, or try more starts",
    Status.DIVERGING: "diverged: the criterion keeps falling as parameters grow without limit",
    Status.NOT_FINITE: "met a criterion or a derivative that is not finite. Try other starts",
    Status.STALLED: "stalled where the criterion is not smooth or not defined. Try bounds",
}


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
        Whether the criterion is efficient only for normal data.
    """

    model: str
    names: tuple[str, ...]
    usage: Usage
    details: dict[str, str] = field(default_factory=dict)
    layout: Layout | None = None
    primary: tuple[int, ...] | None = None
    assumes_normality: bool = False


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


def _failure(found: Search, inference: Inference) -> str | None:
    """Why the estimate is not a minimum, if it is not."""
    if not len(found.optima):
        return f"No start converged. The best run {_ENDINGS[Status(found.best.status)]}."
    if not inference.minimum:
        return (
            "The solver stopped where the Hessian is not positive definite: a saddle point, not "
            "a minimum. Try more starts, or another start."
        )
    if inference.remaining > REMAINING_STEP:
        return (
            f"The solver stopped {inference.remaining:.2g} standard errors short of the minimum, "
            "because the problem is badly conditioned. Centre and rescale the data."
        )
    return None


def _search_warnings(found: Search, size: int) -> Iterable[JaxpanelWarning]:
    runs, best = found.runs, found.best
    lower = np.flatnonzero(size * (best.value - runs.value) > 1e-3 * best.magnitude)
    if len(lower):
        run = lower[runs.value[lower].argmin()]
        yield ConvergenceWarning(
            f"The estimate is the lowest optimum found, at {best.value:.6g}, but another run "
            f"reached {runs.value[run]:.6g} and then {_ENDINGS[Status(runs.status[run])]}."
        )
    if (
        len(found.optima) > 1
        and found.counts[0] == 1
        and runs.value[found.optima[1]] > best.value + 1e-9 * best.magnitude
    ):
        yield ConvergenceWarning(
            f"Only one of {len(runs.value)} starts reached the lowest optimum, so a lower one may "
            "have been missed. Try more starts."
        )


def sample_warnings(usage: Usage) -> Iterable[JaxpanelWarning]:
    """Warn of whole units that were left out, and of few clusters."""
    if lost := [f"{each.units} because {each.reason}" for each in usage.dropped if each.units]:
        yield DataWarning(f"Units were left out: {'; '.join(lost)}.")
    groups = usage.n_units if usage.clusters is None else usage.clusters.max() + 1
    if groups < FEW_CLUSTERS:
        kind = "units" if usage.clusters is None else "clusters"
        yield DataWarning(f"With only {groups} {kind}, the standard errors are likely too small.")


def _fit_tests(
    problem: Problem, inference: Inference, value: float, description: Description, cov_type: str
) -> dict[str, TestResult]:
    """The test of fit under the standard errors' assumptions, and the normal-theory one."""
    if (misfit := inference.misfit) is None:
        return {}
    null = "The model's moment conditions hold"
    plain = chi_square(null, description.usage.n_units * value, misfit.df)
    robust = chi_square(null, misfit.adjust(description.usage.n_units * value), misfit.df)
    if not description.assumes_normality:
        return {"overidentification": plain if problem.criterion.efficient else robust}
    return {
        "overidentification": plain if cov_type == "unadjusted" else robust,
        "overidentification_normal": replace(
            plain, null=f"{null}, and units are independent normal"
        ),
    }


def _optima(problem: Problem, found: Search, names: tuple[str, ...]) -> pd.DataFrame:
    values = [problem.reported(theta)[0] for theta in found.runs.theta[found.optima]]
    table = pd.DataFrame(np.reshape(values, (-1, len(names))), columns=list(names))
    table.insert(0, "starts", found.counts, allow_duplicates=True)
    table.insert(0, "criterion", found.runs.value[found.optima], allow_duplicates=True)
    return table


def conclude(
    problem: Problem,
    found: Search,
    description: Description,
    cov_type: str,
    failure: str | None = None,
) -> Fit:
    """Run the checks and the inference at the best optimum. `failure` is an earlier stage's."""
    best, names, usage = found.best, description.names, description.usage
    inference = infer(problem, best.theta, cov_type)
    failure = failure or _failure(found, inference)
    values, jacobian = problem.reported(best.theta)
    covariance = jacobian @ inference.covariance @ jacobian.T * (np.nan if failure else 1.0)
    flat = push_forward(jacobian, inference.rank.null)
    held = inference.on_bound | (problem.region.lower == problem.region.upper)
    identification = describe_rank(inference.rank, names, flat)
    on_bound = tuple(np.array(names)[inference.on_bound].tolist())

    tests = _fit_tests(problem, inference, float(best.value), description, cov_type)
    alerts = list(sample_warnings(usage))
    if failure:
        alerts.append(ConvergenceWarning(f"{failure} There are no standard errors or tests."))
        reason = "the fit did not converge"
        tests = {key: TestResult(t.null, df=t.df, reason=reason) for key, t in tests.items()}
    else:
        alerts += _search_warnings(found, usage.n_units)
    if not identification.identified:
        alerts.append(IdentificationWarning(f"{identification} Fix or remove such parameters."))
    if on_bound:
        alerts.append(
            BoundWarning(f"On a bound, and so without a standard error: {listing(on_bound, 12)}.")
        )

    clusters = "" if usage.clusters is None else f", {independent_count(problem.sample)} clusters"
    fit = Fit(
        model=description.model,
        criterion=float(best.value),
        converged=failure is None,
        nobs=usage.nobs,
        n_units=usage.n_units,
        cov_type=cov_type,
        identification=identification,
        on_bound=on_bound,
        notes=(),
        _estimates=Estimates(names, values, covariance, flat, held),
        _primary=description.primary or tuple(range(len(names))),
        _layout=description.layout,
        _tests=tests,
        _details=description.details | {"Standard errors": cov_type + clusters},
        _optima=_optima(problem, found, names),
        _runs={Status(code).label: n for code, n in sorted(Counter(found.runs.status).items())},
        _dropped=usage.dropped,
    )
    return with_warnings(fit, alerts)


def with_warnings(fit: Fit, alerts: Iterable[JaxpanelWarning]) -> Fit:
    """Give the warnings, and keep their text in the fit."""
    alerts = list(alerts)
    for alert in alerts:
        warn(alert)
    return replace(fit, notes=fit.notes + tuple(map(str, alerts)))


def negative_variances(names: Iterable[str]) -> list[JaxpanelWarning]:
    """A warning that names the negative variances, if there are any."""
    if names := list(names):
        advice = "The model may be misspecified or weakly identified; consider bounds at zero."
        return [BoundWarning(f"Negative variances: {listing(names, 12)}. {advice}")]
    return []
