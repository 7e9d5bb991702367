"""Whether the point at which a search ended is a minimum."""

import numpy as np

from jaxpanel.core.infer import REMAINING_STEP, Inference
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.multistart import Search
from jaxpanel.core.solvers.run import Status
from jaxpanel.fitting.plateau import on_plateau

ENDINGS = {
    Status.OUT_OF_STEPS: "had not converged when it stopped. Raise max_steps, or try more starts",
    Status.DIVERGING: "diverged: the criterion keeps falling as parameters grow without limit",
    Status.NOT_FINITE: "met a criterion or a derivative that is not finite. Try other starts",
    Status.STALLED: "stalled where the criterion is not smooth or not defined. Try other starts",
}


def failure_to_converge(
    found: Search, inference: Inference, problem: Problem | None = None
) -> str | None:
    """Why the estimate is not a minimum, if it is not. Finding a plateau needs the `problem`."""
    if not len(found.optima):
        return f"No start converged. The best run {ENDINGS[Status(found.best.status)]}."
    if problem is not None and problem.charts.cornered(found.best.theta, problem.region.lower):
        return (
            "The solver stopped at a singular covariance_matrix(), which it cannot leave in every "
            "direction. Try more starts, or another start."
        )
    if problem is not None and on_plateau(problem, found.best, inference):
        return (
            "The solver stopped on a plateau, where parameters that matter at other values have "
            "no effect. Start nearer, or set bounds. If every start ends so, the data may have no "
            "finite estimate, as when a regressor predicts a choice perfectly."
        )
    if not inference.minimum:
        return (
            "The solver stopped where the Hessian is not positive definite: a saddle point, not "
            "a minimum. Try more starts, or another start."
        )
    if inference.remaining == np.inf:
        return (
            "The Hessian is singular to working precision, because the problem is badly "
            "conditioned. Centre and rescale the data."
        )
    if inference.remaining > REMAINING_STEP:
        return (
            f"The solver stopped {inference.remaining:.2g} standard errors short of the minimum, "
            "because the problem is badly conditioned. Centre and rescale the data."
        )
    return None
