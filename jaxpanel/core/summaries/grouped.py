"""Each group's means and covariances: from the units that have each pair of columns, or by EM."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel.core.linalg import diagonal, whitener
from jaxpanel.core.shapes import Flag, Leaf
from jaxpanel.core.solvers.implicit import root_of
from jaxpanel.core.summaries import patterns
from jaxpanel.core.summaries.coverage import (
    Coverage,
    Members,
    by_group,
    joined,
    one_group,
    outer,
    parted,
    whiteners,
)
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Reduction
from jaxpanel.core.summaries.sums import Scores, second_moment, weighted_mean
from jaxpanel.runtime.trees import held

# From some units to a row of terms for each.
UnitTerms = Callable[[Members], Float[Array, "rows terms"]]


class GroupMoments(NamedTuple):
    """The groups' shares of the units, and their moments, with the divisor N.

    `sums` are what the moments came from. A criterion may need a `weight` for its conditions.
    """

    cover: Coverage
    shares: Float[Leaf, " groups"] = None
    mean: Float[Leaf, "groups columns"] = None
    covariance: Float[Leaf, "groups columns columns"] = None
    sums: Float[Leaf, "groups ..."] = None
    weight: Float[Leaf, "conditions conditions"] = None

    @property
    def terms(self) -> Float[Leaf, "groups terms"]:
        """The moments, `joined`."""
        return joined(self.mean, self.covariance)


def in_groups(summaries: Moments | GroupMoments) -> GroupMoments:
    """`Moments` are those of one group, whose means are free."""
    if isinstance(summaries, GroupMoments):
        return summaries
    mean, covariance, weight = summaries
    cover = one_group(len(mean))
    return GroupMoments(cover, np.ones(1), mean[None], covariance[None], weight=weight)


@dataclass(frozen=True)
class GroupSummary(Reduction):
    """`weighting` is "diagonal" or "optimal" for a weight from the moments' sampling variance."""

    weighting: str | None = None

    @abstractmethod
    def estimate(self, sample: Sample, cover: Coverage) -> tuple[GroupMoments, Flag]:
        """The moments, without a weight."""

    @abstractmethod
    def on_terms(self, summaries: GroupMoments, slopes: Array) -> tuple[UnitTerms, Array]:
        """Units' rows and each group's matrix, whose product is the influence through `slopes`.

        Those are some outputs' derivatives in the moments, (groups, terms, outputs).
        """

    def compute(self, sample: Sample, guess: GroupMoments) -> tuple[GroupMoments, Flag]:
        """A draw fails if it has no unit for one of the conditions."""
        moments, converged = self.estimate(sample, guess.cover)
        if self.weighting is not None:
            select = jax.jacfwd(lambda at: at[:, 1:].ravel()[guess.cover.chosen])
            scores = self.influence(select(self.coordinates(moments)), sample, moments)
            variance = second_moment(scores, sample)
            diagonal_only = self.weighting == "diagonal"
            weight = jnp.diag(jnp.diag(variance) ** -0.5) if diagonal_only else whitener(variance)
            moments = moments._replace(weight=weight)
        return moments, converged & (moments.shares > 0).all()

    def omits_terms(self, sample: Sample) -> bool:
        """They take an estimated weight as given."""
        return self.weighting is not None

    def coordinates(self, summaries: GroupMoments) -> Float[Array, "groups _"]:
        """Each group's share, and then its moments."""
        return jnp.column_stack([summaries.shares, summaries.terms])

    def moved(self, summaries: GroupMoments, coordinates: Float[Array, "groups _"]) -> GroupMoments:
        """Replace them."""
        mean, covariance = parted(coordinates[:, 1:])
        return summaries._replace(shares=coordinates[:, 0], mean=mean, covariance=covariance)

    def in_moments(
        self, sensitivity: Float[Array, "outputs groups _"], summaries: GroupMoments
    ) -> Float[Array, "outputs conditions"]:
        """Those that are conditions."""
        return sensitivity[:, :, 1:].reshape(len(sensitivity), -1)[:, summaries.cover.chosen]

    def influence(
        self, sensitivity: Float[Array, "outputs groups _"], sample: Sample, summaries: GroupMoments
    ) -> Scores:
        """A unit moves the moments of its group, and all shares."""
        slopes = jnp.moveaxis(sensitivity, 0, 2)
        in_share = slopes[:, 0] - summaries.shares @ slopes[:, 0]
        rows, matrices = self.on_terms(summaries, slopes[:, 1:])

        def scores(index: Array) -> Array:
            units = sample.chunk(index)
            return by_group(rows(units), units.group, matrices) + in_share[units.group]

        return scores


def _pair_parts(sums: Array, cover: Coverage) -> tuple[Array, Array, Array]:
    """Among the units with both columns: their share, the first column's mean, the covariance."""
    size = cover.origin.shape[1]
    counts = sums[:, :size, :size]
    divisor = jnp.where(counts > 0, counts, 1.0)
    means = sums[:, size:, :size] / divisor
    return divisor, means, sums[:, size:, size:] / divisor - means * means.mT


@dataclass(frozen=True)
class PairwiseMoments(GroupSummary):
    """Each covariance comes from the units that have both columns, about those units' means."""

    def estimate(self, sample: Sample, cover: Coverage) -> tuple[GroupMoments, Flag]:
        """From the products of the marks of presence and of the values."""

        def squares(units: Members, weights: Array) -> tuple[Array, Array]:
            rows = jnp.hstack([~jnp.isnan(units.values), patterns.deviations(units, cover.origin)])
            shares = (units.group == jnp.arange(len(cover.origin))[:, None]) @ weights
            return shares, patterns.squares_by_cell(rows, units.group, weights, len(shares))

        shares, sums = weighted_mean(squares, sample)
        size = cover.origin.shape[1]
        _, means, covariance = _pair_parts(sums, cover)
        mean = cover.origin + jax.vmap(diagonal)(means)
        counts = sums[:, :size, :size]
        present = joined(jax.vmap(diagonal)(counts), counts) > 0
        return GroupMoments(cover, shares, mean, covariance, sums), (present | ~cover.seen).all()

    def on_terms(self, summaries: GroupMoments, slopes: Array) -> tuple[UnitTerms, Array]:
        """A unit enters the moments of its own pairs, in inverse proportion to their shares."""
        counts, means, covariances = _pair_parts(summaries.sums, summaries.cover)

        def rows(units: Members) -> Array:
            gaps = (
                patterns.deviations(units, summaries.cover.origin)[:, :, None] - means[units.group]
            )
            has, products = ~jnp.isnan(units.values), gaps * gaps.mT - covariances[units.group]
            return joined(jax.vmap(diagonal)(gaps) * has, products * outer(has))

        return rows, slopes / joined(jax.vmap(diagonal)(counts), counts)[:, :, None]


def _estimated(cover: Coverage) -> Array:
    return joined(cover.columns, outer(cover.columns))


def _conditions(flat: Array, operands: tuple[Array, Coverage]) -> Array:
    """Zero at the unrestricted moments. It keeps those of a group's absent columns as they are."""
    sums, cover = operands
    terms = flat.reshape(cover.seen.shape)
    return jnp.where(_estimated(cover), patterns.score(terms, sums, cover), terms).ravel()


@dataclass(frozen=True)
class TwoStageMoments(GroupSummary):
    """The moments that maximise the Gaussian likelihood of each group's incomplete rows."""

    def estimate(self, sample: Sample, cover: Coverage) -> tuple[GroupMoments, Flag]:
        """By EM on the patterns' sums."""
        sums = patterns.pattern_sums(sample, cover)
        terms, converged = patterns.unrestricted(*held((sums, cover)))
        terms = root_of(_conditions, terms.ravel(), (sums, cover)).reshape(terms.shape)
        return GroupMoments(cover, sums[..., 0, 0].sum(axis=1), *parted(terms), sums), converged

    def on_terms(self, summaries: GroupMoments, slopes: Array) -> tuple[UnitTerms, Array]:
        """A unit's scores, through the observed information."""
        cover = summaries.cover
        local = patterns.at(summaries.terms, summaries.sums, cover)
        information = local.information(observed=True)
        white = whiteners(information, cover._replace(seen=_estimated(cover)))
        return local.unit_scores, white.mT @ (white @ slopes)
