"""Starts from the data: a few guesses of the slopes, and the best other parameters for each.

An error less the mean of the later ones, its forward deviation, is free of the effect. The model
says that it is uncorrelated with all that came before it. That gives instruments for the slopes,
and given the slopes it leaves a chain of regressions, which has a closed form.
"""

from collections.abc import Iterator
from itertools import islice

import jax
import numpy as np

from jaxpanel.core.objectives.full_information import Patterned
from jaxpanel.core.summaries import patterns
from jaxpanel.core.summaries.coverage import parted
from jaxpanel.models.predetermined_panel.data import Data
from jaxpanel.models.predetermined_panel.structure import Parts

# Rough moments will do, after so many steps of EM.
STEPS = 10
# So many imaginary units with uncorrelated columns keep the covariance regular.
PRIOR = 0.01


def _rough_moments(summaries: Patterned, units: int) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a positive definite covariance of the columns, also of incomplete ones."""
    cover, sums = jax.device_get(summaries[1:])
    terms = patterns.separate_moments(sums, cover)
    prior = terms * PRIOR / units
    prior[:, : cover.origin.shape[1]] = 0.0
    for _ in range(1 if sums.shape[1] == 1 else STEPS):
        terms = terms + patterns.em_step(terms, sums, cover)[0] + prior
    return parted(terms[0])


def _forward(variances: np.ndarray) -> np.ndarray:
    """The weights of the forward deviations: uncorrelated, and of variance one."""
    count = len(variances)
    later = np.triu(np.ones((count - 1, count)), 1) / variances
    rows = np.eye(count)[:-1] - later / later.sum(axis=1, keepdims=True)
    return rows / np.sqrt(rows**2 @ variances)[:, None]


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For a positive semidefinite matrix, in any units."""
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    return (np.linalg.lstsq(matrix / np.outer(scale, scale), (right.T / scale).T)[0].T / scale).T


def _guesses(data: Data, covariance: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    """Two-stage least squares, pooled least squares, and then seeded points around those."""
    periods, given = data.feedback.shape
    terms = np.concatenate([data.terms, np.eye(len(covariance))[None, given:]])
    deviations, projected = _forward(np.ones(periods)) @ terms, np.zeros((len(terms),) * 2)
    for t in range(periods - 1):
        # The outcomes before this period are instruments too.
        known = np.flatnonzero(np.append(~data.feedback[t], np.arange(periods) < t))
        moments = covariance[known] @ deviations[:, t].T
        projected += moments.T @ _solve(covariance[np.ix_(known, known)], moments)
    pooled = np.tensordot(terms @ covariance, terms, ((1, 2), (1, 2)))
    first, second = (_solve(each[:-1, :-1], each[:-1, -1]) for each in (projected, pooled))
    yield from (first, second)
    rng, spread = np.random.default_rng(seed), np.sqrt(pooled[-1, -1] / np.diag(pooled)[:-1])
    while True:
        yield (first + second + spread * rng.normal(size=len(first))) / 2


def _completed(
    data: Data, slopes: np.ndarray, mean: np.ndarray, covariance: np.ndarray, equal: bool
) -> Parts:
    """All parameters, from the slopes of the regressors that vary over time."""
    (periods, given), one = data.feedback.shape, np.eye(len(mean))
    residuals = one[given:] - np.tensordot(slopes, data.terms, 1)
    within = residuals - residuals.mean(axis=0)
    variances = (within @ covariance * within).sum(axis=1) * periods / (periods - 1)
    variances = np.full(periods, variances.mean()) if equal else variances
    weights = 1 / variances / (1 / variances).sum()

    # Time-invariant regressors take up all that they can of the residuals' mean.
    fixed = np.flatnonzero(~data.correlated)
    moves = np.linalg.solve(
        covariance[np.ix_(fixed, fixed)], covariance[fixed] @ (weights @ residuals)
    )
    invariant = (data.terms == data.terms[:, :1]).all(axis=(1, 2))
    slopes = slopes + invariant * (data.terms[:, 0, fixed] @ moves)
    to_shocks = np.vstack([one[:given], one[given:] - np.tensordot(slopes, data.terms, 1)])

    # Regress each link of the chain on the earlier ones, and the forward deviations on nothing.
    links = one.copy()
    links[given:, given:] = np.vstack([weights, _forward(variances)])
    earlier = np.minimum(data.feedback.sum(axis=0), periods - 1)
    order = np.argsort(np.r_[2 * earlier, 0, 1 : 2 * periods - 1 : 2], kind="stable")
    chain = links[order] @ to_shocks
    white = np.linalg.inv(np.linalg.cholesky(chain @ covariance @ chain.T))
    root = np.linalg.inv(np.where((order > given)[:, None], one, white) @ links[order])
    shocks, means = root @ root.T, to_shocks @ mean
    cross = shocks[given:, :given]
    return Parts(
        slope=slopes,
        effect_variance=shocks[-1, -2],
        error_variance=variances[0] if equal else variances,
        intercept=means[given:],
        effect=cross[-1, data.correlated],
        feedback=(cross - cross[-1])[data.feedback],
        mean=means[:given],
        given=shocks[np.tril_indices(given)],
    )


def starting_values(
    data: Data, summaries: Patterned, equal_variances: bool, count: int, seed: int
) -> np.ndarray:
    """So many rows. The first is consistent."""
    mean, covariance = _rough_moments(summaries, data.wide.usage.n_units)
    guesses = islice(_guesses(data, covariance, seed), count)
    starts = (_completed(data, slopes, mean, covariance, equal_variances) for slopes in guesses)
    return np.array([np.hstack(parts) for parts in starts])
