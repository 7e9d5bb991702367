"""Criteria for any covariance structure H(θ), given the sample covariance S."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxpanel.engine.linalg import half_norm_vech, log_determinant, vech, whitener
from jaxpanel.engine.moments import MomentDistance, Moments

METHODS = ("cumd", "ml", "gls", "unweighted", "diagonal", "optimal")


@dataclass(frozen=True)
class CovarianceFit(MomentDistance):
    """The discrepancy between S and `structure(theta)`, by one of `METHODS`.

    ==========  =========================================================
    cumd        tr[(H⁻¹S - I)²] / 2
    ml          log|H| - log|S| + tr(H⁻¹S) - p
    gls         tr[(S⁻¹H - I)²] / 2
    unweighted  |vech(S - H)|²
    diagonal    the same, each term divided by its sampling variance
    optimal     the same, weighted by the inverse of their whole variance
    ==========  =========================================================
    """

    structure: Callable[[Array], Array]
    method: str

    @property
    def efficient(self) -> bool:
        """The first three are efficient under normality, and "optimal" always."""
        return self.method not in ("unweighted", "diagonal")

    def fitted(self, theta: Array, summaries: Moments) -> Array:
        """The fitted covariance."""
        return self.structure(theta)

    def value(self, theta: Array, summaries: Moments) -> Array:
        """The discrepancy."""
        if self.method not in ("cumd", "ml", "gls"):
            return super().value(theta, summaries)
        fitted, sample = self.structure(theta), summaries.covariance
        white = whitener(sample if self.method == "gls" else fitted)
        gap = white @ (sample - fitted) @ white.T
        if self.method == "ml":
            return jnp.trace(gap) - log_determinant(gap + jnp.eye(len(gap)))
        return (gap**2).sum() / 2

    def residuals(self, theta: Array, summaries: Moments) -> Array:
        """The weighted entries of S - H."""
        fitted, sample = self.structure(theta), summaries.covariance
        if self.method == "unweighted":
            return vech(sample - fitted)
        if summaries.weight is not None:
            return summaries.weight @ vech(sample - fitted)
        white = whitener(stop_gradient(sample if self.method == "gls" else fitted))
        return half_norm_vech(white @ (sample - fitted) @ white.T)

    def magnitude(self, theta: Array, summaries: Moments) -> Array:
        """Only the unweighted criterion has units."""
        if self.method == "unweighted":
            return (summaries.covariance**2).mean()
        return jnp.ones(())
