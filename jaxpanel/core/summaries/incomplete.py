"""The mean and covariance from incomplete rows (EM), with outliers downweighted (ER).

Take a unit's deviation d, zero where it is missing, and the precision P of its observed entries,
zero elsewhere. With u = Pd and the squared Mahalanobis distance q = d'u, the estimates solve

    Σ a(q) u = 0,    Σ [b(q) uu' - P] = 0.

EM has a = b = 1. ER has Huber's a = min(1, ρ/√q) and b = a²/κ. Both iterate by adding S times the
first sum to the mean, and S times the second times S to the covariance S.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped
from scipy.special import chdtr, chdtri

from jaxpanel.core.linalg import restrict, unvech, vech, whitener
from jaxpanel.core.shapes import AnyArray, Flag, Leaf
from jaxpanel.core.solvers.fixed_point import Move, fixed_point
from jaxpanel.core.solvers.implicit import root_of
from jaxpanel.core.summaries.moments import Moments, MomentSummary, fold
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, gram, weighted_mean
from jaxpanel.runtime.lapack import each_matrix
from jaxpanel.runtime.trees import held

MAX_STEPS = 5000


class Rows(NamedTuple):
    """Units' values with NaN where missing, and the number of each unit's missing pattern.

    For ER, each unit also has its own ρ² and κ, from `huber_constants`.
    """

    values: Float[AnyArray, "*units columns"]
    pattern: Int[AnyArray, "*units"]
    huber: Float[Leaf, "*units 2"] = None


def huber_constants(
    values: Float[np.ndarray, "units columns"], downweight: float
) -> Float[np.ndarray, "units 2"]:
    """Those with which ER downweights this share of normal data, and is still consistent."""
    k = np.arange(1, values.shape[1] + 1)
    limits = chdtri(k, downweight)
    kappas = chdtr(k + 2, limits) + limits * downweight / k
    return np.column_stack([limits, kappas])[(~np.isnan(values)).sum(axis=1) - 1]


class _Terms(NamedTuple):
    u: Float[Array, "rows columns"]
    a: Float[Array, " rows"]
    b: Float[Array, " rows"]
    decay: Float[Array, " rows"]  # -dlog b/dq, and twice -dlog a/dq


def _outer(rows: Shaped[Array, "rows columns"]) -> Shaped[Array, "rows columns columns"]:
    return rows[:, :, None] * rows[:, None, :]


@dataclass(frozen=True)
class IncompleteMoments(MomentSummary):
    """For at most `patterns` missing patterns. It is ER if it `downweights`, and else EM."""

    patterns: int
    downweights: bool

    def _by_pattern(
        self, values: Shaped[Array, " rows *shape"], rows: Rows, weights: Float[Array, " rows"]
    ) -> Float[Array, " patterns *shape"]:
        return jax.ops.segment_sum((values.T * weights).T, rows.pattern, self.patterns)

    def _observed(self, sample: Sample) -> Bool[Array, "patterns columns"]:
        def sums(rows: Rows, present: Array) -> Array:
            return self._by_pattern(~jnp.isnan(rows.values), rows, present)

        return weighted_mean(sums, sample._replace(weights=sample.present)) > 0

    def _precisions(
        self, covariance: Float[Array, "columns columns"], observed: Bool[Array, "patterns columns"]
    ) -> Float[Array, "patterns columns columns"]:
        white = each_matrix(lambda seen: whitener(restrict(covariance, seen)), observed)
        return white.mT @ white * _outer(observed)

    def _terms(
        self,
        rows: Rows,
        mean: Float[Array, " columns"],
        precisions: Float[Array, "patterns columns columns"],
    ) -> _Terms:
        deviations = jnp.nan_to_num(rows.values - mean)
        if self.patterns == 1:
            u = deviations @ precisions[0]
        else:
            u = (precisions[rows.pattern] * deviations[:, None]).sum(axis=2)
        if not self.downweights:
            return _Terms(u, jnp.ones(len(u)), jnp.ones(len(u)), jnp.zeros(len(u)))
        limit, kappa = rows.huber.T
        q = (u * deviations).sum(axis=1)
        share = limit / jnp.maximum(q, limit)
        return _Terms(u, jnp.sqrt(share), share / kappa, (q > limit) * share / limit)

    def _sums(
        self, sample: Sample, centre: Float[Array, " columns"]
    ) -> Callable[
        [Float[Array, " columns"], Float[Array, "patterns columns columns"]],
        tuple[Float[Array, " columns"], Float[Array, "columns columns"]],
    ]:
        """The map from a mean and the precisions to the a-weighted mean of u, and b uu' - P's."""

        def grouped(rows: Rows, weights: Array) -> tuple[Array, ...]:
            deviations = jnp.nan_to_num(rows.values - centre)
            parts = [jnp.ones(len(weights)), deviations, _outer(deviations)]
            return tuple(self._by_pattern(part, rows, weights) for part in parts)

        shares, first, second = weighted_mean(grouped, sample)

        def from_patterns(mean: Array, precisions: Array) -> tuple[Array, Array]:
            shift = mean - centre
            totals = first - shares[:, None] * shift
            squares = second - totals[:, :, None] * shift - shift[:, None] * first[:, None]
            spread = (precisions @ squares @ precisions - shares[:, None, None] * precisions).sum(0)
            return jnp.einsum("gab,gb->a", precisions, totals), spread

        def from_units(mean: Array, precisions: Array) -> tuple[Array, Array]:
            def sums(rows: Rows, weights: Array) -> tuple[Array, Array, Array]:
                u, a, b, _ = self._terms(rows, mean, precisions)
                return weights @ a, (weights * a) @ u, gram(u, weights * b)

            total, location, spread = weighted_mean(sums, sample)
            return location / total, spread - jnp.tensordot(shares, precisions, 1)

        # Without downweighting, a step of the iteration need not visit the units.
        return from_units if self.downweights else from_patterns

    def compute(self, sample: Sample, guess: Moments) -> tuple[Moments, Flag]:
        """The root of the two sums, by iteration from `guess`."""
        (mean, covariance, *_), converged = self._iterate(*held((sample, guess)))

        def unpacked(root: Array, sample: Sample) -> tuple[Sample, Array, Array]:
            precisions = self._precisions(unvech(root[len(mean) :]), self._observed(sample))
            return sample, root[: len(mean)], precisions

        root = root_of(
            lambda root, sample: self._mean_terms(*unpacked(root, sample)),
            jnp.append(mean, vech(covariance)),
            sample,
            lambda root, sample: -self._slope(*unpacked(root, sample)),
        )
        return Moments(root[: len(mean)], unvech(root[len(mean) :])), converged

    def _unit_terms(
        self,
        rows: Rows,
        mean: Float[Array, " columns"],
        precisions: Float[Array, "patterns columns columns"],
    ) -> Float[Array, "rows terms"]:
        """Each unit's terms in the first sum, and in the lower triangle of the second."""
        (u, a, b, _), (low, high) = self._terms(rows, mean, precisions), np.tril_indices(len(mean))
        spread = b[:, None] * u[:, low] * u[:, high] - vech(precisions)[rows.pattern]
        return jnp.hstack([a[:, None] * u, spread])

    def _mean_terms(
        self,
        sample: Sample,
        mean: Float[Array, " columns"],
        precisions: Float[Array, "patterns columns columns"],
    ) -> Float[Array, " terms"]:
        return weighted_mean(lambda rows, w: w @ self._unit_terms(rows, mean, precisions), sample)

    def _iterate(self, sample: Sample, guess: Moments) -> tuple[Moments, Flag]:
        """In coordinates that make the guess's covariance the identity."""
        observed, sums = self._observed(sample), self._sums(sample, guess.mean)
        root, white = jnp.linalg.cholesky(guess.covariance), whitener(guess.covariance)
        size = len(root)

        def restore(state: Array) -> Moments:
            covariance = root @ state[size:].reshape(size, size) @ root.T
            return Moments(guess.mean + root @ state[:size], (covariance + covariance.T) / 2)

        def update(state: Array) -> Move:
            mean, covariance = restore(state)[:2]
            location, spread = sums(mean, self._precisions(covariance, observed))

            def move(basis: Array) -> Array:
                square = basis @ spread @ basis.T
                return jnp.concatenate([basis @ location, (square + square.T).ravel() / 2])

            current = move(jnp.linalg.cholesky(covariance).T)
            # The gradient of twice the log likelihood, in which the mean's part counts double.
            ascent = move(root.T) * np.repeat([2.0, 1.0], [size, size**2])
            return Move(state + move(white @ covariance), jnp.linalg.norm(current) / size, ascent)

        start = jnp.concatenate([jnp.zeros(size), jnp.eye(size).ravel()])
        state, converged = fixed_point(update, start, MAX_STEPS)
        return restore(state), converged

    def _slope(
        self,
        sample: Sample,
        mean: Float[Array, " columns"],
        precisions: Float[Array, "patterns columns columns"],
    ) -> Float[Array, "terms terms"]:
        """Minus the Jacobian of the two sums in the mean and the covariance's lower triangle.

        It follows from dP = -P dS P, du = -P (dS u + dμ) and dq = -u'(dS u + 2 dμ). Grouped by
        pattern it costs a few matrix products, where autodiff would take p²/2 passes over the data.
        """
        low, high = np.tril_indices(len(mean))

        def sums(rows: Rows, weights: Array) -> tuple[Array, ...]:
            u, a, b, decay = self._terms(rows, mean, precisions)
            parts = [
                jnp.ones_like(a),
                a,
                a[:, None] * u,
                b[:, None] * u,
                b[:, None, None] * _outer(u),
            ]
            grouped = [self._by_pattern(part, rows, weights) for part in parts]
            if not self.downweights:
                return *grouped, jnp.zeros(())
            pairs = u[:, low] * u[:, high]
            outputs = jnp.hstack([a[:, None] * u / 2, b[:, None] * pairs])
            inputs = jnp.hstack([2 * u, pairs * np.where(low == high, 1, 2)])
            return *grouped, (outputs.T * weights * decay) @ inputs

        shares, a, au, bu, buu, reweighting = weighted_mean(sums, sample)

        def both_orders(pattern: str, other: Array) -> Array:
            product = jnp.einsum(pattern, precisions, other)
            return product[low, high] + product[high, low]

        location = [
            jnp.tensordot(a, precisions, 1)[:, None],
            jnp.einsum("gac,gd->acd", precisions, au),
        ]
        spread = [
            both_orders("gac,gb->abc", bu)[:, None],
            both_orders("gac,gbd->abcd", buu - shares[:, None, None] * precisions / 2),
        ]
        direct = [fold(jnp.concatenate(block, axis=1)) for block in (location, spread)]
        return jnp.vstack(direct) - reweighting

    def influence(
        self,
        sensitivity: Float[Array, "outputs _ columns"],
        sample: Sample,
        summaries: Moments,
        about: Moments | None = None,
    ) -> Scores:
        """A unit's terms in the two sums, through the implicit function theorem.

        The terms may be taken `about` other moments. Their mean is then the move from those.
        """
        precisions = self._precisions(summaries.covariance, self._observed(sample))
        low, high = np.tril_indices(len(summaries.mean))
        deviation = jnp.sqrt(jnp.diag(summaries.covariance))
        scale = jnp.concatenate([deviation, deviation[low] * deviation[high]])
        slope = scale[:, None] * self._slope(sample, summaries.mean, precisions) * scale
        mixing = scale[:, None] * jnp.linalg.solve(slope.T, (fold(sensitivity) * scale).T)
        mean = summaries.mean
        if about is not None:
            mean, precisions = (
                about.mean,
                self._precisions(about.covariance, self._observed(sample)),
            )
        return lambda index: self._unit_terms(sample.chunk(index), mean, precisions) @ mixing
