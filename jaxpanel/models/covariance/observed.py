"""From the units to the summaries that a structure is fitted to, with the checks of the data."""

from typing import Any, NamedTuple

import numpy as np

from jaxpanel.core.objectives.covariance import CovarianceFit, Structure
from jaxpanel.core.objectives.full_information import FullInformation, Patterned
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.coverage import (
    FEWEST_IN_PAIR,
    Census,
    Coverage,
    one_group,
    pattern_keys,
)
from jaxpanel.core.summaries.grouped import GroupMoments, PairwiseMoments, TwoStageMoments
from jaxpanel.core.summaries.moments import WeightedMoments
from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample, reweighted
from jaxpanel.core.summaries.summariser import Summariser, summarise
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.groups import Groups
from jaxpanel.data.statistics import Distinct
from jaxpanel.data.wide import Wide
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, ModelError, Use, listing
from jaxpanel.fitting.first_stage import first_stage
from jaxpanel.fitting.running import check_memory, load_sample
from jaxpanel.results.record import MISSING
from jaxpanel.runtime.trees import PyTree

# With fewer units, a group's own moments are far from normal, and the divisor N biases them.
SMALL_GROUP = 30
# Below so many observations for each moment, an estimated weight biases the estimates visibly.
OBSERVATIONS_PER_MOMENT = 200
# The same for each column, for a diagonal weight.
OBSERVATIONS_PER_COLUMN = 50
# Up to so many products of the units' values, NumPy ends FIML's inference sooner than it compiles.
FEW_PRODUCTS = 1 << 22
# The summary lists at most so many groups, waves or columns.
MOST_SHOWN = 12
IF_APART = 'Use missing="fiml" or "pairwise", which need no unrestricted covariance.'


class Request(NamedTuple):
    """The data and the user's options. `counts` says how many units each row stands for."""

    wide: Wide
    groups: Groups
    method: str
    missing: str
    with_mean: bool
    cov_type: str
    downweight: float = 0.0
    counts: np.ndarray | None = None

    @property
    def weighted(self) -> bool:
        """Whether the method takes its weight from fourth moments."""
        return self.method in ("diagonal", "optimal")


class Observed(NamedTuple):
    """The summaries. They are `plain` if normal theory holds for them in normal data."""

    summary: Summariser
    sample: Sample
    summaries: PyTree
    plain: bool
    details: dict[str, str]
    alerts: list[JaxpanelWarning]

    def problem(self, structure: Structure, method: str, region: Region) -> Problem:
        """The problem of fitting a structure to them."""
        criterion: Any = CovarianceFit(structure, method)
        if isinstance(self.summaries, Patterned):
            products = self.sample.present.size * self.summaries.cover.origin.shape[1] ** 2
            criterion = FullInformation(structure, portable=products <= FEW_PRODUCTS)
        elif isinstance(self.summaries, GroupMoments):
            criterion = CovarianceFit(structure, method, self.summaries.cover.overlap is not None)
        return Problem(self.summary, criterion, self.sample, self.summaries, region)


def _count_patterns(wide: Wide, groups: Groups) -> tuple[Census, np.ndarray]:
    """Also each group's unweighted means, with zero for a column that it lacks."""
    blocks = groups.beside(wide)
    (keys,) = blocks.total(lambda block: Distinct(np.unique(pattern_keys(*block))))

    def sums(block: tuple[np.ndarray, np.ndarray]) -> tuple[Any, ...]:
        rows, group = block
        own = (group == np.arange(groups.n_groups)[:, None]) * 1.0
        counts = np.bincount(np.searchsorted(keys, pattern_keys(*block)), minlength=len(keys))
        return counts, own @ np.nan_to_num(rows), own @ ~np.isnan(rows)

    counts, totals, present = blocks.total(sums)
    if (empty := ~present.any(axis=1)).any():
        raise DataError(f"No unit{groups.place(empty.argmax())} has a value. Leave that group out.")
    return Census(keys, counts, len(wide.labels)), totals / np.maximum(present, 1)


def _check_for_incomplete(request: Request) -> None:
    if request.missing == "pairwise" and request.method in ("ml", "gls"):
        raise ModelError(
            f"Pairwise covariances need not form a covariance matrix, which {request.method!r} "
            'needs. Use missing="fiml" for the likelihood, or method="cumd".'
        )
    if request.cov_type == "unadjusted":
        raise ModelError(
            f'cov_type="unadjusted" would be wrong with missing={request.missing!r}. Use "robust", '
            'or missing="fiml".'
        )


def _is_unrestricted(request: Request, census: Census) -> bool:
    """Whether each group's whole covariance matrix is estimated first."""
    return request.missing == "two-stage" or (request.missing == "pairwise" and census.complete)


def _check_pairs(census: Census, wide: Wide, groups: Groups) -> None:
    for number, (size, counts) in enumerate(zip(census.sizes, census.pair_counts, strict=True)):
        own = np.flatnonzero(np.diag(counts))
        place = groups.place(number)
        if size <= len(own):
            raise DataError(
                f"{size} units{place} are too few for the covariance of {len(own)} columns. "
                'Merge small groups, or use missing="fiml".'
            )
        counts = counts[np.ix_(own, own)]
        if counts.min() < FEWEST_IN_PAIR:
            one, other = (wide.labels[own[at]] for at in np.argwhere(counts == counts.min())[0])
            raise DataError(
                f"Only {counts.min():.0f} units{place} have both {one} and {other}, so their "
                f"covariance cannot be estimated. {IF_APART}"
            )


def survey(request: Request, parameters: int) -> tuple[Census | None, Coverage]:
    """Find which moments the data show, for a model with so many parameters.

    The usual case of one group with free means needs no census. It has the first stage of the
    other estimators, with its downweighting.
    """
    wide, groups, _, missing, with_mean, *_ = request
    size = len(wide.labels)
    if (
        groups.labels is None
        and missing == "two-stage"
        and not with_mean
        and request.counts is None
    ):
        return None, one_group(size)
    if request.downweight:
        raise ModelError('downweight works only without mean= and groups=, and with "two-stage".')
    census, means = _count_patterns(wide, groups)
    if not census.complete and missing != "fiml":
        _check_for_incomplete(request)
    if _is_unrestricted(request, census):
        _check_pairs(census, wide, groups)
    terms = groups.n_groups * size * (size + 3) // 2
    cells = 0 if missing == "pairwise" else len(census.keys)
    check_memory(
        terms * (8.0 * terms + 2 * CHUNK_ROWS) + 8.0 * cells * size**2 * (parameters + size),
        f"A fit of {size} columns in {groups.n_groups} groups with {len(census.keys)} patterns",
        'Use fewer periods or groups, or missing="pairwise".',
    )
    return census, census.coverage(means, missing, with_mean or missing == "fiml")


def _warnings(request: Request, census: Census, sizes: np.ndarray) -> list[JaxpanelWarning]:
    """Of small groups, and of pairs that too few units have."""
    alerts: list[JaxpanelWarning] = []
    small = np.count_nonzero(sizes < SMALL_GROUP)
    if small and len(sizes) > 1:
        text = (
            f"{small} of the {len(sizes)} groups have fewer than {SMALL_GROUP} units, the smallest "
            f"{sizes.min()}{request.groups.place(sizes.argmin())}. Their own means bias the "
            "variances downward, and the standard errors do not show that. Merge small groups."
        )
        alerts.append(DataWarning(text, use=Use.IF_STABLE))
    counts = census.pair_counts
    thin = np.count_nonzero(np.tril((counts > 0) & (counts < FEWEST_IN_PAIR)))
    if request.missing == "pairwise" and thin:
        text = (
            f"{thin} covariances are left out: fewer than {FEWEST_IN_PAIR} units have both columns."
        )
        alerts.append(DataWarning(text, use=Use.ALL))
    return alerts


def _details(request: Request, census: Census, sizes: np.ndarray) -> dict[str, str]:
    details = {}
    labels = request.groups.labels
    if labels is not None:
        named = (f"{at} = {label} ({sizes[at]} units)" for at, label in enumerate(labels))
        details["Groups"] = f"by {labels.name}: {listing(named, MOST_SHOWN)}"
    if not census.complete:
        columns = census.pair_counts.diagonal(axis1=1, axis2=2)
        share = 1 - columns.sum() / ((columns > 0).sum(axis=1) @ census.sizes)
        patterns = len(census.keys)
        details[MISSING] = f"{request.missing}, {share:.1%} of values in {patterns} patterns"
    return details


def _check_regular(covariances: np.ndarray, cover: Coverage, wide: Wide, groups: Groups) -> None:
    for number, columns in enumerate(cover.columns):
        if (found := first_dependent(covariances[number][np.ix_(columns, columns)])) is None:
            continue
        column, causes = found
        labels = np.array(wide.labels)[columns]
        cause = f"is collinear with {listing(labels[causes])}" if len(causes) else "does not vary"
        raise DataError(
            f"{labels[column]} {cause}{groups.place(number)}, so the covariance matrix is "
            "singular. Remove that column, or set it to missing there."
        )


def _of_groups(request: Request, census: Census, cover: Coverage) -> Observed:
    wide, groups, method, missing, *_ = request
    sample = load_sample(groups.beside(wide).map(lambda block: census.members(*block)), wide.usage)
    sizes = census.sizes
    if request.counts is not None:
        total = wide.usage.n_units
        sample = reweighted(sample, request.counts)._replace(n_units=total, groups=total)
        sizes = np.rint(np.bincount(groups.numbers, request.counts)).astype(int)
    notes = _details(request, census, sizes), _warnings(request, census, sizes)
    if missing == "fiml":
        sums = summarise(FullInformation(), sample, Patterned(sample, cover))[0]
        return Observed(FullInformation(), sample, sums, True, *notes)

    kind = TwoStageMoments if missing == "two-stage" and not census.complete else PairwiseMoments
    summary = kind(method if request.weighted else None)
    moments, converged = summarise(summary, sample, GroupMoments(cover))
    if not converged:
        raise DataError(f"The EM algorithm found no regular covariance for every group. {IF_APART}")
    if _is_unrestricted(request, census):
        _check_regular(np.asarray(moments.covariance), cover, wide, groups)
    return Observed(summary, sample, moments, census.complete, *notes)


def _of_first_stage(request: Request, cover: Coverage) -> Observed:
    wide = request.wide._replace(if_apart=IF_APART)
    stage = first_stage(wide, len(cover.chosen), request.downweight, request.cov_type)
    observed = Observed(*stage)
    if not request.weighted:
        return observed
    summary = WeightedMoments(stage.summary, request.method == "diagonal")
    moments = summarise(summary, stage.sample, stage.moments)[0]
    return observed._replace(summary=summary, summaries=moments)


def _check_weight(observed: Observed, method: str, columns: int) -> list[JaxpanelWarning]:
    """Refuse a weight from fourth moments that is singular, and warn of one that is noisy."""
    weight = np.asarray(observed.summaries.weight)
    count = len(weight)
    independent = observed.sample.groups
    singular = not np.isfinite(weight).all()
    enough = OBSERVATIONS_PER_COLUMN * columns
    if method == "optimal":
        singular = singular or independent <= count
        singular = singular or first_dependent(np.linalg.inv(weight.T @ weight)) is not None
        enough = OBSERVATIONS_PER_MOMENT * count
    if singular:
        raise DataError(
            f"The variance of the {count} sample covariances is singular, with {independent} "
            f'independent observations, so {method!r} has no weight. Use method="cumd" or "ml".'
        )
    if independent >= enough:
        return []
    text = (
        f"The weight of {count} moments comes from only {independent} observations. That "
        'biases variances toward zero and makes standard errors too small. Prefer "cumd".'
    )
    return [DataWarning(text, use=Use.ESTIMATES_IF_STABLE)]


def observe(request: Request, census: Census | None, cover: Coverage) -> Observed:
    """Compute the summaries, after the `survey`."""
    if census is None:
        observed = _of_first_stage(request, cover)
    else:
        observed = _of_groups(request, census, cover)
    if request.weighted:
        observed.alerts.extend(_check_weight(observed, request.method, int(cover.columns.sum())))
    return observed._replace(details={"Moments": str(len(cover.chosen))} | observed.details)
