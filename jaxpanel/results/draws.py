"""Bootstrap draws of a fit's parameters, and the intervals that they give."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr

from jaxpanel.errors import ModelError
from jaxpanel.results.estimates import Estimates

INTERVALS = ("percentile", "basic", "studentised")
# Such draws are used. `Fit.draw_counts` leaves this count out, lest it be taken for a failure.
NEGATIVE = "with a negative variance"


@dataclass(frozen=True, eq=False)
class Draws:
    """The successful draws, by number, and the count of each kind of draw.

    Attributes
    ----------
    original
        The estimates with their analytic variance.
    covariances
        Each draw's own analytic variance, if it was computed.
    """

    original: Estimates
    numbers: np.ndarray
    values: np.ndarray
    covariances: np.ndarray | None
    counts: dict[str, int]

    @property
    def estimates(self) -> Estimates:
        """The original values, with the variance of the draws."""
        covariance, reference = np.atleast_2d(np.cov(self.values.T)), self.original.reference
        return replace(
            self.original, covariance=covariance, reference=reference.resampled(len(self.values))
        )

    def transformed(self, function: Callable[[Any], Array], original: Estimates) -> "Draws":
        """The draws of a function of the parameters. Those where it is undefined have failed."""
        values = np.asarray(jax.vmap(function)(self.values))
        usable, covariances = np.isfinite(values).all(axis=1), None
        if self.covariances is not None:
            jacobians = np.asarray(jax.vmap(jax.jacfwd(function))(self.values))
            covariances = (jacobians @ self.covariances @ jacobians.mT)[usable]
        counts = self.counts | {"used": int(usable.sum())}
        if not usable.all():
            counts["undefined"] = counts.get("undefined", 0) + int((~usable).sum())
        return Draws(original, self.numbers[usable], values[usable], covariances, counts)

    def interval(self, method: str, level: float) -> np.ndarray:
        """Lower and upper limits, (2, parameters). Quantiles are order statistics (B + 1) p."""
        centre, errors = self.original.values, self.original.std_errors
        tails = [(1 - level) / 2, (1 + level) / 2]
        if (len(self.values) + 1) * tails[0] < 1 - 1e-9:
            return np.full((2, len(centre)), np.nan)
        if method == "studentised":
            if self.covariances is None:
                raise ModelError(
                    "Studentised intervals need a standard error in each draw. "
                    'Run bootstrap(interval="studentised").'
                )
            variances = np.diagonal(self.covariances, axis1=1, axis2=2)
            usable = np.isfinite(variances).all(axis=1)
            pivots = (self.values - centre)[usable] / np.sqrt(np.maximum(variances[usable], 1e-300))
            return centre - errors * np.quantile(pivots, tails[::-1], axis=0, method="weibull")
        if (reference := self.original.reference).clustered:
            # The draws spread like a normal with the clusters' variance, not like a t.
            tails = list(ndtr(reference.resampled().critical(level) * np.array([-1, 1])))
        limits = np.quantile(self.values, tails, axis=0, method="weibull")
        limits = limits if method == "percentile" else 2 * centre - limits[::-1]
        return np.where(np.isnan(errors), np.nan, limits)
