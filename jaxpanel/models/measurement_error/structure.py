"""The covariance structure of Hayakawa and Yamagata (2022), equations S.58 to S.60."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxpanel.core.case import ZERO, Case
from jaxpanel.core.linalg import unvech
from jaxpanel.core.objectives.concentrated import Regression

# Orders up to this share their compiled code. The lags that a process lacks are zeros.
USUAL_LAGS = 2


class Parts(NamedTuple):
    """The parameters for T periods, R regimes, K mismeasured and L exact regressors.

    The structure is linear in all but the first three.
    """

    slopes: Any  # β and γ, (K + L, R)
    ar: Any  # ρ of the equation error, then of each measurement error
    ma: Any  # λ, in the same order
    effect_variance: Any  # σ²_η
    shock_variance: Any  # σ²_v, (T - 1,)
    last_variance: Any  # σ²_ε,T
    noise_variance: Any  # σ_{e_k e_m}, a lower triangle for each period, (T - 1, K(K + 1)/2)
    signal_noise: Any  # σ_{x*e}, (K, T - 1)
    last_covariance: Any  # σ_{xε,TT}, (K,)
    effect_covariance: Any  # σ_{x*η} and σ_{wη}, (K + L, T)


def invertible_ma(reflections: Array) -> Array:
    """Map [-1, 1]^q onto the MA polynomials with no root inside the unit circle."""
    coefficients = reflections[:1]
    for order in range(1, len(reflections)):
        last = reflections[order : order + 1]
        coefficients = jnp.concatenate([coefficients + last * coefficients[::-1], last])
    return coefficients


def arma_filter(ar: Array, ma: Array, periods: int) -> Array:
    """Ψ of equation 11: the (T, T) map from shocks to an ARMA process that starts at zero."""

    def toeplitz(column: Array) -> Array:
        # Rows one shorter than the tile begin one place earlier each. That needs no scatter.
        tiles = jnp.tile(jnp.pad(column, (0, 2 * periods - len(column))), periods)
        return tiles[:-periods].reshape(periods, -1)[:, :periods].T

    one = jnp.ones(1)
    moving = jnp.pad(jnp.concatenate([one, ma]), (0, periods - 1 - len(ma)))
    return toeplitz(solve_triangular(toeplitz(jnp.concatenate([one, -ar])), moving, lower=True))


def filters(p: Parts) -> Array:
    """Ψ† of each process, (1 + K, T, T - 1): the last period's shocks are not identified."""
    periods = p.slopes.shape[1]
    return jnp.stack([arma_filter(*own, periods)[:, :-1] for own in zip(p.ar, p.ma, strict=True)])


def regression(p: Parts) -> Regression:
    """B, Var(ε) and Cov(z, ε) for ε = η + ζ - Σ β ϵ, from the entries of `Structure.case`."""
    count, t = p.slopes.shape
    k = len(p.signal_noise)
    every = filters(p)
    shock = every[0]
    noise = every[1:]
    passed = p.slopes[:k, :, None] * noise  # how each e reaches -ε
    last = np.outer(*2 * [np.arange(t) == t - 1])

    e_with_error = -(p.noise_variance[:, :, None] * passed).sum(1)
    noise_with_error = jnp.einsum("kts,kus->ktu", noise, e_with_error)
    signal_with_error = -jnp.pad(p.signal_noise[:, :, None] * passed.mT, ((0, 0), (0, 1), (0, 0)))
    variance = (
        p.effect_variance
        + (shock * p.shock_variance) @ shock.T
        - (p.slopes[:k, :, None] * noise_with_error).sum(0)
        + p.last_variance * last
    )
    own = signal_with_error + noise_with_error + p.last_covariance[:, None, None] * last
    covariance = p.effect_covariance[:, :, None] + jnp.pad(own, ((0, count - k), (0, 0), (0, 0)))
    slopes = (p.slopes[None] * np.eye(t)[:, None]).reshape(t, -1)
    return Regression(slopes, variance, covariance.reshape(-1, t))


def admissible_regression(p: Parts) -> Regression:
    """The same with the MA parts as reflection coefficients."""
    return regression(p._replace(ma=jnp.stack([invertible_ma(own) for own in p.ma])))


@dataclass(frozen=True)
class Structure:
    """The model's dimensions.

    Attributes
    ----------
    periods, breaks
        T, and the position of the first period of each regime after the first.
    orders
        The ARMA orders of the equation error, then of each measurement error.
    exact
        The number of regressors without error. They follow the mismeasured ones.
    admissible
        Whether the vector holds the MA parts as reflection coefficients, which a box can bound.
    """

    periods: int
    breaks: tuple[int, ...]
    orders: tuple[tuple[int, int], ...]
    exact: int
    admissible: bool

    @property
    def moments(self) -> int:
        """The entries of Var(ε) and Cov(z, ε). Var(z) adds as many parameters as moments."""
        t = self.periods
        return t * (t + 1) // 2 + (self.mismeasured + self.exact) * t**2

    @property
    def mismeasured(self) -> int:
        """K."""
        return len(self.orders) - 1

    @cached_property
    def positions(self) -> Parts:
        """Where each parameter stands in the vector."""
        t, k = self.periods, self.mismeasured
        ar, ma = np.sum(self.orders, axis=0)
        shapes = [(k + self.exact, len(self.breaks) + 1), (ar,), (ma,), (), (t - 1,), ()]
        shapes += [(t - 1, k * (k + 1) // 2), (k, t - 1), (k,), (k + self.exact, t)]
        ends = np.cumsum([prod(shape) for shape in shapes])
        blocks = np.split(np.arange(ends[-1]), ends[:-1])
        return Parts(*map(np.reshape, blocks, shapes))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(block.size for block in self.positions)

    def by_process(self, values: np.ndarray, part: int) -> list[np.ndarray]:
        """Split all AR (`part` 0) or MA (`part` 1) coefficients by process."""
        ends = np.cumsum([0] + [order[part] for order in self.orders])
        return [values[start:end] for start, end in pairwise(ends)]

    @property
    def regimes(self) -> np.ndarray:
        """That of each period."""
        return np.searchsorted(self.breaks, np.arange(self.periods), "right")

    @cached_property
    def case(self) -> Case:
        """From the vector to the `Regression`.

        Its entries have slopes for each period, a row of lags for each process, and the noise's
        covariances as (K, K, T - 1).
        """
        at = self.positions
        lags = min(max(USUAL_LAGS, np.max(self.orders)), self.periods - 1)

        def rows(blocks: list[np.ndarray]) -> np.ndarray:
            return np.array([np.append(own, np.full(lags - len(own), ZERO)) for own in blocks])

        places = at._replace(
            slopes=at.slopes[:, self.regimes],
            ar=rows(self.by_process(at.ar, 0)),
            ma=rows(self.by_process(at.ma, 1)),
            noise_variance=unvech(at.noise_variance).transpose(1, 2, 0),
        )
        return Case(admissible_regression if self.admissible else regression, places)
