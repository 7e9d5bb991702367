"""Starts from the data, after section 4.3.4: draw the coefficients, then solve for the rest.

The first round covers the ordinary values of the coefficients. The optima that it misses on real
panels mostly have an AR root near or beyond one and an MA root that nearly cancels it, so later
rounds go there.
"""

from itertools import cycle

import jax
import numpy as np

from jaxpanel.core import edge, linalg
from jaxpanel.core.objectives.concentrated import Concentrated, Regression, error_moments
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.fitting.searching import Settings, search
from jaxpanel.models.measurement_error.parameters import variances
from jaxpanel.models.measurement_error.structure import Structure
from jaxpanel.runtime.trees import take

# The smallest starting variance, as a share of the error's.
FLOOR = 0.02
MOST_REPAIRS = 40
FIRST_ROUND = 32
# The starts whose Jacobians are held at once.
BATCH = 8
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


def _drawn(structure: Structure, moments: Moments, count: int, seed: int) -> np.ndarray:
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


def _further(
    structure: Structure, moments: Moments, optima: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The coefficients of a later round, given the `optima` so far as rows, the lowest first."""
    drawn = _drawn(structure, moments, 1 + MOVED + FRESH, int(rng.integers(2**32)))[1:]
    return np.vstack([_moved(structure, optima if len(optima) else drawn, rng), drawn[:FRESH]])


def _least_squares(normal: np.ndarray, right: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Solve the normal equations, pinning at zero each `bounded` entry that would fall below."""
    free = ~(bounded & (right <= 0))
    while True:
        solution = np.zeros(len(right))
        solution[free] = linalg.solve(normal[np.ix_(free, free)], right[free])
        crossing = bounded & (solution < 0)
        if not crossing.any():
            return solution
        free &= ~crossing


def _linear_part(
    slopes: np.ndarray, effects: Regression, is_variance: np.ndarray, moments: Moments
) -> np.ndarray:
    """The variances and covariances by GLS, repaired until CUMD is defined.

    The structure is linear in them, and `effects` has its derivatives.
    """
    periods = len(slopes)
    covariance = moments.covariance
    own, cross = error_moments(slopes, covariance)
    white = linalg.whitener(np.block([[own, cross.T], [cross, covariance[periods:, periods:]]]))

    def whitened(own: np.ndarray, cross: np.ndarray) -> np.ndarray:
        both = white @ np.concatenate([own, cross], axis=-2) @ white[:periods, :periods].T
        both[..., :periods, :] *= np.sqrt(0.5)  # Each entry of a symmetric block stands twice.
        return both.reshape(*both.shape[:-2], -1)

    design = whitened(effects.error_variance, effects.error_covariance)
    floor = FLOOR * np.diag(own).mean() * is_variance
    normal = design @ design.T
    normal += 1e-4 * np.diag(np.diag(normal) + 1e-8)
    right = design @ (whitened(own, cross) - floor @ design)
    rest = floor + _least_squares(normal, right, is_variance)
    criterion = Concentrated(None, "cumd")
    for _ in range(MOST_REPAIRS):
        model = Regression(slopes, *(np.tensordot(rest, each, 1) for each in effects[1:]))
        if np.isfinite(edge.with_entries(criterion, model).value(rest, moments)):
            break
        rest = rest * np.where(is_variance, 1.5, 0.9)
    return rest


def _completed(structure: Structure, coefficients: np.ndarray, moments: Moments) -> np.ndarray:
    """A whole start for each row of `coefficients`."""
    rest = slice(coefficients.shape[1], structure.size)
    is_variance = variances(structure)[rest]
    starts = np.pad(coefficients, ((0, 0), (0, len(is_variance))))
    for first in range(0, len(starts), BATCH):
        batch = starts[first : first + BATCH]
        tangents = edge.tangents(structure.case, batch)
        for number, start in enumerate(batch):
            slopes = tangents.value.slopes[number]
            effects = take(tangents.slopes, (number, rest))
            with np.errstate(all="ignore"):
                start[rest] = _linear_part(slopes, effects, is_variance, moments)
    return starts


def solve(structure: Structure, problem: Problem, settings: Settings) -> Search:
    """Search from such starts."""
    moments = jax.device_get(problem.summaries)

    def further(found: Search, rng: np.random.Generator) -> np.ndarray:
        optima = found.runs.theta[found.optima]
        return _completed(structure, _further(structure, moments, optima, rng), moments)

    first = _drawn(structure, moments, settings.first_round(FIRST_ROUND), settings.seed)
    return search(problem, _completed(structure, first, moments), settings, further)
