"""Whether a few units dominate the covariance, so that `downweight` would change the slopes."""

from collections.abc import Sequence

import numpy as np
from jax import Array
from scipy.special import chdtri, digamma

from jaxpanel.core.linalg import whitener
from jaxpanel.core.summaries.incomplete import Rows
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.core.summaries.sample import Sample, thinned
from jaxpanel.core.summaries.sums import weighted_mean
from jaxpanel.errors import DataWarning, JaxpanelWarning, Use, listing
from jaxpanel.fitting.first_stage import FirstStage
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.programs import program

# The geometric over the arithmetic mean of the squared Mahalanobis distances, relative to that of
# normal data. It is about 0.8 in the paper's chi-square design, and 0.3 to 0.6 in investment data.
LEAST_EVENNESS = 2 / 3
# An outlier lies further out than all but this share of normal data.
TAIL = 0.001
# Of a large sample, so many chunks tell enough.
CHUNKS = 4


@program(portable=True)
def _distances(size: int, sample: Sample, moments: Moments) -> Array:
    """Means of q, of log q, and of 1 and q for outliers, in the first `size` columns.

    q is the squared Mahalanobis distance, and only units that have all those columns count.
    """
    xp = namespace(moments)
    white = whitener(moments.covariance[:size, :size])

    def sums(units: Rows | Array, weights: Array) -> Array:
        rows = (units.values if isinstance(units, Rows) else units)[:, :size]
        q = (((rows - moments.mean[:size]) @ white.T) ** 2).sum(axis=1)
        far = q > chdtri(size, TAIL)
        terms = xp.stack([xp.ones_like(q), q, xp.log(xp.maximum(q, 1e-6)), far, far * q])
        return xp.where(xp.isnan(q), 0.0, terms) @ weights

    means = weighted_mean(sums, sample)
    return means[1:] / means[0]


def outlier_warnings(
    stage: FirstStage, variables: Sequence[str], periods: int
) -> list[JaxpanelWarning]:
    """Point to `downweight` if the tails of the leading `variables` are very heavy.

    Exact regressors are not among them, because a rare dummy would pass for an outlier.
    """
    size, sample = len(variables) * periods, thinned(stage.sample, CHUNKS) or stage.sample
    mean, mean_log, outliers, theirs = np.asarray(_distances(size, sample, stage.moments))
    normal = np.exp(digamma(size / 2)) / (size / 2)
    if not (outliers > 0 and np.exp(mean_log) / mean < LEAST_EVENNESS * normal):
        return []
    return [
        DataWarning(
            f"{outliers:.1%} of the units are outliers in {listing(variables)}, and hold "
            f"{theirs / mean:.0%} of the variation. They can change the slopes several times over. "
            "Compare with downweight=0.15, which describes the bulk of the units.",
            use=Use.IF_STABLE,
        )
    ]
