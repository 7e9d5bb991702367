"""The conditions of both estimators, on what the exact regressors leave of the other variables.

A unit is (values, used): one row of values for each of its observations, and which of them count.
The columns are the mismeasured regressors, the outcome, any further indicators, and then the exact
regressors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import cond, stop_gradient
from jax.scipy.linalg import cho_factor, cho_solve
from jax.tree_util import Partial
from jaxtyping import Float

from jaxpanel.core.linalg import diagonal, pick
from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.objectives.statistic_gmm import Statistic
from jaxpanel.core.shapes import Leaf, Scalar
from jaxpanel.core.summaries.characteristic import tilted_cumulants, wave_sums
from jaxpanel.core.summaries.cumulants import Index, locate, of_degree, sample_cumulants
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import View, gram, known_mean, weighted_mean, weighted_sum
from jaxpanel.runtime.trees import PyTree

# At the default bandwidth, this is the typical phase of an OLS residual, in radians.
PHASE = 0.75


class Design(NamedTuple):
    """The columns' `origins` and `scales`, and a `bandwidth` that is NaN for the default."""

    origins: Float[Leaf, " columns"]
    scales: Float[Leaf, " columns"]
    bandwidth: float | Scalar = np.nan
    stretch: float | Scalar = 1.0


class Stage(NamedTuple):
    """The rows' weighted number and moments, the `slopes` on the exact regressors, and the
    residuals' cumulants."""

    size: Array
    mean: Array
    covariance: Array
    slopes: Array
    cumulants: Array


def _rows(units: tuple[Array, Array], weights: Array) -> tuple[Array, Array]:
    values, used = units
    return values.reshape(used.size, -1), (weights[:, None] * used).ravel()


def _net_rows(mean: Array, slopes: Array, units: PyTree, weights: Array) -> tuple[Array, Array]:
    (rows, weights), size = _rows(units, weights), slopes.shape[1]
    rows -= mean
    return rows[:, :size] - rows[:, size:] @ slopes if len(slopes) else rows, weights


def observations(sample: Sample) -> View:
    """The units' rows."""
    return View(sample, _rows)


@dataclass(frozen=True)
class Partialled(Statistic):
    """The shared parts.

    Attributes
    ----------
    blocks
        For each column but the exact regressors, a number that it shares with those whose errors
        may depend on its own.
    reports, intercept
        Whether the exact regressors' coefficients, ρ² and τ² are by-products; and the intercept.
    """

    mismeasured: int
    blocks: tuple[int, ...]
    order: int
    reports: bool
    intercept: bool

    @property
    def extended(self) -> bool:
        """See `reports`."""
        return self.reports

    @property
    def separate(self) -> list[int]:
        """The mismeasured regressors whose error is independent of all others."""
        return [j for j in range(self.mismeasured) if self.blocks.count(self.blocks[j]) == 1]

    def valid(self, *degrees: int) -> list[Index]:
        """The indices whose cumulant no error enters: those that span two blocks."""
        every = (index for degree in degrees for index in of_degree(len(self.blocks), degree))
        return [index for index in every if len({self.blocks[j] for j in index}) > 1]

    def residual_rows(self, sample: Sample, stage: Stage) -> View:
        """The rows net of the exact regressors. No condition depends on their mean."""
        return View(sample, Partial(_net_rows, stop_gradient(stage.mean), stage.slopes))

    def _partial_out(self, sample: Sample, count: Array, mean: Array, covariance: Array) -> Stage:
        size, slopes = len(self.blocks), covariance[:0, : len(self.blocks)]
        if len(covariance) > size:
            slopes = cho_solve(cho_factor(covariance[size:, size:]), covariance[size:, :size])
        stage = Stage(count, mean, covariance, slopes, jnp.zeros(0))
        if self.order > 2:
            cumulants = sample_cumulants(self.residual_rows(sample, stage), size, self.order)
        else:
            upper = np.ravel_multi_index(np.triu_indices(size), (size, size))
            cumulants = jnp.append(
                np.eye(1 + size)[0], pick(self.net_covariance(stage).ravel(), upper)
            )
        return stage._replace(cumulants=cumulants)

    def prepare(self, sample: Sample) -> Stage:
        """Partial out the exact regressors."""
        total, count = weighted_sum(lambda rows, weights: weights @ rows, observations(sample))
        mean = total / count
        covariance = weighted_mean(lambda rows, w: gram(rows - mean, w), observations(sample))
        return self._partial_out(sample, count, mean, covariance)

    def restage(self, stage: Stage, sample: Sample) -> Stage:
        """The mean and the covariance are known. The stage may be that of another order."""

        def sums(rows: Array, weights: Array) -> tuple[Array, Array]:
            # With the weights last, the derivative in them is one product.
            columns = (rows - stage.mean).T
            products = (columns[:, None] * columns).reshape(-1, len(weights)) @ weights
            return weights @ rows, products.reshape(stage.covariance.shape)

        moments = known_mean(sums, observations(sample), (stage.mean, stage.covariance), stage.size)
        return self._partial_out(sample, stage.size, *moments)

    def net_covariance(self, stage: Stage) -> Array:
        """The residuals' covariance. The stage may have a leading axis for the periods."""
        size = len(self.blocks)
        rows = stage.covariance[..., :size, :]
        return rows[..., :size] - rows[..., size:] @ stage.slopes

    def sizes(self, scales: Array, indices: list[Index]) -> Array:
        """The product of `scales` over each index."""
        counts = np.array([np.bincount(index, minlength=len(self.blocks)) for index in indices])
        return jnp.exp(counts @ jnp.log(scales[: len(self.blocks)]))

    def by_products(self, theta: Array, summaries: Staged) -> Array:
        """The exact regressors' coefficients, the intercept, ρ², and τ² where it is identified."""
        if not self.reports:
            return jnp.zeros(0)
        stage, count, null = summaries.stage, self.mismeasured, jnp.append(-theta, 1.0)
        exact = stage.slopes @ null
        intercept = (stage.mean + summaries.design.origins) @ jnp.append(null, -exact)
        # The covariance of each variable with y - β'x is due to that variable's own error alone.
        errors = self.net_covariance(stage) @ null / null
        shares = 1 - errors / diagonal(stage.covariance)[: count + 1]
        return jnp.concatenate(
            [
                exact,
                jnp.full(int(self.intercept), intercept),
                pick(shares, np.array([count, *self.separate])),
            ]
        )


@dataclass(frozen=True)
class Cumulants(Partialled):
    """κ(y, rest) = Σⱼ βⱼ κ(xⱼ, rest), for degrees 3 to `order` (Erickson, Jiang and Whited)."""

    @property
    def linear(self) -> bool:
        """The equations are linear in β."""
        return True

    @property
    def indices(self) -> list[Index]:
        """The rest of each equation."""
        return self.valid(*range(2, self.order))

    @property
    def count(self) -> int:
        """The number of equations."""
        return len(self.indices)

    def table(self, stage: Stage) -> Array:
        """κ(variable, rest), with a row for each equation and the outcome in the last column."""
        size, width = len(self.blocks), self.mismeasured + 1
        cells = [(j, *index) for index in self.indices for j in range(width)]
        return pick(stage.cumulants, locate(cells, size, self.order).reshape(-1, width))

    def tune(self, summaries: Staged) -> tuple[None, Array]:
        """Standardise each equation, and shrink those of high degree, which are noisier."""
        deviations = jnp.sqrt(jnp.diag(self.net_covariance(summaries.stage)))
        noise = np.array([10.0 ** (len(index) - 2) for index in self.indices])
        return None, 1 / (noise * self.sizes(deviations, self.indices))

    def conditions(self, theta: Array, summaries: Staged) -> Array:
        """The equations' errors."""
        return self.table(summaries.stage) @ jnp.append(-theta, 1.0)


@dataclass(frozen=True)
class LogCf(Partialled):
    """The log characteristic function's cross derivatives are constant along (β, -1).

    This is Ben-Moshe's equation 11, by Gauss-Legendre quadrature on `nodes` points. The integrand
    is even, so they lie on one side of zero. With `raw`, the weights act in the data's units.

    At the truth only the imaginary parts have a slope. The real parts nearly follow from the next
    derivative's imaginary ones, which would make an efficient weight singular; `odd` drops them.
    """

    nodes: int
    raw: bool
    odd: bool

    @property
    def indices(self) -> list[Index]:
        """The derivatives."""
        return self.valid(*range(2, self.order + 1))

    @property
    def count(self) -> int:
        """The number of real conditions."""
        return (2 - self.odd) * self.nodes * len(self.indices)

    def direction(self, theta: Array) -> Array:
        """The null vector."""
        return jnp.append(theta, -jnp.eye(len(self.blocks) - self.mismeasured)[0])

    def modulus(self, theta: Array, summaries: Staged) -> Array:
        """|E exp(iv(β'x - y))| where v is the bandwidth."""
        rows = self.residual_rows(summaries.sample, summaries.stage)
        point = summaries.tuning * self.direction(theta)
        return jnp.abs(tilted_cumulants(rows, point[None], 0)[0, 0])

    def _default_bandwidth(self, summaries: Staged) -> Array:
        covariance, count = self.net_covariance(summaries.stage), self.mismeasured
        ols = jnp.linalg.solve(covariance[:count, :count], covariance[:count, count])

        # Outlying units dominate the derivatives, and make the criterion ripple if their phases
        # wrap around. So their residuals count for more.
        def sums(rows: Array, weights: Array) -> Array:
            squares = (rows @ self.direction(ols)) ** 2
            leverage = 1 + (rows**2 / jnp.diag(covariance)).mean(axis=1)
            return jnp.stack([leverage * squares, leverage]) @ weights

        total, weight = weighted_mean(sums, self.residual_rows(summaries.sample, summaries.stage))
        return PHASE * jnp.sqrt(weight / total)

    def tune(self, summaries: Staged) -> tuple[Array, Array]:
        """The bandwidth, and the paper's weights: a half where the outcome takes no part."""
        design, outcome = summaries.design, self.mismeasured
        given = design.bandwidth * design.scales[outcome]
        bandwidth = cond(
            jnp.isnan(given), lambda: self._default_bandwidth(summaries), lambda: given
        )
        bandwidth *= design.stretch
        shares = np.array([1.0 if outcome in index else 0.5 for index in self.indices])
        if self.raw:
            root = self.sizes(design.scales, self.indices)
            root *= jnp.sqrt(bandwidth / design.scales[outcome])
        else:
            deviations = jnp.sqrt(jnp.diag(self.net_covariance(summaries.stage)))
            root = 1 / self.sizes(deviations, self.indices)
        quadrature = np.polynomial.legendre.leggauss(2 * self.nodes)[1][self.nodes :]
        root = jnp.outer(root * np.sqrt(shares), jnp.sqrt(2 * quadrature))
        return bandwidth, jnp.tile(root.ravel(), 2 - self.odd)

    def _rows_and_points(self, theta: Array, summaries: Staged) -> tuple[View, Array]:
        nodes = np.polynomial.legendre.leggauss(2 * self.nodes)[0][self.nodes :]
        points = jnp.outer(summaries.tuning * nodes, self.direction(theta))
        return self.residual_rows(summaries.sample, summaries.stage), points

    def remember(self, theta: Array, summaries: Staged) -> tuple[Array, Array]:
        """The sums behind the conditions and their first two derivatives."""
        return wave_sums(self.order + 2, *self._rows_and_points(theta, summaries))

    def conditions(self, theta: Array, summaries: Staged) -> Array:
        """Each derivative's change from the origin, up to a power of i."""
        rows, points = self._rows_and_points(theta, summaries)
        at = locate(self.indices, len(self.blocks), self.order)
        tilted = tilted_cumulants(rows, points, self.order, summaries.known)
        gaps = pick(tilted - summaries.stage.cumulants[:, None], at)
        return jnp.ravel(gaps.imag if self.odd else jnp.stack([gaps.real, gaps.imag]))
