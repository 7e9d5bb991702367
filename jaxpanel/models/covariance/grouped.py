"""The problem with means, groups, or missing values that leave no unrestricted covariance."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel.core.criterion import value_at
from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.grouped import NORMAL_THEORY, FullInformation, GroupFit, Patterned
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries import patterns
from jaxpanel.core.summaries.coverage import Coverage, parted
from jaxpanel.core.summaries.grouped import GroupMoments, PairwiseMoments, TwoStageMoments
from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample, reweighted
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.core.tracing import GroupFunctions, GroupTerms, trace_groups
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.groups import Groups
from jaxpanel.data.wide import Wide
from jaxpanel.errors import DataError, ModelError, listing
from jaxpanel.fitting.likelihoods import unrestricted_deviance
from jaxpanel.fitting.running import check_memory, load_sample
from jaxpanel.fitting.sensitivity import covariance_units
from jaxpanel.models.covariance import survey
from jaxpanel.models.covariance.setting import (
    IF_APART,
    Setting,
    Sides,
    check_shape,
    check_start,
    check_weight,
    with_deviances,
)
from jaxpanel.models.covariance.starts import Typical, implied, near_the_means
from jaxpanel.models.custom import functions
from jaxpanel.runtime.programs import program


class Choices(NamedTuple):
    """The user's options. `counts` says how many units each row stands for, if not one."""

    method: str
    missing: str
    cov_type: str
    counts: np.ndarray | None


def _with_free_means(
    start: Labelled, region: Region, cover: Coverage, wide: Wide, groups: Groups
) -> tuple[Labelled, Region]:
    if cover.free_means is None:
        return start, region
    places = [""] if groups.labels is None else [f", {label}" for label in groups.labels]
    names = np.array([f"mean({label}{place})" for place in places for label in wide.labels])
    values = np.append(start.values, cover.origin.ravel()[cover.free_means])
    more = Region.unbounded(len(cover.free_means))
    return (
        start._replace(names=(*start.names, *names[cover.free_means].tolist()), values=values),
        Region(*map(np.append, region, more)),
    )


def _check_start(
    stacked: np.ndarray, cover: Coverage, wide: Wide, groups: Groups, method: str
) -> None:
    for number, (own, columns) in enumerate(zip(stacked, cover.columns, strict=True)):
        labels, place = np.array(wide.labels)[columns].tolist(), groups.place(number)
        check_start(own[1:][np.ix_(columns, columns)], labels, method, place)
        if (bad := ~np.isfinite(own[0, columns])).any():
            raise ModelError(
                f"Your mean is not finite at the start{place}, in {labels[bad.argmax()]}."
            )


def _check_moments(moments: GroupMoments, wide: Wide, groups: Groups) -> None:
    """Refuse a group whose unrestricted covariance is singular."""
    covariances = parted(np.asarray(moments.terms))[1]
    for number, (matrix, columns) in enumerate(
        zip(covariances, np.asarray(moments.cover.columns), strict=True)
    ):
        labels = np.array(wide.labels)[columns]
        if found := first_dependent(matrix[np.ix_(columns, columns)]):
            cause = (
                f"is collinear with {listing(labels[found[1]])}"
                if len(found[1])
                else "does not vary"
            )
            raise DataError(
                f"{labels[found[0]]} {cause}{groups.place(number)}, so the covariance matrix is "
                "singular. Remove that column, or set it to missing there."
            )


def _distance(
    traced: GroupTerms,
    sample: Sample,
    cover: Coverage,
    region: Region,
    choices: Choices,
    complete: bool,
) -> Problem:
    method, two_stage = choices.method, choices.missing == "two-stage" and not complete
    summary = (TwoStageMoments if two_stage else PairwiseMoments)(
        method if method in ("diagonal", "optimal") else None
    )
    moments, converged = summarise(summary, sample, GroupMoments(cover))
    if not converged:
        raise DataError(f"The EM algorithm found no regular covariance for every group. {IF_APART}")
    criterion = GroupFit(traced, method, cover.overlap is not None)
    return Problem(summary, criterion, sample, moments, region)


@program()
def _fitted(criterion: GroupFit | FullInformation, theta: Array, summaries: GroupMoments) -> Array:
    return criterion.fitted(theta, summaries)  # type: ignore[arg-type]


@program()
def _unrestricted(_: None, sums: Array, cover: Coverage) -> tuple[Array, Array, Array]:
    """The moments of EM and their deviance, NaN if it fails; and that of independent columns."""
    terms, converged = patterns.unrestricted(sums, cover)
    terms = jnp.where(converged, terms, jnp.nan)
    apart = patterns.separate_moments(sums, cover)
    return terms, patterns.deviance(terms, sums, cover), patterns.deviance(apart, sums, cover)


def _sides(problem: Problem, likelihood: bool, theta: np.ndarray) -> Sides:
    criterion, summaries = problem.criterion, problem.summaries
    fitted, seen = jax.device_get((_fitted(criterion, theta, summaries), summaries.cover.seen))
    if isinstance(summaries, GroupMoments):
        sides = Sides(np.asarray(summaries.shares), np.asarray(summaries.terms), fitted, seen, None)
        return with_deviances(sides) if likelihood else sides
    sample, *others = jax.device_get(_unrestricted(None, summaries.sums, summaries.cover))
    deviances = float(value_at(criterion, theta, summaries)), *map(float, others)
    return Sides(np.asarray(summaries.sums)[..., 0, 0].sum(axis=1), sample, fitted, seen, deviances)


def _constant(problem: Problem) -> tuple[float, int]:
    summaries = problem.summaries
    cover = jax.device_get(summaries.cover)
    if isinstance(summaries, Patterned):
        values = np.vdot(np.asarray(summaries.sums)[..., 0, 0], cover.observed.sum(axis=2))
        return values * np.log(2 * np.pi), 0
    covariances = zip(parted(np.asarray(summaries.terms))[1], cover.columns, strict=True)
    each = [unrestricted_deviance(matrix[np.ix_(own, own)]) for matrix, own in covariances]
    return np.asarray(summaries.shares) @ each, int((cover.columns & ~parted(cover.seen)[0]).sum())


def _moment_units(cover: Coverage, wide: Wide, groups: Groups) -> pd.Series:
    names = covariance_units(wide.labels, 1.0).index
    places = [""] if groups.labels is None else [f"[{label}]" for label in groups.labels]
    return pd.Series(1.0, [name + place for place in places for name in names]).iloc[cover.chosen]


def _check_choices(choices: Choices, complete: bool) -> None:
    if complete or choices.missing == "fiml":
        return
    if choices.missing == "pairwise" and choices.method in ("ml", "gls"):
        raise ModelError(
            f"Pairwise covariances need not form a covariance matrix, which {choices.method!r} "
            'needs. Use missing="fiml" for the likelihood, or method="cumd".'
        )
    if choices.cov_type == "unadjusted":
        raise ModelError(
            f'cov_type="unadjusted" would be wrong with missing={choices.missing!r}. Use "robust", '
            'or missing="fiml".'
        )


def pose(
    model: GroupFunctions,
    wide: Wide,
    groups: Groups,
    start: Labelled,
    region: Region,
    choices: Choices,
) -> Setting:
    """Survey the units, check the functions, and compute the summaries."""
    found, (method, missing, _, counts) = survey.survey(wide, groups), choices
    census, size, likelihood = found.census, len(wide.labels), missing == "fiml"
    _check_choices(choices, census.complete)
    unrestricted = missing == "two-stage" or (missing == "pairwise" and census.complete)
    if unrestricted:
        survey.check_pairs(found, wide, groups)
    terms, cells = size * (size + 3) // 2, 0 if missing == "pairwise" else len(census.keys)
    check_memory(
        groups.n_groups * terms * (8.0 * groups.n_groups * terms + 2 * CHUNK_ROWS)
        + 8.0 * cells * size**2 * (len(start.names) + size),
        f"A fit of {size} columns in {groups.n_groups} groups with {len(census.keys)} patterns",
        'Use fewer periods or groups, or missing="pairwise".',
    )
    cover = census.coverage(found.means, missing, model.mean is not None)
    start, region = _with_free_means(start, region, cover, wide, groups)
    traced = trace_groups(model, start, size, partial(check_shape, wide))
    _check_start(np.asarray(implied(traced.stacked, start.values)), cover, wide, groups, method)
    functions.check_order(len(cover.chosen), region)

    sample = load_sample(groups.beside(wide).map(lambda block: census.members(*block)), wide.usage)
    sizes = found.sizes
    if counts is not None:
        total, sizes = wide.usage.n_units, np.rint(np.bincount(groups.numbers, counts)).astype(int)
        sample = reweighted(sample, counts)._replace(n_units=total, groups=total)
    alerts = survey.coverage_warnings(sizes, census.pair_counts, groups, missing)
    if likelihood:
        criterion = FullInformation(traced)
        summaries = summarise(criterion, sample, Patterned(sample, cover))[0]
        problem = Problem(criterion, criterion, sample, summaries, region)
    else:
        problem = _distance(traced, sample, cover, region, choices, census.complete)
    if unrestricted:
        _check_moments(problem.summaries, wide, groups)
    if method in ("diagonal", "optimal"):
        alerts += check_weight(problem, method, int(cover.columns.sum()))
    if model.mean is not None:
        start = start._replace(
            values=near_the_means(traced, start.values, cover, wide.spread.variance, region)
        )
    plain = likelihood or census.complete
    details = {"Moments": str(len(cover.chosen))} | survey.describe(found, sizes, groups, missing)
    units = partial(_moment_units, cover, wide, groups)
    sides = partial(_sides, problem, plain and method in NORMAL_THEORY)
    return Setting(
        problem,
        start,
        traced.stacked,
        Typical(traced),
        np.asarray(cover.columns),
        plain,
        sides,
        partial(_constant, problem),
        units,
        details,
        alerts,
    )
