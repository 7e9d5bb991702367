"""From wide data to the mean and covariance that a covariance structure is fitted to."""

from typing import NamedTuple

import numpy as np

from jaxpanel.data.wide import Wide, check_rank, check_variation
from jaxpanel.engine.moments import Moments, MomentSummary, SampleMoments
from jaxpanel.engine.problem import summarise
from jaxpanel.engine.sample import Sample, make_sample
from jaxpanel.errors import DataError
from jaxpanel.results.options import check_memory


class FirstStage(NamedTuple):
    """The moments, and how they were computed."""

    summary: MomentSummary
    sample: Sample
    moments: Moments


def first_stage(wide: Wide, equations: int) -> FirstStage:
    """Estimate the moments for a model with so many `equations`, and check their rank."""
    check_variation(wide)
    size = wide.rows.shape[1]
    check_memory(
        4.0 * equations * size**2,
        f"Inference on {equations} moments of {size} columns",
        "Use fewer periods or variables.",
    )
    if (missing := np.isnan(wide.rows)).any():
        raise DataError(
            f"{missing.any(axis=1).sum()} units have missing values, first in "
            f"{wide.labels[missing.any(axis=0).argmax()]}. Keep the units that are complete."
        )
    summary, sample = SampleMoments(), make_sample(wide.rows, wide.usage.clusters)
    moments, _ = summarise(summary, sample, None)
    check_rank(wide, np.asarray(moments.covariance))
    return FirstStage(summary, sample, moments)
