"""CUMD and Gaussian ML when the regressors' covariance is unrestricted, and concentrated out.

The observed vector is (y, z). The model gives an error ε = y - Bz, its variance Σ and Cov(z, ε).
With Π = Cov(z, ε) Σ⁻¹, the remainder r = z - Πε is uncorrelated with ε, and the best Var(r) has a
closed form.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from jaxpanel.core import edge
from jaxpanel.core.criterion import Distance, Hold
from jaxpanel.core.linalg import cholesky, half_norm_vech, log_determinant, whitener
from jaxpanel.core.shapes import Flag, Leaf, Scalar, Theta
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.trees import held


class Regression(NamedTuple):
    """A model for T outcomes and q regressors: B (T, q), Var(ε) (T, T) and Cov(z, ε) (q, T)."""

    slopes: Float[Leaf, "outcomes regressors"]
    error_variance: Float[Leaf, "outcomes outcomes"]
    error_covariance: Float[Leaf, "regressors outcomes"]


class _Split(NamedTuple):
    """Maps from (y, z) to the whitened ε and to r, and the sample moments of the two."""

    to_error: Float[Array, "outcomes columns"]
    to_remainder: Float[Array, "regressors columns"]
    error: Float[Array, "outcomes outcomes"]
    cross: Float[Array, "regressors outcomes"]
    remainder: Float[Array, "regressors regressors"]


def error_moments(
    slopes: Float[Leaf, "outcomes regressors"], covariance: Float[Leaf, "columns columns"]
) -> tuple[Float[Leaf, "outcomes outcomes"], Float[Leaf, "regressors outcomes"]]:
    """Var(ε) and Cov(z, ε) when (y, z) has the given covariance."""
    size = len(slopes)
    with_error = covariance[:, :size] - covariance[:, size:] @ slopes.T
    return with_error[:size] - slopes @ with_error[size:], with_error[size:]


def _split(model: Regression, covariance: Float[Array, "columns columns"]) -> _Split:
    xp = namespace(model, covariance)
    size = len(model.slopes)
    white = whitener(model.error_variance)
    to_error = xp.hstack([white, -white @ model.slopes])
    to_remainder = np.eye(len(covariance))[size:] - model.error_covariance @ white.T @ to_error
    both = xp.vstack([to_error, to_remainder])
    moments = both @ covariance @ both.T
    return _Split(
        to_error, to_remainder, moments[:size, :size], moments[size:, :size], moments[size:, size:]
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Concentrated(Distance):
    """The "cumd" or "ml" criterion of `structure`, minimised over Var(z).

    `value` and `fitted` are portable.
    """

    structure: Any  # From the parameters to a `Regression`.
    method: str = field(metadata={"static": True})

    @property
    def separable(self) -> bool:
        """All that the parameters do is in `structure`."""
        return True

    @property
    def for_testing(self) -> Distance:
        """The likelihood, as for `CovarianceFit`."""
        return replace(self, method="ml")

    def value(self, theta: Theta, summaries: Moments) -> Scalar:
        """Equal to the full criterion at its best Var(z)."""
        model = self.structure(theta)
        split = _split(model, summaries.covariance)
        identity = np.eye(len(split.error))
        if self.method == "ml":
            spread = log_determinant(model.error_variance) + log_determinant(split.remainder)
            return spread - log_determinant(summaries.covariance) + (split.error - identity).trace()
        cross = whitener(split.remainder) @ split.cross
        k = cross.T @ cross
        value = ((split.error - identity) ** 2).sum() / 2 + k.trace() - (k**2).sum() / 2
        # The closed form holds only while the eigenvalues of K are below one.
        xp = namespace(value)
        return xp.where(xp.isfinite(log_determinant(held(identity - k))), value, np.nan)

    def curvature(self, theta: Theta, summaries: Moments) -> Float[Array, "params params"]:
        """The Gauss-Newton matrix."""
        return edge.gauss_newton(self, theta, summaries)

    def _remainder_variance(self, split: _Split) -> Float[Array, "regressors regressors"]:
        if self.method == "ml":
            return split.remainder
        half = whitener(split.remainder - split.cross @ split.cross.T) @ split.remainder
        return half.T @ half

    def fitted(self, theta: Theta, summaries: Moments) -> Float[Array, "columns columns"]:
        """The fitted covariance of (y, z)."""
        model = self.structure(theta)
        return _assemble(model, self._remainder_variance(_split(model, summaries.covariance)))

    def null_shift(self, theta: Theta, summaries: Moments) -> Float[Array, "columns columns"]:
        """A root of the fitted covariance, or NaN if it has none."""
        return cholesky(self.fitted(theta, summaries))

    def impose(
        self, shift: Float[Array, "columns columns"], summaries: Moments
    ) -> tuple[Moments, Flag]:
        """The moments with that covariance."""
        return summaries._replace(covariance=shift @ shift.T), jnp.asarray(True)

    def residuals(
        self, theta: Theta, summaries: Moments, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The whitened misfit of Var(ε) and Cov(r, ε). Var(z) absorbs the rest."""
        model = self.structure(theta)
        fixed = hold(model)
        split = _split(fixed, hold(summaries.covariance))
        variance = self._remainder_variance(split)
        fitted = _assemble(fixed, variance)
        size = len(model.slopes)

        # The slopes act on the fitted covariance, so that the Jacobian is the full model's.
        own, cross = error_moments(model.slopes, fitted)
        gap_own, gap_cross = error_moments(fixed.slopes, summaries.covariance - fitted)
        white = split.to_error[:, :size]
        own = (own + gap_own - model.error_variance) @ white.T
        cross = (cross + gap_cross - model.error_covariance) @ white.T
        cross = whitener(variance) @ (split.to_remainder[:, :size] @ own + cross)
        return jnp.concatenate([half_norm_vech(white @ own), cross.ravel()])


def _assemble(
    model: Regression, remainder_variance: Float[Array, "regressors regressors"]
) -> Float[Array, "columns columns"]:
    """The covariance of (y, z), given Var(r)."""
    slopes, own, cross = model
    explained = cross @ whitener(own).T
    regressors = remainder_variance + explained @ explained.T
    mixed = cross + regressors @ slopes.T
    outcome = own + slopes @ mixed + cross.T @ slopes.T
    return namespace(outcome).block([[outcome, mixed.T], [mixed, regressors]])
