"""Starts from pairwise covariances, which need not form a covariance matrix."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import nnls

from jaxpanel.structures.nodes import Arrays
from jaxpanel.structures.parameters import Parameter

# Every block starts with at least this share of the variance, so that its coefficients matter.
LEAST_SHARE = 0.05


def pooled(covariances: np.ndarray) -> np.ndarray:
    """The mean of the groups' covariances. That of all pairs stands in for those never seen."""
    seen = np.isfinite(covariances)
    sums, counts = np.where(seen, covariances, 0.0).sum(axis=0), seen.sum(axis=0)
    return np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / counts.sum())


def _scaled(parts: Sequence[Arrays], covariances: np.ndarray) -> tuple[float, dict[str, float]]:
    """The misfit of the best nonnegative multiples of the blocks, and those multiples."""
    seen = np.isfinite(covariances)
    variances = seen & np.eye(seen.shape[1], dtype=bool)
    blocks = np.array([[own[name] for own in parts] for name in parts[0]])
    # A block can vanish, as a permanent effect does in differences.
    sizes, total = blocks[:, variances].mean(axis=1), covariances[variances].mean() or 1.0
    sizes = np.where(sizes > 0, sizes, 1.0)
    shares, misfit = nnls(blocks[:, seen].T / sizes, covariances[seen] / total)
    multiples = np.maximum(shares, LEAST_SHARE) * total / sizes
    return misfit, dict(zip(parts[0], multiples, strict=True))


def best_guess(
    parameters: Sequence[Parameter],
    parts: Callable[[Arrays], Sequence[Arrays]],
    covariances: np.ndarray,
) -> Arrays:
    """Try each parameter's guesses in turn, with the blocks' sizes from least squares."""
    best = {each.key: each.free(each.guesses[0]) for each in parameters}
    for each in [each for each in parameters if len(each.guesses) > 1]:
        rivals = [best | {each.key: each.free(guess)} for guess in each.guesses]
        best = min(rivals, key=lambda rival: _scaled(parts(rival), covariances)[0])
    multiples = _scaled(parts(best), covariances)[1]
    return {each.key: best[each.key] * multiples.get(each.scales or "", 1.0) for each in parameters}
