"""The mean and covariance of a vector observed for each unit."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel.core.linalg import vech, whitener
from jaxpanel.core.shapes import Flag, Leaf
from jaxpanel.core.summaries.pairs import MAX_PAIRS, Pairs
from jaxpanel.core.summaries.sample import Sample, parts
from jaxpanel.core.summaries.summariser import Reduction, summarise
from jaxpanel.core.summaries.sums import (
    Scores,
    View,
    gram,
    mean_over_parts,
    second_moment,
    weighted_mean,
)
from jaxpanel.runtime.arrays import namespace, while_loop
from jaxpanel.runtime.trees import PyTree

# A variance that is a smaller share of the mean square about the origin has lost too many digits.
LEAST_SHARE = 1e-4


class Moments(NamedTuple):
    """A mean (p,) and a covariance (p, p) with divisor N.

    A criterion may add a `weight` for its conditions.
    """

    mean: Float[Leaf, " columns"]
    covariance: Float[Leaf, "columns columns"]
    weight: Float[Leaf, "conditions conditions"] = None


def unit_terms(
    deviations: Float[Array, "rows columns"], covariance: Float[Array, "columns columns"]
) -> Float[Array, "rows terms"]:
    """Each row, then the lower triangle of its outer product less `covariance`."""
    rows, columns = np.tril_indices(len(covariance))
    products = deviations[:, rows] * deviations[:, columns] - vech(covariance)
    return namespace(products).hstack([deviations, products])


def fold(sensitivity: Float[Array, "outputs _ columns"]) -> Float[Array, "outputs terms"]:
    """Restate derivatives in the coordinates as derivatives in the order of `unit_terms`."""
    square = sensitivity[:, 1:]
    folded = vech((square + square.mT) * (1 - np.eye(square.shape[1]) / 2))
    return namespace(sensitivity).hstack([sensitivity[:, 0], folded])


class MomentSummary(Reduction):
    """A summary that yields `Moments`."""

    def coordinates(self, summaries: PyTree) -> Float[Array, "_ columns"]:
        """The mean above the covariance, (1 + p, p), of any record that has those fields."""
        return namespace(summaries).vstack([summaries.mean, summaries.covariance])

    def moved(self, summaries: PyTree, coordinates: Float[Array, "_ columns"]) -> PyTree:
        """Replace the mean and the covariance."""
        return summaries._replace(mean=coordinates[0], covariance=coordinates[1:])

    def in_moments(
        self, sensitivity: Float[Array, "outputs _ columns"], summaries: Moments
    ) -> Float[Array, "outputs terms"]:
        """The means, and then the covariances."""
        return fold(sensitivity)


def _sums_about(
    origin: Float[Array, " columns"],
    rows: Float[Array, "rows columns"],
    weights: Float[Array, " rows"],
) -> tuple[Float[Array, " columns"], Float[Array, "columns columns"]]:
    return weights @ (rows - origin), gram(rows - origin, weights)


@dataclass(frozen=True)
class CompleteMoments(MomentSummary):
    """The moments of complete rows."""

    @property
    def portable(self) -> bool:
        """They are plain sums."""
        return True

    def compute(self, sample: Sample | View, guess: PyTree) -> tuple[Moments, Flag]:
        """Take two passes, so that a large mean costs no digits."""
        mean = weighted_mean(lambda rows, weights: weights @ rows, sample)
        covariance = weighted_mean(lambda rows, weights: gram(rows - mean, weights), sample)
        return Moments(mean, covariance), namespace(mean).asarray(True)

    def sharing(self, summaries: Moments) -> tuple[Float[Leaf, " columns"], Pairs] | None:
        """An origin, and all pairs of a constant and the columns, unless they are too many."""
        size = 1 + len(summaries.mean)
        if size**2 > 2 * MAX_PAIRS:
            return None
        return summaries.mean, Pairs.where(np.ones((size, size), bool))

    def linear_sums(
        self, sample: Sample, design: tuple[Float[Array, " columns"], Pairs]
    ) -> Float[Array, "_size _size"]:
        """The mean products of the constant and the deviations from that origin."""
        origin, pairs = design

        def sums(rows: Array, weights: Array) -> Array:
            extended = namespace(rows).hstack([np.ones((len(rows), 1)), rows - origin])
            return pairs.sums(extended, weights)

        return pairs.square(weighted_mean(sums, sample))

    def from_sums(
        self, sums: Float[Array, "_size _size"], sample: Sample, guess: Moments
    ) -> tuple[Moments, Flag]:
        """Start over if a column hardly varies, as in a draw that misses a rare dummy's ones."""
        xp, gap, squares = namespace(sums), sums[0, 1:], sums[1:, 1:]
        covariance = squares - xp.outer(gap, gap)
        imprecise = (xp.diag(covariance) < LEAST_SHARE * xp.diag(squares)).any()

        def start_over(state: tuple[Flag, Moments]) -> tuple[Flag, Moments]:
            # The passes read the state, so that the compiler cannot take them out of the loop.
            view = View(sample, lambda rows, weights: (rows, weights * state[0]))
            return xp.asarray(False), self.compute(view, guess)[0]

        # Under `vmap` a branch would run for every batch. A loop runs only if some draw needs it.
        first = imprecise, Moments(guess.mean + gap, covariance)
        return while_loop(lambda state: state[0], start_over, first)[1], xp.asarray(True)

    def on_all_cores(self, sample: Sample) -> Moments:
        """The same outside a trace. A large sample takes one pass, about the mean of a subset."""
        if not (pieces := parts(sample)):
            return summarise(self, sample, None)[0]
        origin = np.mean([np.asarray(piece.units)[0] for piece in pieces], axis=(0, 1))
        gap, squares = mean_over_parts(_sums_about, pieces, origin)
        return jax.device_put(Moments(origin + gap, squares - np.outer(gap, gap)))

    def influence(
        self, sensitivity: Float[Array, "outputs _ columns"], sample: Sample, summaries: Moments
    ) -> Scores:
        """A unit moves the moments by its deviation and the deviation's products."""
        slopes, mean, covariance = fold(sensitivity), summaries.mean, summaries.covariance
        return lambda index: unit_terms(sample.chunk(index) - mean, covariance) @ slopes.T


@dataclass(frozen=True)
class Weighted(MomentSummary):
    """The moments of `base`, with a weight."""

    base: MomentSummary

    def omits_terms(self, sample: Sample) -> bool:
        """They take the weight as given."""
        return True

    def influence(
        self, sensitivity: Float[Array, "outputs _ columns"], sample: Sample, summaries: Moments
    ) -> Scores:
        """The influence with the weight held fixed."""
        return self.base.influence(sensitivity, sample, summaries)


@dataclass(frozen=True)
class WeightedMoments(Weighted):
    """The weight comes from the sampling variance of the covariances.

    It is the whitener of that variance, or of its diagonal alone.
    """

    diagonal: bool

    @property
    def portable(self) -> bool:
        """If the moments are."""
        return self.base.portable

    def compute(self, sample: Sample, guess: PyTree) -> tuple[Moments, Flag]:
        """Take the variance from the influences, so that it follows clusters and first stages."""
        moments, converged = self.base.compute(sample, guess)
        xp = namespace(moments)
        coordinates = self.coordinates(moments)
        # The derivative of each distinct covariance is one at its own coordinate.
        positions = np.arange(coordinates.size).reshape(coordinates.shape)
        covariances = 1.0 * (xp.asarray(vech(positions[1:]))[:, None, None] == positions)
        variance = second_moment(self.base.influence(covariances, sample, moments), sample)
        weight = xp.diag(xp.diag(variance) ** -0.5) if self.diagonal else whitener(variance)
        return moments._replace(weight=weight), converged
