"""Whether a fit's criterion is too far from a parabola for Wald's tests.

Those tests take the moments to be linear in the parameters. Where the data only just tell the
parameters apart, as three periods do an effect and an AR(1), the criterion's valley bends within
two standard errors, and a joint 5% test rejects a tenth of true nulls or more. Tests from the
criterion follow the valley. They cost further runs of the solver, and for a parabola they are
Wald's.
"""

import numpy as np

from jaxpanel.core.criterion import evaluate
from jaxpanel.core.problem import Problem
from jaxpanel.results.record import Record
from jaxpanel.runtime.batching import Each, batched

# The criterion is tried so many standard errors away, and its rise may miss a parabola's by this
# share. In simulations, twice that share left joint tests on 30 clusters rejecting 9%.
DISTANCE = 2.0
DEPARTURE = 0.1
CORRECTIONS = 3


def _moved(problem: Problem, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The end of a step that is straight in the reported values, which a chart's is not."""
    point = theta + step
    if not problem.charts.placed:
        return point
    (values,), (jacobian,) = problem.reported(theta[None])
    target = values + jacobian @ step
    for _ in range(CORRECTIONS):
        (reached,), _ = problem.reported(point[None])
        point = point + np.linalg.lstsq(jacobian, np.nan_to_num(target - reached))[0]
    return point


def is_curved(fit: Record) -> bool:
    """Try the tangent of each parameter's profile, on both sides of the estimate."""
    solved = fit.solution
    problem = solved.problem
    paths = [solved.path(index) for index in filter(solved.error, fit.regular)]
    if not paths:
        return False
    ends = [
        _moved(problem, path.theta, side * DISTANCE * path.error * path.direction)
        for path in paths
        for side in (-1, 1)
    ]
    values = batched(evaluate, problem.criterion, Each(np.array(ends)), problem.summaries)[0]
    # The mean of the two sides drops the skew, which two-sided tests hardly feel.
    means = values.reshape(-1, 2).mean(axis=1)
    rises = [path.factor * (mean - path.minimum) for path, mean in zip(paths, means, strict=True)]
    return not (abs(np.array(rises) / DISTANCE**2 - 1) <= DEPARTURE).all()
