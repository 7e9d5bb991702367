"""Choose the distribution of a fit's statistics, from its number of independent observations."""

import numpy as np

from jaxpanel.core.objectives.gmm import Gmm
from jaxpanel.core.objectives.linear_gmm import LinearGmm
from jaxpanel.core.problem import Problem
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.data.usage import Usage
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, Use
from jaxpanel.results.reference import Reference
from jaxpanel.runtime.devices import to_host

# Beyond this factor, a reader who saw only the standard errors would be misled.
NOTABLE_STRETCH = 1.25
FEW_EFFECTIVE = 20
# Units have no t distribution to allow for their small number, so they must be more.
FEW_EFFECTIVE_UNITS = 100


def moment_reference(sample: Sample) -> Reference:
    """For a statistic whose variance is a second moment of this sample."""
    return Reference.of_moments(int(sample.groups), sample.clusters is not None)


def sandwich_reference(sample: Sample) -> Reference:
    """For a statistic whose variance is a fit's sandwich."""
    return Reference.of_sandwich(int(sample.groups), sample.clusters is not None)


def wald_reference(problem: Problem, cov_type: str, surplus: int) -> Reference:
    """For the estimates of a problem, with an efficient weight for so many `surplus` conditions."""
    if cov_type == "unadjusted":
        return Reference()
    power = 2.0
    if isinstance(problem.criterion, Gmm) and cov_type == "robust":
        power = 1.0  # This sandwich includes the sampling error of the weight.
        if problem.criterion.weighting == "cross-fitted":
            power = 0.0  # Nor does that weight shrink the residuals.
    elif isinstance(problem.criterion, LinearGmm):
        power = 0.5  # By simulation: Windmeijer's correction makes up for most of the rest.
    return sandwich_reference(problem.sample).after_weighting(surplus, power)


def small_sample_factor(usage: Usage, parameters: int) -> float:
    """(n - 1)/(n - k) · G/(G - 1). A sandwich with clusters has the second part already."""
    if usage.nobs <= parameters or usage.n_units < 2:
        raise DataError(
            f"{usage.nobs} observations of {usage.n_units} units are too few for the standard "
            f"errors of {parameters} parameters."
        )
    groups = usage.n_units / (usage.n_units - 1) if usage.clusters is None else 1.0
    return (usage.nobs - 1) / (usage.nobs - parameters) * groups


def _like_equal(sizes: np.ndarray) -> float:
    """Kish's effective number: that of equal observations whose mean is as precise."""
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def effective_units(sample: Sample) -> float:
    """That number for the units of a sample with sampling weights."""
    assert sample.sampling is not None
    return _like_equal(to_host(sample.sampling).ravel())


def size_warnings(sample: Sample) -> list[JaxpanelWarning]:
    """Warn if a few large clusters or weights carry the sample. The references treat all alike."""
    if sample.simple:
        return []
    if sample.clusters is None:
        effective, few, kind = effective_units(sample), FEW_EFFECTIVE_UNITS, "units"
    else:
        present = to_host(sample.present) > 0
        weights = None if sample.sampling is None else to_host(sample.sampling)[present]
        sizes = np.bincount(to_host(sample.clusters)[present], weights).astype(float)
        effective, few, kind = _like_equal(sizes), FEW_EFFECTIVE, "clusters"
    if effective >= min(few, sample.groups / 2):
        return []
    text = (
        f"The {sample.groups} {kind} differ so much in "
        f"{'size' if sample.sampling is None else 'weight'} that they count like {effective:.0f} "
        "equal ones, so the standard errors are likely too small. See whether the results hold "
        "without the largest."
    )
    return [DataWarning(text, use=Use.ESTIMATES)]


def weight_warnings(reference: Reference) -> list[JaxpanelWarning]:
    """Warn if an estimated weight leaves the standard errors much too small."""
    if not reference.clustered or (stretch := reference.shortfall**0.5) < NOTABLE_STRETCH:
        return []
    text = (
        f"The efficient weight comes from only {reference.groups} clusters, so the standard errors "
        f"are too small by a factor of about {stretch:.1f}. The intervals and p-values allow for "
        "that. Fewer conditions, or a weight that is not estimated, may well be more precise."
    )
    return [DataWarning(text, use=Use.INTERVALS)]
