"""The problem of one group with free means, whose unrestricted covariance comes first."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.covariance import CovarianceFit
from jaxpanel.core.objectives.grouped import NORMAL_THEORY
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.coverage import joined
from jaxpanel.core.summaries.moments import Moments, WeightedMoments
from jaxpanel.core.summaries.summariser import summarise
from jaxpanel.core.tracing import trace
from jaxpanel.data.wide import Wide
from jaxpanel.fitting.first_stage import first_stage
from jaxpanel.fitting.likelihoods import unrestricted_deviance
from jaxpanel.fitting.sensitivity import covariance_units
from jaxpanel.models.covariance.setting import (
    IF_APART,
    Setting,
    Sides,
    check_shape,
    check_start,
    check_weight,
    with_deviances,
)
from jaxpanel.models.covariance.starts import implied
from jaxpanel.models.custom import functions
from jaxpanel.runtime.frozen import Traced
from jaxpanel.runtime.trees import PyTree


def _sides(traced: Traced, moments: Moments, likelihood: bool, theta: np.ndarray) -> Sides:
    mean, own, fitted = map(np.asarray, (*moments[:2], implied(traced, theta)))
    seen = joined(np.zeros(len(mean), bool), np.ones(own.shape, bool))
    sides = Sides(np.ones(1), joined(mean, own)[None], joined(mean, fitted)[None], seen[None], None)
    return with_deviances(sides) if likelihood else sides


def pose(
    structure: Callable[[PyTree], PyTree],
    wide: Wide,
    start: Labelled,
    region: Region,
    method: str,
    downweight: float,
    cov_type: str,
) -> Setting:
    """Check the structure, and take the first stage."""
    traced, size = trace("structure", structure, start), len(wide.labels)
    check_shape(wide, "structure", traced.shape, 2)
    check_start(np.asarray(implied(traced, start.values)), wide.labels, method)
    count = size * (size + 1) // 2
    functions.check_order(count, region)

    stage = first_stage(wide._replace(if_apart=IF_APART), count, downweight, cov_type)
    problem, alerts = stage.problem(CovarianceFit(traced, method), region), stage.alerts
    if method in ("diagonal", "optimal"):
        summary = WeightedMoments(stage.summary, method == "diagonal")
        moments = summarise(summary, problem.sample, problem.summaries)[0]
        problem = problem._replace(summary=summary, summaries=moments)
        alerts = alerts + check_weight(problem, method, size)
    sides = partial(_sides, traced, stage.moments, stage.plain and method in NORMAL_THEORY)
    details = {"Moments": str(count)} | stage.details
    units = partial(covariance_units, wide.labels, 1.0)

    def constant() -> tuple[float, int]:
        return unrestricted_deviance(np.asarray(stage.moments.covariance)), size

    columns = np.ones((1, size), bool)
    return Setting(
        problem,
        start,
        traced,
        traced,
        columns,
        stage.plain,
        sides,
        constant,
        units,
        details,
        alerts,
    )
