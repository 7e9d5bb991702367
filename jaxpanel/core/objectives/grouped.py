"""Criteria for the means and covariances of several groups, each with the columns that it has.

A `structure` maps the parameters to an array (groups, terms) of `joined` moments.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from jaxpanel.core.criterion import Distance, Hold, unchanged
from jaxpanel.core.linalg import diagonal, log_determinant, restrict, whitener
from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.shapes import Flag, Leaf, Scalar, Theta
from jaxpanel.core.summaries import patterns
from jaxpanel.core.summaries.coverage import Coverage, by_group, outer, parted
from jaxpanel.core.summaries.grouped import GroupMoments
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores
from jaxpanel.runtime.lapack import each_matrix

Structure = Callable[[Theta], Float[Array, "groups terms"]]
NORMAL_THEORY = ("cumd", "ml", "gls")


def _whiteners(variances: Array, cover: Coverage) -> Float[Array, "groups terms terms"]:
    return each_matrix(whitener, jax.vmap(restrict)(variances, cover.seen))


def _applied(matrices: Array, terms: Array, cover: Coverage) -> Float[Array, " conditions"]:
    """Each group's matrix times its terms, for the moments that are conditions."""
    return jnp.einsum("gab,gb->ga", matrices, jnp.where(cover.seen, terms, 0.0)).ravel()[
        cover.chosen
    ]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupFit(Distance):
    """The distance from `GroupMoments`, by the methods of `CovarianceFit`.

    The first three weigh each group by its share. "cumd" and "gls" use the variance that the
    moments would have in normal data, which for pairwise moments allows for their overlap.
    """

    structure: Structure
    method: str = field(metadata={"static": True})
    pairwise: bool = field(default=False, metadata={"static": True})

    @property
    def efficient(self) -> bool:
        """As for `CovarianceFit`."""
        return self.method not in ("unweighted", "diagonal")

    @property
    def separable(self) -> bool:
        """All that the parameters do is in `structure`."""
        return True

    @property
    def for_testing(self) -> Distance:
        """As for `CovarianceFit`, where there is a likelihood."""
        return (
            replace(self, method="ml")
            if self.method in NORMAL_THEORY and not self.pairwise
            else self
        )

    def fitted(self, theta: Theta, summaries: GroupMoments) -> Float[Array, "groups terms"]:
        """The fitted moments. Means that are no conditions are the sample's."""
        size = summaries.cover.origin.shape[1]
        modelled = summaries.cover.seen | (jnp.arange(summaries.terms.shape[1]) >= size)
        return jnp.where(modelled, self.structure(theta), summaries.terms)

    def _likelihood(self, fitted: Array, summaries: GroupMoments) -> Scalar:
        def one(parts: tuple[Array, Array, Array]) -> Array:
            (mean, covariance), (own_mean, own), columns = *map(parted, parts[:2]), parts[2]
            white = whitener(restrict(covariance, columns))
            gap, shift = white @ ((own - covariance) * outer(columns)) @ white.T, own_mean - mean
            distance = ((white @ (shift * columns)) ** 2).sum()
            return jnp.trace(gap) - log_determinant(gap + jnp.eye(len(gap))) + distance

        return summaries.shares @ each_matrix(
            one, (fitted, summaries.terms, summaries.cover.columns)
        )

    def value(self, theta: Theta, summaries: GroupMoments) -> Scalar:
        """The discrepancy. The weight of "cumd" moves with the parameters."""
        fitted = self.fitted(theta, summaries)
        if self.method == "ml":
            return self._likelihood(fitted, summaries)
        total = (self.residuals(theta, summaries, unchanged) ** 2).sum()
        if self.method != "cumd":
            return total
        # The weight holds products of covariances, and so would not show that all are negative.
        variances = jax.vmap(diagonal)(parted(fitted)[1])
        regular = ((variances > 0) & jnp.isfinite(variances**2)) | ~summaries.cover.columns
        return jnp.where(regular.all(), total, jnp.nan)

    def residuals(
        self, theta: Theta, summaries: GroupMoments, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The weighted gaps between the sample's moments and the fitted ones."""
        fitted, cover = self.fitted(theta, summaries), summaries.cover
        gaps = summaries.terms - fitted
        if self.method not in NORMAL_THEORY:
            chosen = gaps.ravel()[cover.chosen]
            return chosen if summaries.weight is None else summaries.weight @ chosen
        anchor, shares = hold(
            (summaries.terms if self.method == "gls" else fitted, summaries.shares)
        )
        variances = jax.vmap(patterns.normal_products, (0, None))(
            parted(anchor)[1][:, None], jnp.ones(1)
        )
        variances = variances if cover.overlap is None else variances * cover.overlap
        return _applied(_whiteners(variances, cover), gaps * jnp.sqrt(shares)[:, None], cover)

    def magnitude(self, theta: Theta, summaries: GroupMoments) -> Scalar:
        """Only the unweighted criterion has units. Its smallest variance must count too."""
        if self.method != "unweighted":
            return jnp.ones(())
        variances = jax.vmap(diagonal)(parted(summaries.terms)[1])
        return jnp.where(summaries.cover.columns & (variances > 0), variances, jnp.inf).min() ** 2


class Patterned(NamedTuple):
    """The summaries of `FullInformation`: the units, and their sums for each pattern."""

    sample: Sample
    cover: Coverage
    sums: Float[Leaf, "groups patterns _ _"] = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FullInformation(Distance, Unreduced):
    """The Gaussian deviance of every value that was observed (FIML).

    Its residuals are the scores of the unrestricted moments, whitened by their information. They
    need no unrestricted estimate, which may not exist. Only the influences visit the units.
    """

    structure: Structure

    @property
    def observed_information(self) -> bool:
        """The expected one is wrong if what is missing depends on the values that are seen."""
        return True

    def compute(self, sample: Sample, guess: Patterned) -> tuple[Patterned, Flag]:
        """Add up each pattern's units."""
        sums = patterns.pattern_sums(sample, guess.cover)
        return Patterned(sample, guess.cover, sums), jnp.asarray(True)

    def fitted(self, theta: Theta, summaries: Patterned) -> Float[Array, "groups terms"]:
        """The fitted moments."""
        terms, (origin, *_, free) = self.structure(theta), summaries.cover
        if free is None:
            return terms
        means = jnp.zeros(origin.size).at[free].set(theta[len(theta) - len(free) :])
        return terms.at[:, : origin.shape[1]].set(means.reshape(origin.shape))

    def value(self, theta: Theta, summaries: Patterned) -> Scalar:
        """The mean deviance."""
        return patterns.deviance(self.fitted(theta, summaries), summaries.sums, summaries.cover)

    def curvature(self, theta: Theta, summaries: Patterned) -> Float[Array, "params params"]:
        """Twice the information, which makes the solver Fisher's scoring."""
        return self.expansion(theta, summaries)[2]

    def expansion(
        self, theta: Theta, summaries: Patterned
    ) -> tuple[Scalar, Theta, Float[Array, "params params"]]:
        """Those in the moments, through the structure's Jacobian."""
        jacobian, terms = jax.jacfwd(lambda at: (self.fitted(at, summaries),) * 2, has_aux=True)(
            theta
        )
        value, score, information = patterns.expansion(terms, summaries.sums, summaries.cover)
        curvature = jnp.tensordot(jacobian, information @ jacobian, ((0, 1), (0, 1)))
        return value, -2 * jnp.tensordot(score, jacobian, 2), 2 * curvature

    def equations(self, theta: Theta, summaries: Patterned) -> Theta:
        """The gradient, by way of the score, whose derivative is quick."""
        terms, pull = jax.vjp(lambda at: self.fitted(at, summaries), theta)
        return pull(-2 * patterns.score(terms, summaries.sums, summaries.cover))[0]

    def _information(self, terms: Array, summaries: Patterned) -> Array:
        return patterns.information(terms, summaries.sums, summaries.cover)

    def residuals(
        self, theta: Theta, summaries: Patterned, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The whitened scores, expanded about the moments that are held."""
        terms, cover = self.fitted(theta, summaries), summaries.cover
        anchor = hold(terms)
        information = self._information(anchor, summaries)
        moved = jnp.einsum("gab,gb->ga", information, terms - anchor)
        score = patterns.score(anchor, summaries.sums, cover) - moved
        return _applied(_whiteners(information, cover), score, cover)

    def weight_at(
        self, theta: Theta, summaries: Patterned
    ) -> Float[Array, "conditions conditions"]:
        """A root of the information."""
        information = self._information(self.fitted(theta, summaries), summaries)
        return self._among_chosen(_whiteners(information, summaries.cover) @ information, summaries)

    def _among_chosen(self, matrices: Array, summaries: Patterned) -> Array:
        group, term = jnp.divmod(summaries.cover.chosen, matrices.shape[1])
        return matrices[group[:, None], term[:, None], term] * (group[:, None] == group)

    def _on(self, theta: Theta, summaries: Patterned, matrices: Array) -> Scores:
        """Each unit's scores times its group's matrix."""
        terms = self.fitted(theta, summaries)
        inverse = patterns.precisions(terms, summaries.cover)

        def scores(index: Array) -> Array:
            units = summaries.sample.chunk(index)
            return by_group(patterns.unit_scores(units, terms, inverse), units.group, matrices)

        return scores

    def on_equations(self, theta: Theta, summaries: Patterned) -> Scores:
        """The gradient of each unit's deviance."""
        return self._on(theta, summaries, -2 * jax.jacfwd(self.fitted)(theta, summaries))

    def on_residuals(self, theta: Theta, summaries: Patterned) -> Scores:
        """The whitened scores, less their mean."""
        cover = summaries.cover
        white = _whiteners(self._information(self.fitted(theta, summaries), summaries), cover)
        group, term = jnp.divmod(cover.chosen, white.shape[1])
        own = jnp.arange(len(white))[:, None, None] == group
        scores = self._on(theta, summaries, white[group, term].T * own)
        mean = self.residuals(theta, summaries)
        return lambda index: scores(index) - mean
