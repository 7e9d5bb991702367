"""How well a structure fits: its likelihood, tests and indices of fit, and tables of moments."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel.core import edge
from jaxpanel.core.inference.gaps import geometry
from jaxpanel.core.objectives.covariance import NORMAL_THEORY
from jaxpanel.core.objectives.full_information import Patterned
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search
from jaxpanel.core.summaries import patterns
from jaxpanel.core.summaries.coverage import Coverage, joined, outer, parted
from jaxpanel.core.summaries.grouped import in_groups
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.fitting.fit_tests import MODEL_HOLDS, NORMAL_MODEL_HOLDS, robust_fit_test
from jaxpanel.fitting.likelihoods import unrestricted_deviance, with_likelihood
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.parameters import Parameters
from jaxpanel.fitting.sensitivity import covariance_units
from jaxpanel.models.covariance.observed import Observed, Request
from jaxpanel.results.hypothesis import TestResult, chi_square
from jaxpanel.results.record import Record
from jaxpanel.results.solved import Solved
from jaxpanel.results.tables import Table
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.devices import keeping_devices
from jaxpanel.runtime.programs import program

NO_UNRESTRICTED = "the unrestricted likelihood has no maximum in these data"


class Sides(NamedTuple):
    """The sample's moments and the fitted ones, as `joined` terms with a row for each group.

    Attributes
    ----------
    seen
        The moments that are conditions.
    deviances
        The mean deviances of the model, the unrestricted moments and independent columns, if the
        fit has a likelihood; each without its constant. The second is NaN if it has no minimum.
    """

    shares: np.ndarray
    sample: np.ndarray
    fitted: np.ndarray
    seen: np.ndarray
    deviances: tuple[float, ...] | None = None


def _deviance(sample: np.ndarray, fitted: np.ndarray) -> float:
    sign, volume = np.linalg.slogdet(fitted)
    return volume + np.trace(np.linalg.solve(fitted, sample)) if sign > 0 else np.nan


def _complete_deviances(sides: Sides) -> tuple[float, ...]:
    """Those of groups whose units all have the same columns."""
    totals = np.zeros(3)
    for share, *terms in zip(*sides[:4], strict=True):
        (own_mean, own), (mean, fitted), (_, seen) = map(parted, terms)
        columns = np.diag(seen)
        gap = (own_mean - mean)[columns]
        own = own[np.ix_(columns, columns)]
        model = _deviance(own + np.outer(gap, gap), fitted[np.ix_(columns, columns)])
        apart = _deviance(own, np.diag(np.diag(own)))
        totals += share * np.array([model, _deviance(own, own), apart])
    return tuple(totals)


@program(static=0, portable=True)
def _incomplete_deviances(fitted: Array, sums: Array, cover: Coverage) -> tuple[Array, list[Array]]:
    """Also the unrestricted moments, which are NaN if EM fails."""
    terms, converged = patterns.unrestricted(sums, cover)
    terms = namespace(terms).where(converged, terms, np.nan)
    every = fitted, terms, patterns.separate_moments(sums, cover)
    return terms, [patterns.deviance(each, sums, cover) for each in every]


def _sides(problem: Problem, theta: np.ndarray, likelihood: bool) -> Sides:
    moments = edge.value_of(edge.structure_of(problem.criterion), theta)
    fitted = joined(moments[:, 0], moments[:, 1:])
    if isinstance(problem.summaries, Patterned):
        cover, sums = jax.device_get(problem.summaries[1:])
        terms, deviances = jax.device_get(_incomplete_deviances(fitted, sums, cover))
        shares = sums[..., 0, 0].sum(axis=1)
        return Sides(shares, terms, fitted, cover.seen, tuple(map(float, deviances)))
    sample = in_groups(jax.device_get(problem.summaries))
    # Means that are no conditions are the sample's.
    mean = np.where(parted(sample.cover.seen)[0], moments[:, 0], sample.mean)
    sides = Sides(sample.shares, sample.terms, joined(mean, moments[:, 1:]), sample.cover.seen)
    return sides._replace(deviances=_complete_deviances(sides)) if likelihood else sides


def _with_likelihood(fit: Record) -> Record:
    """The criterion "ml" is the mean deviance less a constant. Free means may be outside it."""
    summaries = fit.solution.problem.summaries
    if isinstance(summaries, Patterned):
        cover, sums = jax.device_get(summaries[1:])
        constant = np.vdot(sums[..., 0, 0], cover.observed.sum(axis=2)) * np.log(2 * np.pi)
        return with_likelihood(fit, -(fit.criterion + constant) / 2)
    cover, shares, _, covariances, *_ = in_groups(jax.device_get(summaries))
    pairs = zip(covariances, cover.columns, strict=True)
    constant = shares @ [unrestricted_deviance(matrix[np.ix_(own, own)]) for matrix, own in pairs]
    free_means = np.count_nonzero(cover.columns & ~parted(cover.seen)[0])
    return with_likelihood(fit, -(fit.criterion + constant) / 2, int(free_means))


def _likelihood_tests(sides: Callable[[], Sides], solved: Solved) -> dict[str, TestResult]:
    """The tests of fit after FIML. The robust one needs no unrestricted estimate."""
    df, (model, unrestricted, _) = solved.inference.df or 0, sides().deviances or (np.nan,) * 3
    ratio = chi_square(NORMAL_MODEL_HOLDS, solved.n_units * (model - unrestricted), df)
    if df and np.isnan(unrestricted):
        ratio = TestResult(NORMAL_MODEL_HOLDS, df=df, reason=NO_UNRESTRICTED)
    test = replace(ratio, null=MODEL_HOLDS)
    if df and solved.cov_type != "unadjusted":
        test = robust_fit_test(solved.inference.misfit())
    return {"overidentification": test, "overidentification_normal": ratio}


def _srmr(sides: Sides) -> float:
    """Each group's root mean square gap, in units of its deviations, averaged by the shares."""
    with np.errstate(all="ignore"):
        spreads = np.sqrt(parted(sides.sample)[1].diagonal(axis1=1, axis2=2))
        gaps = (sides.sample - sides.fitted) / joined(spreads, outer(spreads))
    squares = np.where(sides.seen, gaps, 0.0) ** 2
    return float(sides.shares @ np.sqrt(squares.sum(axis=1) / sides.seen.sum(axis=1)))


def _fit_measures(sides: Callable[[], Sides], solved: Solved) -> pd.DataFrame:
    """Those of lavaan. All but SRMR compare likelihoods, and so need a fit that has one."""
    found, measures = sides(), {}
    if found.deviances is not None and solved.problem.sample.sampling is None:
        size, df = solved.n_units, solved.inference.df or 0
        model, unrestricted, independent = size * np.array(found.deviances)
        ratio, baseline = model - unrestricted, independent - unrestricted
        baseline_df = np.count_nonzero(np.tril(parted(found.seen)[1], -1))
        excess, worst = np.maximum([ratio - df, baseline - baseline_df], 0.0)
        with np.errstate(all="ignore"):
            measures = {
                "chi2": ratio,
                "df": df,
                "baseline_chi2": baseline,
                "baseline_df": baseline_df,
                "cfi": 1 - excess / np.maximum(excess, worst) if excess else 1.0,
                "tli": 1 - (ratio / df - 1) / (baseline / baseline_df - 1) if df else 1.0,
                "rmsea": np.sqrt(len(found.shares) * excess / (df * size)) if df else 0.0,
            }
    return pd.DataFrame({"value": measures | {"srmr": _srmr(found)}}).rename_axis("measure")


def _standardised(sides: Callable[[], Sides], solved: Solved) -> np.ndarray:
    normal, seen = solved.cov_type == "unadjusted", sides().seen
    near = geometry(solved.problem, solved.found.best.theta, solved.inference.rank, normal)
    terms = np.full(seen.shape, np.nan)
    terms[seen] = near.standardised_gaps(solved.n_units)
    return terms


def _tables(sides: Callable[[], Sides], fit: Record, request: Request) -> dict[str, Table]:
    """A group's rows follow those of the one before. What the data do not show is NaN."""
    solved = fit.solution
    groups = request.groups
    columns = rows = request.wide.column_index
    if groups.labels is not None:
        rows = pd.concat(dict.fromkeys(groups.labels, pd.Series(0, columns)), names=["group"]).index
    residuals = cache(partial(_standardised, sides, solved))

    def sample() -> np.ndarray:
        return np.where(sides().seen, sides().sample, np.nan)

    def square(terms: Callable[[], np.ndarray]) -> pd.DataFrame:
        return pd.DataFrame(np.concatenate(parted(terms())[1]), rows, columns)

    def means() -> pd.DataFrame:
        every = {"sample": sample(), "fitted": sides().fitted, "standardised": residuals()}
        return pd.DataFrame({key: parted(terms)[0].ravel() for key, terms in every.items()}, rows)

    tables: dict[str, Table] = {
        "sample_covariance": partial(square, sample),
        "fitted_covariance": partial(square, lambda: sides().fitted),
    }
    if groups.labels is not None:
        numbers = pd.RangeIndex(groups.n_groups, name="group")
        tables["groups"] = partial(pd.DataFrame, {groups.labels.name: groups.labels}, numbers)
    if not fit.converged:
        return tables
    tables["standardised_residuals"] = partial(square, residuals)
    tables["fit_measures"] = partial(_fit_measures, sides, solved)
    return tables | ({"means": means} if request.with_mean else {})


def _moment_units(observed: Observed, request: Request) -> pd.Series:
    units = covariance_units(request.wide.labels, 1.0)
    if isinstance(observed.summaries, Moments):
        return units
    labels = request.groups.labels
    places = [""] if labels is None else [f"[{label}]" for label in labels]
    every = pd.Series(1.0, [name + place for place in places for name in units.index])
    return every.iloc[np.asarray(observed.summaries.cover.chosen)]


def measured_model(
    name: str,
    request: Request,
    observed: Observed,
    problem: Problem,
    table: Parameters,
    found: Search,
    finish: Callable[[Record], Record],
) -> Model:
    """The model of a structure that has been searched. Its own `finish` follows the measures."""
    normal = request.method in NORMAL_THEORY
    likelihood = normal and observed.plain
    sides = cache(keeping_devices(partial(_sides, problem, found.best.theta, likelihood)))

    def measured(fit: Record) -> Record:
        tables = {key: keeping_devices(each) for key, each in _tables(sides, fit, request).items()}
        fit = replace(fit, tables=tables | fit.tables)
        if request.method == "ml" and observed.plain:
            fit = _with_likelihood(fit)
        return finish(fit)

    model = Model(
        name,
        problem,
        table,
        usage=request.wide.usage,
        starts=found,
        details=observed.details,
        alerts=observed.alerts,
        assumes_normality=normal,
        plain=observed.plain,
        moments=partial(_moment_units, observed, request),
        finish=measured,
    )
    if request.missing == "fiml":
        return replace(model, own_tests=partial(_likelihood_tests, sides))
    return model
