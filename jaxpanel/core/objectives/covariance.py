"""The distance between the sample's moments and those that a structure implies.

A structure gives each group's mean above its covariance H, and the sample has the covariance S. One
group with free means, which is all that `Moments` know, is the simplest case.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from jaxpanel.core import edge
from jaxpanel.core.criterion import Distance, Hold, unchanged
from jaxpanel.core.linalg import (
    cholesky,
    diagonal,
    half_norm_vech,
    log_determinant,
    restrict,
    whitener,
)
from jaxpanel.core.shapes import Flag, Scalar, Theta
from jaxpanel.core.summaries.coverage import each_group, joined, parted, whitened
from jaxpanel.core.summaries.grouped import GroupMoments, in_groups
from jaxpanel.core.summaries.moments import Moments

METHODS = ("cumd", "ml", "gls", "unweighted", "diagonal", "optimal")
NORMAL_THEORY = ("cumd", "ml", "gls")

Structure = Callable[[Theta], Float[Array, "groups 1+columns columns"]]


def recolouring(
    covariance: Float[Array, "columns columns"], target: Float[Array, "columns columns"]
) -> Float[Array, "columns columns"]:
    """The linear map from data with `covariance` to data with `target` that moves them least."""
    white = whitener(covariance)
    values, vectors = jnp.linalg.eigh(white @ target @ white.T)
    return jnp.linalg.cholesky(covariance) @ (vectors * jnp.sqrt(values)) @ vectors.T @ white


class _Gaps(NamedTuple):
    """The sample's moments less the fitted ones, and zero for those that are no conditions.

    Normal theory takes their weight from the covariance `anchor`, in the group's `columns`.
    """

    mean: Float[Array, "*groups columns"]
    covariance: Float[Array, "*groups columns columns"]
    anchor: Float[Array, "*groups columns columns"]
    columns: Bool[Array, "*groups columns"]


def _standardised(gaps: _Gaps) -> tuple[Array, Array, Array]:
    """One group's gaps in coordinates that make the anchor the identity, and the map to those."""
    white = whitener(restrict(gaps.anchor, gaps.columns))
    return white @ gaps.mean, white @ gaps.covariance @ white.T, white


def _deviance(gaps: _Gaps) -> Scalar:
    mean, covariance, _ = _standardised(gaps)
    return mean @ mean + covariance.trace() - log_determinant(covariance + np.eye(len(mean)))


def _squares(gaps: _Gaps) -> Scalar:
    mean, covariance, white = _standardised(gaps)
    total = mean @ mean + (covariance**2).sum() / 2
    # A variance that overflows gets no weight, and would seem to fit perfectly.
    return jnp.where(diagonal(white).min() > 0, total, np.nan)


def _residuals(gaps: _Gaps) -> Float[Array, " terms"]:
    mean, covariance, _ = _standardised(gaps)
    return jnp.concatenate([mean, half_norm_vech(covariance)])


def _normal_variance(
    covariance: Float[Array, "groups columns columns"],
) -> Float[Array, "groups terms terms"]:
    """That of a normal unit's values and their products."""
    low, high = np.tril_indices(covariance.shape[1])
    one = covariance[:, low]
    other = covariance[:, high]
    products = one[..., low] * other[..., high] + one[..., high] * other[..., low]
    apart = jnp.zeros(one.shape)
    return jnp.block([[covariance, apart.mT], [apart, products]])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CovarianceFit(Distance):
    """The discrepancy between the summaries and `structure(theta)`, by one of `METHODS`.

    ==========  =========================================================
    cumd        tr[(H⁻¹S - I)²] / 2
    ml          log|H| - log|S| + tr(H⁻¹S) - p
    gls         tr[(S⁻¹H - I)²] / 2
    unweighted  |vech(S - H)|²
    diagonal    the same, each term divided by its sampling variance
    optimal     the same, weighted by the inverse of their whole variance
    ==========  =========================================================

    The first three add the means' Mahalanobis distance, and weigh each group by its share. They
    need only a group's p by p matrices, unless the moments are `pairwise`: each then comes from
    units of its own, and their variance has a row for every moment.
    """

    structure: Any  # A `Structure`, or None where the criterion is cut at the edge.
    method: str = field(metadata={"static": True})
    pairwise: bool = field(default=False, metadata={"static": True})

    @property
    def separable(self) -> bool:
        """All that the parameters do is in `structure`."""
        return True

    @property
    def efficient(self) -> bool:
        """The first three are efficient under normality, and "optimal" always."""
        return self.method not in ("unweighted", "diagonal")

    @property
    def for_testing(self) -> Distance:
        """The weights of CUMD and GLS move with the misfit, which biases a test of many moments.

        The residuals of the Gaussian likelihood are free of that. Pairwise moments have none.
        """
        if self.method in NORMAL_THEORY and not self.pairwise:
            return replace(self, method="ml")
        return self

    def _gaps(self, theta: Theta, sample: GroupMoments, hold: Hold) -> _Gaps:
        fitted = self.structure(theta)
        means, pairs = parted(sample.cover.seen)
        return _Gaps(
            mean=jnp.where(means, sample.mean - fitted[:, 0], 0.0),
            covariance=jnp.where(pairs, sample.covariance - fitted[:, 1:], 0.0),
            anchor=hold(sample.covariance if self.method == "gls" else fitted[:, 1:]),
            columns=sample.cover.columns,
        )

    def value(self, theta: Theta, summaries: Moments | GroupMoments) -> Scalar:
        """The discrepancy. The weight of "cumd" moves with the parameters."""
        if self.method not in NORMAL_THEORY:
            return (self.residuals(theta, summaries, unchanged) ** 2).sum()
        sample = in_groups(summaries)
        gaps = self._gaps(theta, sample, unchanged)
        if not self.pairwise:
            return sample.shares @ each_group(_deviance if self.method == "ml" else _squares, gaps)
        total = (self.residuals(theta, summaries, unchanged) ** 2).sum()
        # The weight holds products of covariances, and so would not show that all are negative.
        variances = jax.vmap(diagonal)(gaps.anchor)
        regular = ((variances > 0) & jnp.isfinite(variances**2)) | ~gaps.columns
        return jnp.where(regular.all(), total, np.nan)

    def residuals(
        self, theta: Theta, summaries: Moments | GroupMoments, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The weighted gaps, of the moments that are conditions."""
        sample = in_groups(summaries)
        cover = sample.cover
        gaps = self._gaps(theta, sample, hold)
        if self.method not in NORMAL_THEORY:
            chosen = joined(gaps.mean, gaps.covariance).ravel()[cover.chosen]
            return chosen if sample.weight is None else sample.weight @ chosen
        roots = hold(sample.shares[:, None]) ** 0.5
        if self.pairwise:
            variances = _normal_variance(gaps.anchor) * cover.overlap
            return whitened(roots * joined(gaps.mean, gaps.covariance), variances, cover)
        return (roots * each_group(_residuals, gaps)).ravel()[cover.chosen]

    def curvature(
        self, theta: Theta, summaries: Moments | GroupMoments
    ) -> Float[Array, "params params"]:
        """The Gauss-Newton matrix."""
        return edge.gauss_newton(self, theta, summaries)

    def magnitude(self, theta: Theta, summaries: Moments | GroupMoments) -> Scalar:
        """Only the unweighted criterion has units. Its smallest variance must count too."""
        if self.method != "unweighted":
            return jnp.ones(())
        sample = in_groups(summaries)
        variances = jax.vmap(diagonal)(sample.covariance)
        return jnp.where(sample.cover.columns & (variances > 0), variances, jnp.inf).min() ** 2

    def null_shift(self, theta: Theta, summaries: Moments) -> Float[Array, "columns columns"]:
        """A root of one group's fitted covariance, or NaN if it has none."""
        return cholesky(self.structure(theta)[0, 1:])

    def impose(
        self, shift: Float[Array, "columns columns"], summaries: Moments
    ) -> tuple[Moments, Flag]:
        """The moments with that covariance."""
        return summaries._replace(covariance=shift @ shift.T), jnp.asarray(True)
