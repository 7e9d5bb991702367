"""The conditions of both estimators, on what the exact regressors leave of the other variables.

The columns are the mismeasured regressors, the outcome, any further indicators, and then the exact
regressors. Both kinds of condition, and their derivatives, are linear in the net columns' tilted
cumulants. So each is a *statistic* that says which cumulants it reads, and `Partialled` applies it
to their values for the solver, and to their influences for the standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Inexact, Int

from jaxpanel.core.linalg import solve
from jaxpanel.core.objectives.conditions import Conditions, Local, Staged
from jaxpanel.core.shapes import Leaf, Theta
from jaxpanel.core.summaries.cumulants import Index, locate, of_degree
from jaxpanel.core.summaries.partialled import (
    Net,
    Periods,
    Points,
    Regression,
    Tilted,
    near_regression,
    partial_out,
    regression_of,
)
from jaxpanel.core.summaries.sums import Scores
from jaxpanel.runtime.arrays import map_over, namespace

# At the default bandwidth, this is the typical phase of an OLS residual, in radians.
PHASE = 0.75

# Gives the cumulants at some positions. The last axis has their value, or their whole expansion.
Read = Callable[[Int[np.ndarray, " cells"]], Inexact[Array, "groups points cells _"]]
# A statistic's terms, or their derivatives along each parameter or pair of parameters.
Terms = Inexact[Array, "groups points along indices _"]


class Design(NamedTuple):
    """The columns' `origins` and `scales`, each group's `periods`, and the frequencies to use.

    The `bandwidth` is NaN for the default, and either is multiplied by the `stretch`.
    """

    origins: Float[Leaf, " columns"]
    scales: Float[Leaf, " columns"]
    periods: Periods = None
    bandwidth: Float[Leaf, ""] = np.nan
    stretch: Float[Leaf, ""] = 1.0


def net_of(summaries: Staged) -> Net:
    """The sample's net columns."""
    return Net(summaries.sample, summaries.design.periods, summaries.stage)


class Variables(NamedTuple):
    """The number of mismeasured regressors, and the `blocks` of all columns but the exact ones.

    A column shares its block's number with those whose errors may depend on its own.
    """

    mismeasured: int
    blocks: tuple[int, ...]

    @property
    def separate(self) -> list[int]:
        """The mismeasured regressors whose error is independent of all others."""
        return [j for j in range(self.mismeasured) if self.blocks.count(self.blocks[j]) == 1]

    def direction(self, slopes: Inexact[Leaf, "*groups params"]) -> Inexact[Leaf, "*groups _"]:
        """The null vector (β, -1), with zeros for any further indicators."""
        identity = np.eye(len(self.blocks))
        return slopes @ identity[: self.mismeasured] - identity[self.mismeasured]


@cache
def _valid(blocks: tuple[int, ...], highest: int) -> tuple[Index, ...]:
    """The indices up to a degree whose cumulant no error enters: those that span two blocks."""
    every = (index for degree in range(2, highest + 1) for index in of_degree(len(blocks), degree))
    return tuple(index for index in every if len({blocks[j] for j in index}) > 1)


@cache
def _cells(indices: tuple[Index, ...], variables: int, depth: int, size: int) -> np.ndarray:
    more = product(range(variables), repeat=depth)
    return locate([index + extra for extra in more for index in indices], size)


def _raised(read: Read, indices: tuple[Index, ...], variables: int, depth: int, size: int) -> Terms:
    """The cumulants of the `indices`, with any `depth` of the first `variables` appended."""
    table = read(_cells(indices, variables, depth, size))
    return table.reshape(*table.shape[:2], variables**depth, len(indices), -1)


def _sizes(scales: Float[Array, "*groups size"], indices: tuple[Index, ...]) -> Array:
    """The product of `scales` over each index."""
    xp = namespace(scales)
    counts = np.array([np.bincount(index, minlength=scales.shape[-1]) for index in indices])
    return xp.exp(xp.log(scales) @ counts.T)


def _net_sizes(summaries: Staged, indices: tuple[Index, ...]) -> Float[Array, " indices"]:
    """That of the net columns' standard deviations, on average over the groups."""
    stage = summaries.stage
    return stage.average(_sizes(stage.net_covariance.diagonal(0, 1, 2) ** 0.5, indices))


@dataclass(frozen=True)
class Cumulants:
    """κ(y, rest) = Σⱼ βⱼ κ(xⱼ, rest), for degrees 3 to `order` (Erickson, Jiang and Whited)."""

    variables: Variables
    order: int

    @property
    def indices(self) -> tuple[Index, ...]:
        """The rest of each equation."""
        return _valid(self.variables.blocks, self.order - 1)

    @property
    def count(self) -> int:
        """The number of equations."""
        return len(self.indices)

    @cached_property
    def reading(self) -> Float[np.ndarray, "points conditions indices"]:
        """Each term is a condition."""
        return np.eye(self.count)[None]

    def degree(self, depth: int) -> int:
        """The highest cumulant in the derivatives of this depth."""
        return self.order

    def frequencies(self, summaries: Staged) -> Float[np.ndarray, "groups points"]:
        """Zero alone."""
        return np.zeros((len(summaries.stage.sizes), 1))

    def terms(self, read: Read, theta: Theta, summaries: Staged, depth: int) -> Terms:
        """The equations' errors, or their first derivatives."""
        count, blocks = self.variables
        table = _raised(read, self.indices, count + 1, 1, len(blocks))
        if depth:
            return -table[:, :, :count]
        fitted = (table[:, :, :count] * theta[:, None, None]).sum(axis=2, keepdims=True)
        return table[:, :, count:] - fitted

    def tune(self, summaries: Staged) -> tuple[None, Float[Array, " conditions"]]:
        """Standardise each equation, and shrink those of high degree, which are noisier."""
        noise = np.array([10.0 ** (len(index) - 2) for index in self.indices])
        return None, 1 / (noise * _net_sizes(summaries, self.indices))


@cache
def _quadrature(nodes: int) -> Float[np.ndarray, "2 nodes"]:
    """The positive half of a Gauss-Legendre rule: its nodes, and their weights."""
    return np.array(np.polynomial.legendre.leggauss(2 * nodes))[:, nodes:]


@dataclass(frozen=True)
class LogCf:
    """The log characteristic function's cross derivatives are constant along (β, -1).

    This is Ben-Moshe's equation 11, by Gauss-Legendre quadrature on `nodes` points. The integrand
    is even, so they lie on one side of zero. With `raw`, the weights act in the data's units.

    At the truth only the imaginary parts have a slope. The real parts nearly follow from the next
    derivative's imaginary ones, which would make an efficient weight singular; `odd` drops them.
    """

    variables: Variables
    order: int
    nodes: int
    raw: bool
    odd: bool

    @property
    def indices(self) -> tuple[Index, ...]:
        """The derivatives."""
        return _valid(self.variables.blocks, self.order)

    @property
    def count(self) -> int:
        """The number of real conditions."""
        return (2 - self.odd) * self.nodes * len(self.indices)

    @cached_property
    def reading(self) -> Complex[np.ndarray, "points conditions indices"]:
        """Each term's change from the origin to each node: the real parts, then the imaginary."""
        parts = np.array([1, -1j])[int(self.odd) :]
        changes = np.vstack([np.eye(self.nodes), -np.ones(self.nodes)])
        each = np.einsum("a,st,pn->pasnt", parts, np.eye(len(self.indices)), changes)
        return each.reshape(self.nodes + 1, self.count, -1)

    def degree(self, depth: int) -> int:
        """The highest cumulant in the derivatives of this depth."""
        return self.order + depth

    def frequencies(self, summaries: Staged) -> Float[Array, "groups points"]:
        """The nodes within each group's bandwidth, and then zero."""
        return summaries.tuning[:, None] * np.append(_quadrature(self.nodes)[0], 0.0)

    def terms(self, read: Read, theta: Theta, summaries: Staged, depth: int) -> Terms:
        """The derivatives up to a power of i. A slope in βⱼ is one more derivative, in xⱼ."""
        count, blocks = self.variables
        table = _raised(read, self.indices, count, depth, len(blocks))
        return table * (1j**depth * self.frequencies(summaries) ** depth)[..., None, None, None]

    def _default_bandwidth(self, summaries: Staged) -> Float[Array, " groups"]:
        covariance = summaries.stage.net_covariance
        count = self.variables.mismeasured
        ols = map_over(lambda own: solve(own[:count, :count], own[:count, count]), covariance)
        direction = self.variables.direction(ols)[:, None]
        variances = covariance.diagonal(0, 1, 2)[..., None]

        # Outlying units dominate the derivatives, and make the criterion ripple if their phases
        # wrap around. So their residuals count for more.
        def sums(net: Array, weights: Array) -> Array:
            leverage = weights * (1 + (net**2 / variances).mean(axis=1, keepdims=True))
            both = [leverage, leverage * (direction @ net) ** 2]
            return namespace(net).concatenate(both, axis=1).sum(axis=2)

        weight, squares = net_of(summaries).mean(sums).T
        return PHASE * (weight / squares) ** 0.5

    def tune(
        self, summaries: Staged
    ) -> tuple[Float[Array, " groups"], Float[Array, " conditions"]]:
        """The bandwidths, and the paper's weights: a half where the outcome takes no part."""
        xp = namespace(summaries.stage.sizes)
        design = summaries.design
        outcome, blocks = self.variables
        given = design.bandwidth * design.scales[outcome]
        bandwidth = design.stretch * xp.where(
            xp.isnan(given), self._default_bandwidth(summaries), given
        )
        if self.raw:
            root = _sizes(design.scales[: len(blocks)], self.indices)
            root = root / summaries.stage.average((design.scales[outcome] / bandwidth) ** 0.5)
        else:
            root = 1 / _net_sizes(summaries, self.indices)
        shares = np.array([1.0 if outcome in index else 0.5 for index in self.indices])
        root = root[:, None] * np.outer(shares, 2 * _quadrature(self.nodes)[1]) ** 0.5
        return bandwidth, xp.tile(root.ravel(), 2 - self.odd)


@dataclass(frozen=True)
class Partialled(Conditions):
    """The average of a `statistic` over the design's groups, which share only the slopes β.

    Attributes
    ----------
    reports, intercept
        Whether the exact regressors' coefficients, ρ² and τ² are by-products; and the intercept.
    small
        Whether the sample is so small that NumPy's sums cost less than compiling them.
    """

    statistic: LogCf | Cumulants
    reports: bool = False
    intercept: bool = False
    small: bool = False

    @property
    def linear(self) -> bool:
        """The equations for cumulants are linear in β."""
        return isinstance(self.statistic, Cumulants)

    @property
    def extended(self) -> bool:
        """See `reports`."""
        return self.reports

    @property
    def approximate(self) -> bool:
        """The standard errors take the bandwidth as given, and a part of the weight."""
        return True

    @property
    def portable(self) -> bool:
        """See `small`."""
        return self.small

    def prepared(self, summaries: Staged) -> Staged:
        """Partial out the exact regressors, and choose the bandwidths and the first weight."""
        size = len(self.statistic.variables.blocks)
        stage = partial_out(summaries.sample, summaries.design.periods, size, self.statistic.order)
        summaries = summaries._replace(stage=stage)
        tuning, root = self.statistic.tune(summaries)
        return summaries._replace(tuning=tuning, first_weight=namespace(root).diag(root))

    def _points(self, theta: Theta, summaries: Staged) -> Points:
        direction = self.statistic.variables.direction(theta)
        return self.statistic.frequencies(summaries)[..., None] * direction

    def _cumulants(self, theta: Theta, summaries: Staged, depth: int) -> Array:
        """At each point. The stage has those at zero, where no slope reads the higher ones."""
        origin = summaries.stage.cumulants[:, None]
        if self.linear:
            return origin
        points = self._points(theta, summaries)[:, :-1]
        tilted = net_of(summaries).tilted_cumulants(points, self.statistic.degree(depth))
        xp = namespace(tilted)
        origin = xp.pad(origin, [(0, 0), (0, 0), (0, tilted.shape[2] - origin.shape[2])])
        return xp.concatenate([tilted, origin], axis=1)

    def _derivatives(
        self, cumulants: Array, theta: Theta, summaries: Staged, depth: int
    ) -> Float[Array, "conditions _along"]:
        terms = self.statistic.terms(lambda at: cumulants[..., at, None], theta, summaries, depth)
        each = (self.statistic.reading @ terms[..., 0].mT).real
        return summaries.stage.average(each.sum(axis=1))

    def errors(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        """From one pass over the units, or from none for cumulants."""
        return self._derivatives(self._cumulants(theta, summaries, 0), theta, summaries, 0)[:, 0]

    def linearised(
        self, theta: Theta, summaries: Staged
    ) -> tuple[Float[Array, " conditions"], Float[Array, "conditions params"]]:
        """That pass also gives the slopes."""
        at = partial(self._derivatives, self._cumulants(theta, summaries, 1), theta, summaries)
        return at(0)[:, 0], at(1)

    def _tilted(self, theta: Theta, summaries: Staged, values: int, influences: int) -> Tilted:
        """For the derivatives up to one depth, and their influences up to another."""
        degree = self.statistic.degree
        points = self._points(theta, summaries)
        return Tilted(net_of(summaries), points, degree(values), degree(influences))

    def influences(self, theta: Theta, summaries: Staged) -> Scores:
        """Through the slopes on the exact regressors too."""
        tilted = self._tilted(theta, summaries, 0, 0)
        terms = self.statistic.terms(tilted.expansion, theta, summaries, 0)
        return tilted.scores(self.statistic.reading @ terms[:, :, 0], tilted.degree)

    def near(self, theta: Theta, summaries: Staged) -> Local:
        """All from one pass."""
        count = len(theta)
        reading = self.statistic.reading
        tilted = self._tilted(theta, summaries, 2, 1)
        at = partial(self._derivatives, tilted.cumulants, theta, summaries)
        errors = self.statistic.terms(tilted.expansion, theta, summaries, 0)[:, :, 0]
        jacobian = self.statistic.terms(tilted.expansion, theta, summaries, 1)

        def slopes(index: Int[Array, ""]) -> Array:
            each = reading[:, None] @ jacobian
            flat = each.reshape(*each.shape[:2], -1, each.shape[-1])
            rows = tilted.scores(flat, tilted.degree)(index)
            return rows.reshape(len(rows), count, -1).transpose(1, 0, 2)

        def bends() -> Array:
            if self.linear:
                return namespace(theta).zeros((self.statistic.count, count, count))
            return at(2).reshape(-1, count, count)

        def on_gradient(matrix: Array, tilt: Array) -> Scores:
            tilted_slopes = ((tilt @ reading)[:, None, None] @ jacobian)[..., 0, :]
            return tilted.scores(matrix @ reading @ errors + tilted_slopes, tilted.degree)

        rows = tilted.scores(reading @ errors, self.statistic.degree(0))
        return Local(at(0)[:, 0], at(1), rows, slopes, bends, on_gradient)

    def _reported(self, origins: Array, theta: Array, regression: Regression) -> Array:
        """The exact regressors' coefficients, the intercept, ρ², and τ² where it is identified."""
        xp = namespace(theta, regression)
        variables = self.statistic.variables
        null = -variables.direction(theta)
        exact = (null[..., None] * regression.slopes).sum(axis=-2)
        intercept = (regression.mean + origins) * xp.concatenate([null, -exact], axis=-1)
        # The covariance of each variable with y - β'x is due to that variable's own error alone.
        errors = (regression.net_covariance * null[..., None, :]).sum(axis=-1) / null
        shares = 1 - errors / regression.variances
        parts = [exact]
        if self.intercept:
            parts.append(intercept.sum(axis=-1, keepdims=True))
        parts.append(shares[..., np.array([variables.mismeasured, *variables.separate])])
        return xp.concatenate(parts, axis=-1)

    def by_products(self, theta: Theta, summaries: Staged) -> Float[Array, " extras"]:
        """The average of each group's own, at the common slopes."""
        if not self.reports:
            return super().by_products(theta, summaries)
        stage = summaries.stage
        thetas = theta * np.ones((len(stage.sizes), 1))
        return stage.average(self._reported(summaries.design.origins, thetas, regression_of(stage)))

    def near_by_products(
        self, theta: Theta, summaries: Staged
    ) -> tuple[Float[Array, " extras"], Float[Array, "extras params"], Scores]:
        """They depend on the second moments alone."""
        reported = partial(self._reported, summaries.design.origins)
        return near_regression(reported, theta, net_of(summaries))
