"""Whether a fit's criterion is too far from a parabola for Wald's tests.

Those tests take the moments to be linear in the parameters. Where the data only just tell the
parameters apart, as three periods do an effect and an AR(1), the criterion's valley bends within
two standard errors, and a joint 5% test rejects a tenth of true nulls or more. Tests from the
criterion follow the valley. They cost further runs of the solver, and for a parabola they are
Wald's.
"""

import numpy as np
from jax import Array

from jaxpanel.core import edge
from jaxpanel.core.criterion import Criterion
from jaxpanel.core.problem import Problem
from jaxpanel.results.record import Record
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

# The criterion is tried so many standard errors away, and its rise may miss a parabola's by this
# share. In simulations, twice that share left joint tests on 30 clusters rejecting 9%.
DISTANCE = 2.0
DEPARTURE = 0.1
CORRECTIONS = 3


@program(portable=True)
def _value(outer: Criterion, theta: Array, moments: Array, summaries: PyTree) -> Array:
    """The criterion alone, which costs far less than the solver's expansion of it."""
    return edge.with_entries(outer, moments).value(theta, summaries)


def _values(problem: Problem, thetas: np.ndarray) -> list[float]:
    tangents = edge.tangents(edge.structure_of(problem.criterion), thetas)
    outer = edge.with_structure(problem.criterion, None)
    points = zip(tangents.origin, tangents.value, strict=True)
    return [float(_value(outer, *point, problem.summaries)) for point in points]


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
    for index in filter(solved.error, fit.regular):
        path = solved.path(index)
        step = DISTANCE * path.error * path.direction
        ends = np.array([_moved(problem, path.theta, side * step) for side in (-1, 1)])
        # The mean of the two sides drops the skew, which two-sided tests hardly feel.
        mean = np.mean(_values(problem, ends))
        if not abs(path.factor * (mean - path.minimum) / DISTANCE**2 - 1) <= DEPARTURE:
            return True
    return False
