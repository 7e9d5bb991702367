"""Starts from the data, after section 4.3.4: draw the coefficients, then solve for the rest.

The first round covers the ordinary values of the coefficients. The optima that it misses on real
panels mostly have an AR root near or beyond one and an MA root that nearly cancels it, so later
rounds go there.
"""

from itertools import cycle

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.linalg import half_norm_vech, whitener
from jaxpanel.core.objectives.concentrated import Concentrated, Regression, error_moments
from jaxpanel.core.solvers.levenberg import bounded_step
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.models.measurement_error.parameters import variances
from jaxpanel.models.measurement_error.structure import Structure
from jaxpanel.runtime.batching import Each, batched
from jaxpanel.runtime.programs import program

# The smallest starting variance, as a share of the error's.
FLOOR = 0.02
FIRST_ROUND = 32
# In each later round: starts that move a known optimum, and starts that owe nothing to one.
MOVED, FRESH = 24, 8
# Quantiles of a moved AR coefficient. Near zero there is no root to cancel.
ROOT_LEVELS, ROOTS = (0, 0.25, 0.4, 1), np.array([-1.5, -0.4, 0.6, 1.5])


def _within_covariance(covariance: np.ndarray, periods: int) -> np.ndarray:
    """The variables' covariance about their unit and period means."""
    blocks = covariance.reshape(-1, periods, len(covariance) // periods, periods)
    return np.einsum("asbt,st->ab", blocks, np.eye(periods) - 1 / periods)


def _slopes(within: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Slopes from the within estimate, which noise attenuates, out to the reverse regression's.

    One start in eight takes the opposite sign: noise that is not classical can reverse it.
    """
    noisy = slice(1, 1 + uniform.shape[1])
    exact = slice(noisy.stop, None)
    precision = np.linalg.inv(within)
    direct = -precision[0, noisy] / precision[0, 0]
    # The ratio of the reverse slope to the direct one is one over the squared partial correlation.
    ratio = (
        precision[0, 0] * np.diag(precision)[noisy] / np.maximum(precision[0, noisy] ** 2, 1e-12)
    )
    reach = np.clip(ratio, 2.0, 20.0)
    position = np.abs(8 * uniform - 1) / np.where(uniform < 1 / 8, 1, 7)
    beta = np.sign(8 * uniform - 1) * direct * reach**position
    gamma = np.linalg.solve(within[exact, exact], within[exact, :1] - within[exact, noisy] @ beta.T)
    return np.hstack([beta, gamma.T])


def _hypercube(count: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform rows, with one value of each column in each of `count` equal strata."""
    strata = rng.permuted(np.tile(np.arange(count)[:, None], width), axis=0)
    return (strata + rng.random(strata.shape)) / max(count, 1)


def draw_coefficients(structure: Structure, moments: Moments, count: int, seed: int) -> np.ndarray:
    """A Latin hypercube of slopes and ARMA coefficients. The first row is always central."""
    at, rng = structure.positions, np.random.default_rng(seed)
    widths = np.cumsum([structure.mismeasured, at.ar.size, at.ma.size])
    uniform = np.vstack([np.full(widths[-1], 0.5), _hypercube(count - 1, widths[-1], rng)])
    for_slopes, for_ar, for_ma = np.split(uniform, widths[:-1], axis=1)

    slopes = _slopes(
        _within_covariance(np.asarray(moments.covariance), structure.periods), for_slopes
    )
    first_lag = np.concatenate([np.arange(ar) == 0 for ar, _ in structure.orders])
    ar, ma = np.where(first_lag, 1.3 * for_ar - 0.15, 0.5 * for_ar - 0.25), 1.4 * for_ma - 0.7
    if not structure.admissible:
        # Optima outside the admissible set often have large roots that nearly cancel.
        wild = (np.arange(count) % 2)[:, None]
        shift = wild * rng.uniform(-1, 3, (count, len(structure.orders)))
        ar_orders, ma_orders = np.transpose(structure.orders)
        ar += np.repeat(shift, ar_orders, axis=1) * first_lag
        ma -= np.repeat(shift, ma_orders, axis=1)
    return np.hstack([np.repeat(slopes, at.slopes.shape[1], axis=1), ar, ma])


def _moved(structure: Structure, optima: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Known optima, each with other noisy slopes and with new roots in one of its processes."""
    at = structure.positions
    which, stretch, root, gap = _hypercube(MOVED, 4, rng).T
    rows = optima[(which**2 * len(optima)).astype(int), : int(at.effect_variance)]
    rows[:, at.slopes[: structure.mismeasured].ravel()] *= 2 ** (3 * stretch[:, None] - 2)
    # Without the bound on the MA root, the pair can cancel far outside the unit circle.
    roots = np.interp(root, ROOT_LEVELS, ROOTS if structure.admissible else 2 * ROOTS)
    limit = 1.0 if structure.admissible else np.inf
    partners = np.clip(1.2 * gap - 0.6 - roots, -limit, limit)

    processes = list(
        zip(structure.by_process(at.ar, 0), structure.by_process(at.ma, 1), strict=True)
    )
    movable = [(ar, ma) for ar, ma in processes if len(ar) and len(ma)]
    movable = movable or [(ar, ma) for ar, ma in processes if len(ar) or len(ma)]
    for row, own, partner, (ar, ma) in zip(rows, roots, partners, cycle(movable)):
        row[ar[1:]], row[ma[1:]] = 0.0, rng.uniform(-0.5, 0.5, len(ma[1:]))
        row[ar[:1]], row[ma[:1]] = own, partner
    return rows


def further_coefficients(
    structure: Structure, moments: Moments, optima: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The coefficients of a later round, given the `optima` so far as rows, the lowest first."""
    drawn = draw_coefficients(structure, moments, 1 + MOVED + FRESH, int(rng.integers(2**32)))[1:]
    return np.vstack([_moved(structure, optima if len(optima) else drawn, rng), drawn[:FRESH]])


@program()
def _complete(structure: Structure, coefficients: Array, moments: Moments, breaks: Array) -> Array:
    """Add the variances and covariances by GLS, and repair them until CUMD is defined."""
    periods, covariance = structure.periods, moments.covariance
    is_variance = variances(structure)[len(coefficients) :]

    def model_at(theta: Array) -> Regression:
        return structure(theta, breaks)

    def whole(rest: Array) -> Array:
        return jnp.concatenate([coefficients, rest])

    own, cross = error_moments(model_at(whole(jnp.zeros(len(is_variance)))).slopes, covariance)
    white = whitener(jnp.block([[own, cross.T], [cross, covariance[periods:, periods:]]]))

    def residuals(rest: Array) -> Array:
        model = model_at(whole(rest))
        gaps = jnp.vstack([own - model.error_variance, cross - model.error_covariance])
        gaps = white @ gaps @ white[:periods, :periods].T
        return jnp.concatenate([half_norm_vech(gaps[:periods]), gaps[periods:].ravel()])

    floor = FLOOR * jnp.diag(own).mean() * is_variance
    jacobian = jax.jacfwd(residuals)(floor)
    normal = jacobian.T @ jacobian
    normal += 1e-4 * jnp.diag(jnp.diag(normal) + 1e-8)
    unlimited = jnp.full_like(floor, jnp.inf)
    gradient = jacobian.T @ residuals(floor)
    rest = floor + bounded_step(
        gradient, normal, jnp.where(is_variance, 0.0, -unlimited), unlimited
    )

    def undefined(state: tuple[Array, int]) -> Array:
        value = Concentrated(model_at, "cumd").value(whole(state[0]), moments)
        return ~jnp.isfinite(value) & (state[1] < 40)

    def repair(state: tuple[Array, int]) -> tuple[Array, int]:
        return state[0] * np.where(is_variance, 1.5, 0.9), state[1] + 1

    return whole(jax.lax.while_loop(undefined, repair, (rest, 0))[0])


def complete(
    structure: Structure, coefficients: np.ndarray, moments: Moments, breaks: np.ndarray
) -> np.ndarray:
    """A whole start for each row of `coefficients`."""
    return batched(_complete, structure, Each(coefficients), moments, breaks)
