"""What a fit must say about its own reliability."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from jaxpanel.core.inference.walks import Walk, follow
from jaxpanel.data.usage import OUTSIDE, Usage
from jaxpanel.errors import (
    BoundWarning,
    DataWarning,
    IdentificationWarning,
    JaxpanelWarning,
    Use,
    listing,
)
from jaxpanel.results.record import Record

# The Wald interval is misleading if a test at its end has a p-value above 0.15, in place of 0.05.
WEAK_STATISTIC = 2.07
WEAK_STEPS, WEAK_TOLERANCE = 12, 0.02
FEW_CLUSTERS = 30


def reading_warnings(usage: Usage) -> Iterable[JaxpanelWarning]:
    """Warn of how the data were read, and of whole units that were left out."""
    yield from usage.alerts
    unasked = (each for each in usage.dropped if each.units and each.reason != OUTSIDE)
    if lost := [f"{each.units} because {each.reason}" for each in unasked]:
        yield DataWarning(
            f"Units were left out: {'; '.join(lost)}. {usage.remedy}".strip(), use=Use.KEPT_UNITS
        )


def sample_warnings(usage: Usage) -> Iterable[JaxpanelWarning]:
    """Those warnings, and one of few clusters."""
    yield from reading_warnings(usage)
    groups = usage.n_clusters or usage.n_units
    if groups < FEW_CLUSTERS:
        kind = "units" if usage.clusters is None else "clusters"
        yield DataWarning(
            f"With only {groups} {kind}, the standard errors are likely too small.",
            use=Use.ESTIMATES,
        )


def negative_variances(names: Iterable[str], remedy: str) -> list[JaxpanelWarning]:
    """A warning that names the negative variances, if there are any."""
    if names := list(names):
        advice = f"The model may be misspecified or weakly identified; consider {remedy}."
        return [
            BoundWarning(f"Negative variances: {listing(names, 12)}. {advice}", use=Use.IF_ROBUST)
        ]
    return []


def rival_warnings(fit: Record) -> Iterable[JaxpanelWarning]:
    """Warn of another optimum that fits about as well, with clearly different estimates."""
    solved, regular = fit.solution, fit.regular
    if not regular or not len(rivals := solved.rivals(regular)):
        return
    every = fit.estimates
    values = solved.problem.reported(solved.found.runs.theta[rivals])[0][:, regular]
    distances = np.abs(values - every.values[regular]) / every.std_errors[regular]
    if distances.max() > 1:
        rival, at = np.unravel_index(distances.argmax(), distances.shape)
        yield IdentificationWarning(
            f"Another optimum fits about equally well, with {every.names[regular[at]]} = "
            f"{values[rival, at]:.4g} in place of {every.values[regular[at]]:.4g}. The standard "
            'errors describe only the lowest one. See fit.optima and conf_int(method="criterion").',
            use=Use.WITH_RIVAL,
        )


def weakness_warnings(fit: Record, positions: Sequence[int]) -> Iterable[JaxpanelWarning]:
    """Warn if the criterion is much flatter than the standard errors imply.

    A short run gives an upper bound on the profile at each end of the 95% Wald interval.
    """
    solved = fit.solution

    def flat(end: tuple[int, int]) -> Walk[bool]:
        path = replace(solved.path(end[0]), tolerance=WEAK_TOLERANCE, max_steps=WEAK_STEPS)
        value = path.theta[end[0]] + end[1] * 1.96 * path.error
        return (yield from path.statistic(value)) < WEAK_STATISTIC

    ends = [(index, side) for index in positions if index in fit.regular for side in (-1, 1)]
    found = follow(map(flat, ends))
    weak = [fit.estimates.names[index] for index, _ in compress(ends, found)]
    if weak:
        yield IdentificationWarning(
            f"{listing(dict.fromkeys(weak))} is weakly identified: values well beyond two standard "
            "errors fit the data nearly as well, so the standard error overstates the precision. "
            'Report tidy(method="criterion"), and look at plot("profile").',
            use=Use.INTERVALS,
        )
