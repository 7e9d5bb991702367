"""Starts from the data: a few guesses of the slopes, and the best other parameters for each.

An error less the mean of the later ones, its forward deviation, is free of the effect. The model
says that it is uncorrelated with all that came before it. That gives instruments for the slopes,
and given the slopes it leaves a chain of regressions, which has a closed form.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpanel.data.blocks import over_processes
from jaxpanel.data.wide import Wide
from jaxpanel.models.predetermined_panel.structure import Model

# Rough moments will do: from about so many units, after so many steps of EM.
UNITS, STEPS = 2000, 10
# So many imaginary units with uncorrelated columns keep the covariance regular.
PRIOR = 0.01


def rough_moments(wide: Wide) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a positive definite covariance of the columns, also of incomplete ones."""
    centre = wide.spread.mean
    scale, step = np.sqrt(wide.spread.variance), -(-len(wide.usage.ids) // UNITS)
    rows = np.vstack(list(wide.rows.map(lambda block: (block[::step] - centre) / scale)))
    seen, one = ~np.isnan(rows), np.eye(len(scale))
    keys = np.ascontiguousarray(np.packbits(seen, axis=1))
    _, first, pattern, counts = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), True, True, True)
    pairs = seen[first, :, None] & seen[first, None, :]
    mean, filled = np.zeros(len(one)), np.nan_to_num(rows)
    covariance = (filled.T @ filled + PRIOR * one) / len(rows)
    for _ in range(0 if seen.all() else STEPS):
        precisions = np.linalg.inv(np.where(pairs, covariance, one)) * pairs
        gaps = np.where(seen, rows - mean, 0.0)
        filled = mean + (precisions[pattern] @ gaps[..., None])[..., 0] @ covariance
        unknown = (
            len(rows) * covariance - covariance @ np.tensordot(counts, precisions, 1) @ covariance
        )
        mean = filled.mean(axis=0)
        covariance = ((filled - mean).T @ (filled - mean) + unknown + PRIOR * one) / len(rows)
    mean, covariance, processes = over_processes([mean, (covariance + covariance.T) / 2, 1])
    return centre + mean * scale / processes, covariance * np.outer(scale, scale) / processes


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


def _guesses(model: Model, covariance: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    """Two-stage least squares, pooled least squares, and then seeded points around those."""
    periods, given = model.feedback.shape
    terms = np.concatenate([model.design, np.eye(len(covariance))[None, given:]])
    deviations, projected = _forward(np.ones(periods)) @ terms, np.zeros((len(terms),) * 2)
    for t in range(periods - 1):
        # The outcomes before this period are instruments too.
        known = np.flatnonzero(np.append(~model.feedback[t], np.arange(periods) < t))
        moments = covariance[known] @ deviations[:, t].T
        projected += moments.T @ _solve(covariance[np.ix_(known, known)], moments)
    pooled = np.tensordot(terms @ covariance, terms, ((1, 2), (1, 2)))
    first, second = (_solve(each[:-1, :-1], each[:-1, -1]) for each in (projected, pooled))
    yield from (first, second)
    rng, spread = np.random.default_rng(seed), np.sqrt(pooled[-1, -1] / np.diag(pooled)[:-1])
    while True:
        yield (first + second + spread * rng.normal(size=len(first))) / 2


def _completed(
    model: Model, slopes: np.ndarray, mean: np.ndarray, covariance: np.ndarray, equal: bool
) -> dict[str, Any]:
    """All parameters, from the slopes of the regressors that vary over time."""
    (periods, given), one = model.feedback.shape, np.eye(len(mean))
    residuals = one[given:] - np.tensordot(slopes, model.design, 1)
    within = residuals - residuals.mean(axis=0)
    variances = (within @ covariance * within).sum(axis=1) * periods / (periods - 1)
    variances = np.full(periods, variances.mean()) if equal else variances
    weights = 1 / variances / (1 / variances).sum()

    # Time-invariant regressors take up all that they can of the residuals' mean.
    fixed = np.flatnonzero(~model.correlated)
    moves = np.linalg.solve(
        covariance[np.ix_(fixed, fixed)], covariance[fixed] @ (weights @ residuals)
    )
    invariant = (model.design == model.design[:, :1]).all(axis=(1, 2))
    slopes = slopes + invariant * (model.design[:, 0, fixed] @ moves)
    to_shocks = np.vstack([one[:given], one[given:] - np.tensordot(slopes, model.design, 1)])

    # Regress each link of the chain on the earlier ones, and the forward deviations on nothing.
    links = one.copy()
    links[given:, given:] = np.vstack([weights, _forward(variances)])
    earlier = np.minimum(model.feedback.sum(axis=0), periods - 1)
    order = np.argsort(np.r_[2 * earlier, 0, 1 : 2 * periods - 1 : 2], kind="stable")
    chain = links[order] @ to_shocks
    white = np.linalg.inv(np.linalg.cholesky(chain @ covariance @ chain.T))
    root = np.linalg.inv(np.where((order > given)[:, None], one, white) @ links[order])
    shocks, means = root @ root.T, to_shocks @ mean
    cross = shocks[given:, :given]
    return {
        "slope": slopes,
        "effect_variance": shocks[-1, -2],
        "error_variance": variances[0] if equal else variances,
        "intercept": means[given:],
        "effect": cross[-1, model.correlated],
        "feedback": (cross - cross[-1])[model.feedback],
        "mean": means[:given],
        "given": shocks[np.tril_indices(given)],
    }


def starting_values(
    model: Model, wide: Wide, equal_variances: bool, count: int, seed: int
) -> list[dict[str, Any]]:
    """So many starts. The first is consistent."""
    mean, covariance = rough_moments(wide)
    guesses = _guesses(model, covariance, seed)
    return [
        _completed(model, next(guesses), mean, covariance, equal_variances) for _ in range(count)
    ]
