"""The number of factors that the proxies hold, by the ratios of their eigenvalues.

A ratio needs the next eigenvalue, so R proxies alone could never show R factors. Remark 7 adds a
redundant proxy: the first one's terms, averaged with random signs. Its size, and with it the peak
of the ratios, varies from draw to draw. But given the data it is close to normal, with mean zero
and a known covariance. So we take each eigenvalue's median over that distribution.
"""

import numpy as np
import pandas as pd

from jaxpanel.data.blocks import Blocks
from jaxpanel.errors import IdentificationWarning, ModelError, Use

RATIOS = {"er": "eigenvalue_ratio", "gr": "growth_ratio", "hybrid": "hybrid_ratio"}
# The number of fixed points that stand for the normal distribution.
POINTS = 501
# The choice is a toss-up if another number of factors wins at this share of the points.
TOSS_UP = 1 / 3


def eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Those of FF'/T, for each matrix F of T rows."""
    if not matrix.size:
        return np.zeros(0)
    values = np.linalg.svd(matrix, compute_uv=False) ** 2 / matrix.shape[-2]
    # What is zero up to rounding is one size, so that the ratio peaks where the zeros begin.
    return np.maximum(values, 1e-28 * values[..., :1])


def _ratios(values: np.ndarray) -> dict[str, np.ndarray]:
    """Equations 33, S14 and S15 for each rank, along the last axis. NaN where undefined."""

    def over_next(each: np.ndarray) -> np.ndarray:
        return each / np.concatenate([each[..., 1:], np.nan * each[..., :1]], axis=-1)

    with np.errstate(divide="ignore", invalid="ignore"):
        hybrid = over_next(np.cumsum(values[..., ::-1], axis=-1)[..., ::-1])
        return {"er": over_next(values), "gr": over_next(np.log(hybrid)), "hybrid": hybrid}


def ratio_table(values: np.ndarray) -> pd.DataFrame:
    """The eigenvalues and their ratios, by the number of factors."""
    columns = {RATIOS[rule]: ratios for rule, ratios in _ratios(values).items()}
    index = pd.Index(np.arange(len(values)) + 1, name="factors")
    return pd.DataFrame({"eigenvalue": values} | columns, index)


def with_redundant_proxy(
    terms: Blocks[tuple[np.ndarray, np.ndarray]], means: np.ndarray, basis: np.ndarray | None = None
) -> np.ndarray:
    """The eigenvalues of the proxies and the redundant one, with a row for each point.

    The `terms` come with their units' sampling weights. With a `basis` of paths over time, only the
    proxies' coordinates in it count.
    """

    def sums(block: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        own, weights = block
        present = np.nan_to_num(own[:, :, 0]) * weights[:, None]
        return present.T @ present, weights @ ~np.isnan(own[:, :, 0])

    products, counts = terms.total(sums)
    variances, axes = np.linalg.eigh(products / np.outer(counts, counts))
    # The symmetric root does not depend on the signs of the axes, which rounding could flip.
    root = axes * np.sqrt(np.where(variances > 1e-14 * variances[-1], variances, 0.0)) @ axes.T
    redundant = np.random.default_rng(0).standard_normal((POINTS, len(root))) @ root
    proxies = np.dstack([np.broadcast_to(means, (POINTS, *means.shape)), redundant])
    return eigenvalues(proxies if basis is None else basis.T @ proxies)


def above_noise(means: np.ndarray, periods: int, units: int) -> int:
    """The number of the proxies' components that sampling noise cannot explain.

    The proxies' terms must have a mean square of one. The largest singular value of such noise is
    then about the sum of the roots of its two dimensions, over that of the number of units.
    """
    edge = (np.sqrt(periods) + np.sqrt(means.shape[1])) / np.sqrt(units)
    return int((np.linalg.svd(means, compute_uv=False) > edge).sum())


def count_factors(points: np.ndarray, rule: str) -> tuple[int, list[IdentificationWarning]]:
    """The number at which the rule's ratio of the median eigenvalues peaks, and any doubt."""
    typical = _ratios(np.median(points, axis=0))[rule]
    if np.isnan(typical).all():
        raise ModelError(
            f"There are too few proxies or periods for n_factors={rule!r}. Give a number."
        )
    peak = int(np.nanargmax(typical))
    peaks = np.nan_to_num(_ratios(points)[rule]).argmax(axis=1)
    shares = np.bincount(peaks[peaks != peak], minlength=1) / len(points)
    if shares.max() < TOSS_UP:
        return peak + 1, []
    text = (
        f"The number of factors is a toss-up: the fit takes {peak + 1}, but {shares.max():.0%} of "
        f"the draws of the redundant proxy favour {shares.argmax() + 1}. Too few factors bias the "
        'estimates. Compare both with n_factors=, or use select="bic".'
    )
    return peak + 1, [IdentificationWarning(text, use=Use.IF_STABLE)]
