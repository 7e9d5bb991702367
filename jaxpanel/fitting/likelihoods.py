"""From a minimised criterion to the log likelihood, with all its constants."""

from dataclasses import replace

import numpy as np

from jaxpanel.fitting.first_stage import FirstStage
from jaxpanel.results.record import Likelihood, Record


def with_likelihood(fit: Record, per_unit: float, concentrated: int = 0) -> Record:
    """Add the mean log likelihood `per_unit`, with so many parameters that the solver never saw.

    A parameter on a bound counts as free. Fixed ones do not, nor do directions that are flat.
    With sampling weights the criterion is no likelihood of the data, so nothing is added.
    """
    if fit.solution.problem.sample.sampling is not None:
        return fit
    region, flat = fit.solution.problem.region, fit.estimates.flat.shape[1]
    count = int(np.count_nonzero(region.lower < region.upper)) - flat + concentrated
    return replace(fit, likelihood=Likelihood(float(per_unit * fit.n_units), count))


def unrestricted_deviance(covariance: np.ndarray) -> float:
    """Minus twice the mean Gaussian log likelihood of complete rows, at their own moments."""
    return float(np.linalg.slogdet(covariance)[1] + len(covariance) * (1 + np.log(2 * np.pi)))


def with_gaussian_likelihood(
    fit: Record, stage: FirstStage, scales: np.ndarray | float = 1.0, concentrated: int = 0
) -> Record:
    """For the "ml" discrepancy of columns with free means, which were divided by `scales`.

    Fitted to the moments of EM or ER, that discrepancy is no likelihood of the data.
    """
    if not stage.plain:
        return fit
    covariance = np.asarray(stage.moments.covariance) * np.outer(scales, scales)
    saturated = unrestricted_deviance(covariance)
    return with_likelihood(fit, -(fit.criterion + saturated) / 2, concentrated + len(covariance))
