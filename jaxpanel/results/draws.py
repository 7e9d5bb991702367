"""Bootstrap draws of a fit's parameters, and the intervals and tests that they give."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from jaxpanel.errors import ModelError
from jaxpanel.results.estimates import Estimates
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.reference import Reference

INTERVALS = ("percentile", "basic", "studentised")
# Such draws are used. `Fit.draw_counts` leaves this count out, lest it be taken for a failure.
NEGATIVE = "with a negative variance"


def _quantiles(draws: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Order statistic (B + 1) p for each normal score. Beyond the draws, the tails are normal."""
    edge = ndtri(len(draws) / (len(draws) + 1))
    beyond = scores - np.clip(scores, -edge, edge)
    inner = np.quantile(draws, ndtr(scores), axis=0, method="weibull")
    return inner + np.outer(beyond, draws.std(axis=0))


def _score(draws: np.ndarray, value: float) -> float:
    """The inverse of `_quantiles`. Among draws that tie, it takes the last."""
    ranks = np.arange(1, len(draws) + 1) / (len(draws) + 1)
    beyond = value - np.clip(value, draws.min(), draws.max())
    return float(ndtri(np.interp(value, np.sort(draws), ranks)) + beyond / draws.std())


@dataclass(frozen=True, eq=False)
class Draws:
    """The successful draws, by number, and the count of each kind of draw.

    Attributes
    ----------
    original
        The estimates with their analytic variance.
    covariances
        Each draw's own analytic variance, if it was computed.
    tails
        Whether an interval may end beyond the draws. In files of earlier releases it does not.
    """

    original: Estimates
    numbers: np.ndarray
    values: np.ndarray
    covariances: np.ndarray | None
    counts: dict[str, int]
    tails: bool = True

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
        return Draws(
            original, self.numbers[usable], values[usable], covariances, counts, self.tails
        )

    def _candidates(self, method: str, matrix: np.ndarray) -> tuple[np.ndarray, Reference]:
        """The values of each row's combination whose quantiles make its interval, by draw; and
        the distribution that says which quantiles."""
        centre, values = matrix @ self.original.values, self.values @ matrix.T
        if method != "studentised":
            # The draws spread like a normal with the clusters' variance, not like a t.
            reference = self.original.reference.resampled()
            return values if method == "percentile" else 2 * centre - values, reference
        if self.covariances is None:
            raise ModelError(
                "Studentised intervals need a standard error in each draw. "
                'Run bootstrap(interval="studentised").'
            )
        usable = np.isfinite(np.diagonal(self.covariances, axis1=1, axis2=2)).all(axis=1)
        variances = (matrix @ self.covariances[usable] * matrix).sum(axis=2)
        pivots = (values - centre)[usable] / np.sqrt(np.maximum(variances, 1e-300))
        own = (matrix @ np.nan_to_num(self.original.covariance) * matrix).sum(axis=1)
        return centre - np.sqrt(np.maximum(own, 0.0)) * pivots, Reference()

    def interval(self, method: str, level: float) -> np.ndarray:
        """Lower and upper limits, (2, parameters)."""
        errors = (self.original if method == "studentised" else self.estimates).std_errors
        if (len(self.values) + 1) * (1 - level) / 2 < 1 - 1e-9:
            return np.full((2, len(errors)), np.nan)
        candidates, reference = self._candidates(method, np.eye(len(errors)))
        limits = _quantiles(candidates, reference.critical(level) * np.array([-1, 1]))
        if not self.tails:
            limits = np.clip(limits, candidates.min(axis=0), candidates.max(axis=0))
        return np.where(np.isnan(errors), np.nan, limits)

    def test(self, null: str, row: np.ndarray, target: float, method: str) -> TestResult:
        """The test of one restriction that rejects where the interval leaves the target out."""
        candidates, reference = self._candidates(method, row[None])
        if not np.ptp(candidates) > 0:
            return TestResult(null, df=1, reason="it has no standard error to studentise by")
        below, above = _score(candidates[:, 0], target), _score(-candidates[:, 0], -target)
        test = reference.test(null, min(below, above, 0.0) ** 2, 1)
        return replace(test, draws=len(candidates))
