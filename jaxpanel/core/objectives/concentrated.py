"""CUMD and Gaussian ML when the regressors' covariance is unrestricted, and concentrated out.

The observed vector is (y, z). The model gives an error ε = y - Bz, its variance Σ and Cov(z, ε).
With Π = Cov(z, ε) Σ⁻¹, the remainder r = z - Πε is uncorrelated with ε, and the best Var(r) has a
closed form.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from jaxpanel.core.criterion import Hold
from jaxpanel.core.linalg import half_norm_vech, log_determinant, whitener
from jaxpanel.core.objectives.covariance import MomentDistance
from jaxpanel.core.shapes import Scalar, Theta
from jaxpanel.core.summaries.moments import Moments


class Regression(NamedTuple):
    """A model for T outcomes and q regressors: B (T, q), Var(ε) (T, T) and Cov(z, ε) (q, T)."""

    slopes: Float[Array, "outcomes regressors"]
    error_variance: Float[Array, "outcomes outcomes"]
    error_covariance: Float[Array, "regressors outcomes"]


class _Split(NamedTuple):
    """Maps from (y, z) to the whitened ε and to r, and the sample moments of the two."""

    to_error: Float[Array, "outcomes columns"]
    to_remainder: Float[Array, "regressors columns"]
    error: Float[Array, "outcomes outcomes"]
    cross: Float[Array, "regressors outcomes"]
    remainder: Float[Array, "regressors regressors"]


def error_moments(
    slopes: Float[Array, "outcomes regressors"], covariance: Float[Array, "columns columns"]
) -> tuple[Float[Array, "outcomes outcomes"], Float[Array, "regressors outcomes"]]:
    """Var(ε) and Cov(z, ε) when (y, z) has the given covariance."""
    size = len(slopes)
    with_error = covariance[:, :size] - covariance[:, size:] @ slopes.T
    return with_error[:size] - slopes @ with_error[size:], with_error[size:]


def _split(model: Regression, covariance: Float[Array, "columns columns"]) -> _Split:
    size = len(model.slopes)
    white = whitener(model.error_variance)
    to_error = jnp.hstack([white, -white @ model.slopes])
    to_remainder = jnp.eye(len(covariance))[size:] - model.error_covariance @ white.T @ to_error
    both = jnp.vstack([to_error, to_remainder])
    moments = both @ covariance @ both.T
    return _Split(
        to_error, to_remainder, moments[:size, :size], moments[size:, :size], moments[size:, size:]
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Concentrated(MomentDistance):
    """The "cumd" or "ml" criterion of `structure`, minimised over Var(z)."""

    structure: Callable[[Theta], Regression]
    method: str = field(metadata={"static": True})

    def value(self, theta: Theta, summaries: Moments) -> Scalar:
        """Equal to the full criterion at its best Var(z)."""
        model = self.structure(theta)
        split = _split(model, summaries.covariance)
        identity = jnp.eye(len(split.error))
        if self.method == "ml":
            spread = log_determinant(model.error_variance) + log_determinant(split.remainder)
            return (
                spread - log_determinant(summaries.covariance) + jnp.trace(split.error - identity)
            )
        cross = whitener(split.remainder) @ split.cross
        k = cross.T @ cross
        value = ((split.error - identity) ** 2).sum() / 2 + jnp.trace(k) - (k**2).sum() / 2
        # The closed form holds only while the eigenvalues of K are below one.
        valid = jnp.isfinite(log_determinant(stop_gradient(identity - k)))
        return jnp.where(valid, value, jnp.nan)

    def _remainder_variance(self, split: _Split) -> Float[Array, "regressors regressors"]:
        if self.method == "ml":
            return split.remainder
        half = whitener(split.remainder - split.cross @ split.cross.T) @ split.remainder
        return half.T @ half

    def fitted(self, theta: Theta, summaries: Moments) -> Float[Array, "columns columns"]:
        """The fitted covariance of (y, z)."""
        model = self.structure(theta)
        return _assemble(model, self._remainder_variance(_split(model, summaries.covariance)))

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
    return jnp.block([[outcome, mixed.T], [mixed, regressors]])
