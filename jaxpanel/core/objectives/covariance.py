"""Criteria for any covariance structure H(θ), given the sample covariance S."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from jaxpanel.core.criterion import Distance, Hold
from jaxpanel.core.linalg import diagonal, half_norm_vech, log_determinant, vech, whitener
from jaxpanel.core.shapes import Flag, Scalar, Theta
from jaxpanel.core.solvers.levenberg import WARM
from jaxpanel.core.solvers.minimise import run_from
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.moments import Moments

METHODS = ("cumd", "ml", "gls", "unweighted", "diagonal", "optimal")
# Each stage of rescaling a start takes at most so many steps, to this tolerance.
STAGE_STEPS, STAGE_TOLERANCE = 20, 1e-6


def recolouring(
    covariance: Float[Array, "columns columns"], target: Float[Array, "columns columns"]
) -> Float[Array, "columns columns"]:
    """The linear map from data with `covariance` to data with `target` that moves them least."""
    white = whitener(covariance)
    values, vectors = jnp.linalg.eigh(white @ target @ white.T)
    return jnp.linalg.cholesky(covariance) @ (vectors * jnp.sqrt(values)) @ vectors.T @ white


class MomentDistance(Distance):
    """The distance between `Moments` and a fitted covariance."""

    method: str

    @property
    def separable(self) -> bool:
        """All that the parameters do is in `structure`."""
        return True

    @property
    def for_testing(self) -> Distance:
        """The weights of CUMD and GLS move with the misfit, which biases a test of many moments.

        The residuals of the Gaussian likelihood are free of that.
        """
        return replace(self, method="ml") if self.method in ("cumd", "gls") else self  # type: ignore[type-var]

    @abstractmethod
    def fitted(self, theta: Theta, summaries: Moments) -> Float[Array, "columns columns"]:
        """The fitted covariance."""

    def null_shift(self, theta: Theta, summaries: Moments) -> Float[Array, "columns columns"]:
        """Bollen and Stine's map of the data, which turns their covariance into the fitted one."""
        return recolouring(summaries.covariance, self.fitted(theta, summaries))

    def impose(
        self, shift: Float[Array, "columns columns"], summaries: Moments
    ) -> tuple[Moments, Flag]:
        """Map the covariance and not the rows, which also works where values are missing."""
        covariance = shift @ summaries.covariance @ shift.T
        return summaries._replace(covariance=covariance), jnp.asarray(True)


@jax.tree_util.register_dataclass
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

    structure: Callable[[Theta], Float[Array, "columns columns"]]
    method: str = field(metadata={"static": True})

    @property
    def efficient(self) -> bool:
        """The first three are efficient under normality, and "optimal" always."""
        return self.method not in ("unweighted", "diagonal")

    def fitted(self, theta: Theta, summaries: Moments) -> Float[Array, "columns columns"]:
        """The fitted covariance."""
        return self.structure(theta)

    def value(self, theta: Theta, summaries: Moments) -> Scalar:
        """The discrepancy."""
        if self.method not in ("cumd", "ml", "gls"):
            return super().value(theta, summaries)
        fitted, sample = self.structure(theta), summaries.covariance
        white = whitener(sample if self.method == "gls" else fitted)
        gap = white @ (sample - fitted) @ white.T
        if self.method == "ml":
            return jnp.trace(gap) - log_determinant(gap + jnp.eye(len(gap)))
        # A variance that overflows gets no weight, and would seem to fit perfectly.
        return jnp.where(diagonal(white).min() > 0, (gap**2).sum() / 2, jnp.nan)

    def residuals(
        self, theta: Theta, summaries: Moments, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The weighted entries of S - H."""
        fitted, sample = self.structure(theta), summaries.covariance
        if self.method == "unweighted":
            return vech(sample - fitted)
        if summaries.weight is not None:
            return summaries.weight @ vech(sample - fitted)
        white = whitener(hold(sample if self.method == "gls" else fitted))
        return half_norm_vech(white @ (sample - fitted) @ white.T)

    def magnitude(self, theta: Theta, summaries: Moments) -> Scalar:
        """Only the unweighted criterion has units. Its smallest variance must count too."""
        if self.method == "unweighted":
            return diagonal(summaries.covariance).min() ** 2
        return jnp.ones(())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScaleFit(MomentDistance):
    """The distance from a covariance in log variances and correlations, for rescaling a start.

    "cumd" levels off where H is far above S, and "gls" where it is far below. Here an error of
    any factor pulls evenly, and leaves the correlations alone.
    """

    structure: Callable[[Theta], Float[Array, "columns columns"]]

    def fitted(self, theta: Theta, summaries: Moments) -> Float[Array, "columns columns"]:
        """The fitted covariance."""
        return self.structure(theta)

    def residuals(
        self, theta: Theta, summaries: Moments, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The lower triangle of the correlations, with the log deviations on its diagonal."""

        def shape(covariance: Array) -> Array:
            deviations = jnp.sqrt(diagonal(covariance))
            correlations = covariance / jnp.outer(deviations, deviations)
            return vech(correlations + jnp.diag(jnp.log(deviations)))

        return shape(self.structure(theta)) - shape(summaries.covariance)


def rescale(
    structure: Callable[[Theta], Float[Array, "columns columns"]],
    start: Float[np.ndarray, " params"],
    matrix: Float[np.ndarray, "columns columns"],
    ratios: Float[np.ndarray, " columns"],
    region: Region,
) -> Float[np.ndarray, " params"]:
    """Parameters that multiply the variances in `matrix`, which is `structure(start)`, by `ratios`.

    The correlations stay as far as the structure allows. No stage more than doubles or halves a
    variance: in one leap, a noise variance would turn negative before its loading had shrunk.
    """
    criterion, theta = ScaleFit(structure), start
    stages = int(np.ceil(np.abs(np.log2(ratios)).max()))
    for stage in range(1, stages + 1):
        factors = np.sqrt(ratios) ** (stage / stages)
        target = Moments(None, matrix * np.outer(factors, factors))
        run = run_from(criterion, target, theta, region, STAGE_STEPS, WARM, STAGE_TOLERANCE)
        theta = np.asarray(run.theta)
    return theta
