"""Cumulants of what some controls leave of the other columns, and each unit's influence on them.

A unit is (values, used): a row of values for each period, and which of those count. The controls
are the last columns. The rows fall into *groups* of periods, each a cross-section with its own
means and slopes, and every result is an average over the groups by their shares of the rows. A
weight from a group's own variance would rest on the same few extreme values as its estimate.

A row acts in three ways: on the moments of the net columns, on the slopes that define those, and on
its group's share. All three have closed forms, so this file is portable.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxpanel.core.linalg import whitener
from jaxpanel.core.shapes import Leaf, Theta
from jaxpanel.core.summaries.characteristic import cos_sin, to_complex, waves
from jaxpanel.core.summaries.cumulants import (
    cumulant_slopes,
    derivatives_of_monomials,
    monomials,
    positions,
    reciprocal_of,
    to_cumulants,
)
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, weighted_sum
from jaxpanel.runtime.arrays import barrier, map_over, namespace
from jaxpanel.runtime.rows import Packing
from jaxpanel.runtime.trees import PyTree, held, take

# Each group's periods.
Periods = Int[Leaf, "groups periods"]
Columns = Float[Array, "groups _columns _rows"]
Points = Float[Array, "groups points size"]
# An imaginary step gives a derivative without a difference, so it may be this small.
STEP = 1e-30


class Stage(NamedTuple):
    """Each group's weighted number of rows, their moments, and the regression on the controls.

    `netting` maps the centred columns to the net ones, which have these `cumulants`. `whitening`
    maps the centred controls to uncorrelated ones with unit variance.
    """

    sizes: Float[Leaf, " groups"]
    mean: Float[Leaf, "groups columns"]
    covariance: Float[Leaf, "groups columns columns"]
    netting: Float[Leaf, "groups size columns"]
    whitening: Float[Leaf, "groups controls controls"]
    cumulants: Float[Leaf, "groups indices"] = None

    @property
    def net_covariance(self) -> Float[Array, "groups size size"]:
        """That of the net columns."""
        return self.netting @ self.covariance @ self.netting.mT

    def average(self, values: Float[Array, " groups *shape"]) -> Float[Array, "*shape"]:
        """Over the groups."""
        return namespace(self.sizes, values).tensordot(self.sizes / self.sizes.sum(), values, 1)


class Regression(NamedTuple):
    """What a group's second moments say of the columns other than the controls."""

    mean: Float[Leaf, "*groups columns"]
    slopes: Float[Leaf, "*groups size controls"]
    variances: Float[Leaf, "*groups size"]
    net_covariance: Float[Leaf, "*groups size size"]


def _grouped(periods: Periods, units: PyTree) -> tuple[Columns, Bool[Array, "groups _rows"]]:
    """A chunk's columns in each group, and which rows count. Each unit's rows stay together."""
    xp = namespace(periods, units)
    values, used = (xp.take(leaf, periods, axis=1, mode="clip") for leaf in units)
    columns = values.transpose(1, 3, 0, 2).reshape(len(periods), values.shape[-1], -1)
    return columns, used.transpose(1, 0, 2).reshape(len(periods), -1)


def group_sums(
    sums: Callable[[Columns, Columns], PyTree], sample: Sample, periods: Periods
) -> PyTree:
    """The total of `sums(columns, weights)` over the chunks. The weights are one more column."""

    def in_chunk(units: PyTree, weights: Array) -> PyTree:
        columns, used = _grouped(periods, units)
        return sums(columns, (used * weights.repeat(periods.shape[1]))[:, None])

    return weighted_sum(in_chunk, sample)[0]


def partial_out(sample: Sample, periods: Periods, size: int, order: int) -> Stage:
    """Regress the first `size` columns on the others, and take cumulants up to `order`."""

    def first(columns: Columns, weights: Columns) -> tuple[Array, Array]:
        return (columns @ weights.mT)[..., 0], weights.sum(axis=(1, 2))

    def second(columns: Columns, weights: Columns) -> Array:
        centred = columns - mean[..., None]
        return barrier(centred * weights) @ centred.mT

    totals, sizes = group_sums(first, sample, periods)
    mean = totals / sizes[:, None]
    covariance = group_sums(second, sample, periods) / sizes[:, None, None]

    xp = namespace(covariance)
    whitening = covariance[:, size:, size:]
    if whitening.size:
        whitening = map_over(whitener, whitening)
    slopes = covariance[:, :size, size:] @ whitening.mT @ whitening
    netting = xp.concatenate([np.tile(np.eye(size), (len(sizes), 1, 1)), -slopes], axis=2)
    stage = Stage(sizes, mean, covariance, netting, whitening)
    moments = Net(sample, periods, stage).mean(lambda net, w: monomials(net, order) @ w.mT)
    return stage._replace(cumulants=to_cumulants(moments[..., 0].T, size, order).T)


class Net(NamedTuple):
    """A sample's net columns."""

    sample: Sample
    periods: Periods
    stage: Stage

    @property
    def size(self) -> int:
        """Their number."""
        return self.stage.netting.shape[1]

    def centred(self, columns: Columns) -> Columns:
        """No cumulant above the first depends on the mean, so it needs no derivative."""
        return columns - held(self.stage.mean)[..., None]

    def split(self, columns: Columns) -> tuple[Columns, Columns]:
        """The net columns, and the whitened controls."""
        centred = self.centred(columns)
        return self.stage.netting @ centred, self.stage.whitening @ centred[:, self.size :]

    def mean(self, sums: Callable[[Columns, Columns], Array]) -> Float[Array, " groups *shape"]:
        """Each group's mean, from `sums(net, weights)`."""

        def of_net(columns: Columns, weights: Columns) -> Array:
            return sums(self.stage.netting @ self.centred(columns), weights)

        return (group_sums(of_net, self.sample, self.periods).T / self.stage.sizes).T

    def tilted_moments(self, points: Points, order: int) -> Complex[Array, "groups indices points"]:
        """The means of the monomials times exp(is'x), at each group's own points s."""
        return to_complex(
            self.mean(lambda net, w: monomials(net, order) @ (waves(points @ net) * w).mT)
        )

    def tilted_cumulants(self, points: Points, order: int) -> Complex[Array, "groups points _"]:
        """The cumulants of those."""
        moments = self.tilted_moments(points, order).transpose(1, 2, 0)
        return to_cumulants(moments / moments[0], self.size, order).T

    def scores(
        self, values: Float[Array, "groups outputs"], terms: Callable[[Columns], Columns]
    ) -> Scores:
        """The influences on the average of the groups' `values`, from each row's on its own."""
        gaps = (values - self.stage.average(values))[..., None]
        factor = self.sample.size / self.stage.sizes.sum()

        def scores(index: Int[Array, ""]) -> Array:
            columns, used = _grouped(self.periods, self.sample.chunk(index))
            rows = ((terms(columns) + gaps) * used[:, None]).sum(axis=0)
            return factor * rows.reshape(len(rows), -1, self.periods.shape[1]).sum(axis=2).T

        return scores


def _paired(products: Columns, factors: Columns) -> Columns:
    """The sum of each factor times its block of the `products`. XLA is slow to reduce an axis."""
    blocks = namespace(products).split(products, factors.shape[1], axis=1)
    return reduce(add, (block * factors[:, at : at + 1] for at, block in enumerate(blocks)))


def _joined(sums: Float[Array, "*shape waves"]) -> Complex[Array, "*shape points"]:
    """`to_complex`, where the last point has no sine."""
    return to_complex(namespace(sums).concatenate([sums, 0 * sums[..., :1]], axis=-1))


class Tilted:
    """The tilted cumulants up to `order`, with their influences up to `degree`. The last point is
    zero, where they are the plain cumulants.

    An entry's `expansion` is a vector: its value, its derivatives in the tilted moments, and its
    coefficients on each net column times each control. Any linear combination of expansions is the
    expansion of that combination, and `scores` turns it into the units' influences.
    """

    def __init__(self, net: Net, points: Points, order: int, degree: int) -> None:
        self.net = net
        self.points = points
        self.degree = degree
        self.count = len(positions(net.size, degree))
        groups = len(points)

        def sums(columns: Columns, weights: Columns) -> tuple[Array, Array]:
            own, controls = net.split(columns)
            powers = monomials(own, order)
            weighted = self._waves(own) * weights
            crossed = (controls[:, :, None] * weighted[:, None]).reshape(groups, -1, own.shape[-1])
            return powers @ weighted.mT, powers[:, : self.count] @ crossed.mT

        totals, crossed = group_sums(sums, net.sample, net.periods)
        totals = _joined(totals).transpose(1, 2, 0)
        moments = totals / totals[0]
        self.cumulants = to_cumulants(moments, net.size, order).T
        # The series of 1 / M, where M is not divided by its first entry.
        self.reciprocal = reciprocal_of(moments[: self.count], net.size, degree)
        self.reciprocal *= net.stage.sizes / totals[0]
        crossed = _joined(crossed.reshape(groups, self.count, -1, 2 * points.shape[1] - 1))
        self.through_slopes = self._through_slopes(crossed.transpose(1, 2, 3, 0) / net.stage.sizes)

    def _waves(self, own: Columns) -> Columns:
        xp = namespace(own)
        cosines, sines = cos_sin(self.points[:, :-1] @ own)
        return xp.concatenate([cosines, xp.ones_like(own[:, :1]), sines], axis=1)

    def _through_slopes(
        self, crossed: Complex[Array, "indices controls points groups"]
    ) -> Complex[Array, "groups points indices _pairs"]:
        """A row moves the slopes by its net columns times its controls. That moves a moment by the
        covariance of the controls with its term's derivative, which follows from those `crossed`
        with the terms themselves."""
        lower, powers = derivatives_of_monomials(self.net.size, self.degree)
        of_monomial = (crossed[lower].T * powers.T).T
        of_wave = 1j * self.points.T[:, None] * crossed[:, None]
        moves = -(of_monomial + of_wave).transpose(4, 3, 0, 1, 2)
        return moves.reshape(*moves.shape[:3], -1)

    def expansion(
        self, cells: Int[np.ndarray, " cells"]
    ) -> Complex[Array, "groups points cells _"]:
        """For the cumulants at these positions."""
        slopes = cumulant_slopes(self.reciprocal, cells, self.net.size, self.degree)
        slopes = slopes.transpose(3, 2, 0, 1)
        parts = [self.cumulants[..., cells, None], slopes, slopes @ self.through_slopes]
        return namespace(slopes).concatenate(parts, axis=3)

    def scores(self, expansion: Complex[Array, "groups points outputs _"], degree: int) -> Scores:
        """The influences on the real part of its sum over the points, if it has that degree."""
        groups, _, outputs, _ = expansion.shape
        size = self.net.size
        count = len(positions(size, degree))
        total = expansion.real.sum(axis=1)
        on_moments = expansion[..., 1 : 1 + count]
        on_waves = namespace(total).concatenate([on_moments.real, -on_moments.imag[:, :-1]], axis=1)
        on_waves = on_waves.reshape(groups, -1, count)
        on_pairs = total[..., 1 + self.count :].reshape(groups, outputs, size, -1)
        on_pairs = on_pairs.transpose(0, 2, 1, 3).reshape(groups, size * outputs, -1)

        def terms(columns: Columns) -> Columns:
            own, controls = self.net.split(columns)
            direct = _paired(on_waves @ monomials(own, degree), self._waves(own))
            return direct + _paired(on_pairs @ controls, own)

        return self.net.scores(total[..., 0], terms)


def regression_of(stage: Stage) -> Regression:
    """In each group."""
    size = stage.netting.shape[1]
    variances = stage.covariance.diagonal(0, 1, 2)[:, :size]
    return Regression(stage.mean, -stage.netting[..., size:], variances, stage.net_covariance)


def _slopes(
    function: Callable[[Array], Array], at: Float[Array, "groups inputs"]
) -> Float[Array, "groups outputs inputs"]:
    """The derivatives of a rational function of the last axis. NumPy takes imaginary steps."""
    steps = np.eye(at.shape[1])[:, None] * np.ones((len(at), 1))
    if namespace(at) is np:
        slopes = function(at + 1j * STEP * steps).imag / STEP
    else:
        slopes = jax.vmap(lambda step: jax.jvp(function, (at,), (step,))[1])(steps)
    return slopes.transpose(1, 2, 0)


def near_regression(
    function: Callable[[Array, Regression], Array], theta: Theta, net: Net
) -> tuple[Float[Array, " outputs"], Float[Array, "outputs params"], Scores]:
    """The average of `function(theta, regression)`, its slopes in `theta`, and its influences.

    The function must be rational, and keep the leading axes that both its arguments have.
    """
    xp = namespace(theta, net.stage.sizes)
    count = len(theta)
    regression = regression_of(net.stage)
    packing = Packing(take(regression, 0))
    known = packing.pack(regression)

    def flat(at: Array) -> Array:
        return function(at[..., :count], packing.views(at[..., count:]))

    at = xp.hstack([xp.tile(theta, (len(known), 1)), known])
    values = flat(at)
    slopes = _slopes(flat, at)

    def terms(columns: Columns) -> Columns:
        centred = net.centred(columns)
        own, controls = net.split(columns)
        on_slopes = own[:, :, None] * (net.stage.whitening.mT @ controls)[:, None]
        on_variances = centred[:, : net.size] ** 2 - regression.variances[..., None]
        on_covariance = own[:, :, None] * own[:, None] - regression.net_covariance[..., None]
        moves = [centred, on_slopes, on_variances, on_covariance]
        moves = [each.reshape(len(own), -1, own.shape[-1]) for each in moves]
        return slopes[..., count:] @ xp.concatenate(moves, axis=1)

    average = net.stage.average
    return average(values), average(slopes[..., :count]), net.scores(values, terms)
