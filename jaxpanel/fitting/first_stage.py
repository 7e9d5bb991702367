"""From wide data to the mean and covariance that a covariance structure is fitted to."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.incomplete import IncompleteMoments, Rows, huber_constants
from jaxpanel.core.summaries.moments import CompleteMoments, Moments, MomentSummary
from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample, bucket
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.data.blocks import select, zero_filled
from jaxpanel.data.collinearity import first_dependent
from jaxpanel.data.statistics import Covariance, Distinct, Extremes
from jaxpanel.data.wide import Wide, check_overlap, check_rank, check_variation
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, ModelError, Use, warn
from jaxpanel.fitting.running import check_memory, load_sample
from jaxpanel.results.record import FIRST_STAGE

# With fewer complete units for each column, EM's covariance is noisy beyond its standard errors.
COMPLETE_PER_COLUMN = 3
# About a minute's work on a core: for patterns times columns³, and with downweighting, whose every
# step visits the units, for units times columns².
SLOW_PATTERNS, SLOW_UNITS = 4e8, 2e9


class FirstStage(NamedTuple):
    """The moments, how they were computed, and what the summary should say of that.

    `plain` is whether they are the sample moments of complete rows, as normal theory assumes.
    """

    summary: MomentSummary
    sample: Sample
    moments: Moments
    plain: bool
    details: dict[str, str]
    alerts: list[JaxpanelWarning]

    def problem(self, criterion: Criterion, region: Region, **reporting: Any) -> Problem:
        """The problem of fitting these moments."""
        return Problem(self.summary, criterion, self.sample, self.moments, region, **reporting)


def _patterns(rows: np.ndarray) -> np.ndarray:
    """One value for each row, which tells which of its columns are missing."""
    packed = np.ascontiguousarray(np.packbits(np.isnan(rows), axis=1))
    return packed.view(f"V{packed.shape[1]}").ravel()


def _warn_if_slow(wide: Wide, patterns: int, downweight: float) -> None:
    """Say so now. It is nothing that the fit's notes need to keep."""
    size, units = len(wide.labels), wide.usage.n_units
    if patterns * size**3 > SLOW_PATTERNS:
        facts = f"{size} columns with {patterns} patterns of missing values"
        remedy = "Fit shorter windows of periods, which take seconds, or keep the complete units."
        remedy = wide.remedy or remedy
    elif downweight and units * size**2 > SLOW_UNITS:
        facts = f"downweighting among {units} units with {size} columns"
        remedy = "Use fewer periods, or try the model on a subsample or with downweight=0 first."
    else:
        return
    warn(
        JaxpanelWarning(
            f"The first stage may take minutes or more, for {facts}. {remedy}", use=Use.ALL
        )
    )


def _iterated(wide: Wide, downweight: float, patient: bool) -> FirstStage:
    """EM or ER, from the moments of the data with means in place of the missing values."""
    size, (seen, mean, _) = len(wide.labels), wide.spread

    def statistics(rows: np.ndarray) -> tuple[Any, ...]:
        present, filled = ~np.isnan(rows), zero_filled(rows - mean)
        whole, marks = select(rows, present.all(axis=1)), present.astype(float)
        found = Distinct(np.unique(_patterns(rows)))
        return marks.T @ marks, filled.T @ filled, Covariance.of(whole), Extremes.of(whole), found

    overlap, squares, among_complete, (low, high), (distinct,) = wide.rows.total(statistics)
    check_overlap(wide, overlap)
    if (complete := among_complete.count) > 2 * size and (low < high).all():
        check_rank(wide, among_complete.variance)
    check_memory(
        3.0 * size**4 + 8 * (len(distinct) + CHUNK_ROWS) * size**2,
        f"The first stage for {size} columns and {len(distinct)} missing patterns",
        "Use fewer periods or variables.",
    )
    summary = IncompleteMoments(bucket(len(distinct)), downweight > 0)
    share = 1 - seen.mean() / wide.usage.n_units
    guess = Moments(mean, squares / wide.usage.n_units)
    check_rank(wide, np.asarray(guess.covariance))
    if not patient and complete <= size and len(distinct) * size**3 > SLOW_PATTERNS:
        raise DataError(
            f"Only {complete} units have all {size} columns, so the likelihood of their covariance "
            "has no top, and the EM algorithm would take minutes to show it."
        )
    _warn_if_slow(wide, len(distinct), downweight)

    def numbered(rows: np.ndarray) -> Rows:
        huber = huber_constants(rows, downweight) if downweight else None
        return Rows(rows, np.searchsorted(distinct, _patterns(rows)), huber)

    sample = load_sample(wide.rows.map(numbered), wide.usage)
    moments, converged = summarise(summary, sample, guess)
    name = "ER" if downweight else "EM"
    if not converged or first_dependent(np.asarray(moments.covariance)):
        # With so few, some relation holds exactly in all of them, and the likelihood has no top.
        if complete <= size:
            cause = (
                f"Too few units overlap, and only {seen.min()} have {wide.labels[seen.argmin()]}. "
                f"Leave out the thinnest periods or variables. {wide.if_apart}"
            )
        else:
            cause = "Most units may share an exact relation. Use fewer periods or variables"
            cause += ", or less downweighting." if downweight else "."
        raise DataError(
            f"The {name} algorithm found no regular covariance of the {size} columns; "
            f"{complete} units have all of them. {cause}"
        )
    facts = [f"{share:.1%} of values missing in {len(distinct)} patterns"] * bool(share)
    facts += [f"downweight {downweight:g}"] * bool(downweight)
    alerts: list[JaxpanelWarning] = []
    if share and complete < COMPLETE_PER_COLUMN * size:
        text = f"Only {complete} units have all {size} columns, so the first stage is fragile."
        alerts.append(
            DataWarning(f"{text} Check the result on fewer periods.", use=Use.ESTIMATES_IF_STABLE)
        )
    method = "covariances with outliers downweighted (ER)" if downweight else "covariances by EM"
    details = {FIRST_STAGE: ", ".join([method, *facts])}
    return FirstStage(summary, sample, moments, False, details, alerts)


def first_stage(
    wide: Wide,
    equations: int,
    downweight: float,
    cov_type: str,
    singular: bool = False,
    patient: bool = True,
) -> FirstStage:
    """Estimate the moments for a model with so many `equations`, and check their rank.

    A model that can use `singular` moments of complete rows makes its own checks. One that has
    another way need not be `patient` with a slow iteration that is all but sure to fail.
    """
    if not (isinstance(downweight, Real) and 0 <= downweight < 1):
        raise ModelError(f"downweight must be a share from 0 to below 1, not {downweight!r}.")
    if not singular:
        check_variation(wide)
    size = len(wide.labels)
    check_memory(
        4.0 * equations * size**2,
        f"Inference on {equations} moments of {size} columns",
        "Use fewer periods or variables.",
    )
    if downweight or (wide.spread.count < wide.usage.n_units).any():
        if cov_type == "unadjusted":
            raise ModelError(
                'cov_type="unadjusted" ignores the first stage that missing values or '
                'downweighting need, and would be wrong here. Use "robust".'
            )
        return _iterated(wide, float(downweight), patient)
    summary, sample = CompleteMoments(), load_sample(wide.rows, wide.usage)
    moments = summary.on_all_cores(sample)
    if not singular:
        check_rank(wide, np.asarray(moments.covariance))
    return FirstStage(summary, sample, moments, True, {}, [])
