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

from jaxpanel.core.linalg import unvech
from jaxpanel.core.objectives.concentrated import Regression


class Parameters(NamedTuple):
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
    response = jnp.pad(jnp.concatenate([one, ma]), (0, periods - 1 - len(ma)))
    if len(ar):
        response = solve_triangular(toeplitz(jnp.concatenate([one, -ar])), response, lower=True)
    return toeplitz(response)


@dataclass(frozen=True)
class Structure:
    """The model's dimensions. Calling it with a parameter vector gives the `Regression`.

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
    def positions(self) -> Parameters:
        """Where each parameter stands in the vector."""
        t, k = self.periods, self.mismeasured
        ar, ma = np.sum(self.orders, axis=0)
        shapes = [(k + self.exact, len(self.breaks) + 1), (ar,), (ma,), (), (t - 1,), ()]
        shapes += [(t - 1, k * (k + 1) // 2), (k, t - 1), (k,), (k + self.exact, t)]
        ends = np.cumsum([prod(shape) for shape in shapes])
        blocks = np.split(np.arange(ends[-1]), ends[:-1])
        return Parameters(*map(np.reshape, blocks, shapes))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(block.size for block in self.positions)

    def by_process(self, values: Array, part: int) -> list[Array]:
        """Split all AR (`part` 0) or MA (`part` 1) coefficients by process."""
        ends = np.cumsum([0] + [order[part] for order in self.orders])
        return [values[start:end] for start, end in pairwise(ends)]

    def unpack(self, theta: Array) -> Parameters:
        """Name the parts of the vector, with the MA parts as ordinary coefficients."""
        parts = jnp.split(theta, np.cumsum([block.size for block in self.positions])[:-1])
        p = Parameters(
            *(part.reshape(at.shape) for part, at in zip(parts, self.positions, strict=True))
        )
        if self.admissible:
            p = p._replace(ma=jnp.concatenate([invertible_ma(r) for r in self.by_process(p.ma, 1)]))
        return p

    def filters(self, p: Parameters) -> Array:
        """Ψ† of each process, (1 + K, T, T - 1): the last period's shocks are not identified."""
        pairs = zip(self.by_process(p.ar, 0), self.by_process(p.ma, 1), strict=True)
        return jnp.stack([arma_filter(ar, ma, self.periods)[:, :-1] for ar, ma in pairs])

    def __call__(self, theta: Array, breaks: Array | None = None) -> Regression:
        """B, Var(ε) and Cov(z, ε) for ε = η + ζ - Σ β ϵ, with its own or other `breaks`."""
        p, t, k = self.unpack(theta), self.periods, self.mismeasured
        dates = np.array(self.breaks) if breaks is None else breaks
        regime = (dates[:, None] <= np.arange(t)).sum(axis=0)
        slopes = (p.slopes[:, None] * (regime[:, None] == np.arange(len(dates) + 1))).sum(axis=2)
        filters = self.filters(p)
        shock, noise = filters[0], filters[1:]
        passed = slopes[:k, :, None] * noise  # how each e reaches -ε
        last = np.outer(*2 * [np.arange(t) == t - 1])

        e_with_error = -(unvech(p.noise_variance).transpose(1, 2, 0)[:, :, None] * passed).sum(1)
        noise_with_error = jnp.einsum("kts,kus->ktu", noise, e_with_error)
        signal_with_error = -jnp.pad(
            p.signal_noise[:, :, None] * passed.mT, ((0, 0), (0, 1), (0, 0))
        )
        variance = (
            p.effect_variance
            + (shock * p.shock_variance) @ shock.T
            - (slopes[:k, :, None] * noise_with_error).sum(0)
            + p.last_variance * last
        )
        own = signal_with_error + noise_with_error + p.last_covariance[:, None, None] * last
        covariance = p.effect_covariance[:, :, None] + jnp.pad(
            own, ((0, self.exact), (0, 0), (0, 0))
        )
        return Regression(
            (slopes[None] * np.eye(t)[:, None]).reshape(t, -1), variance, covariance.reshape(-1, t)
        )
