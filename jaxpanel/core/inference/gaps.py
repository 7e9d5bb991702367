"""How far each moment is from its fitted value, and how much of a misfit a larger model absorbs.

In large samples the residuals r have the variance Ω/N, and a fit removes from them their part in
the span of its Jacobian. Both results here follow from that.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpanel.core.inference.derivatives import in_moments, of_residuals
from jaxpanel.core.inference.misfit import Misfit
from jaxpanel.core.inference.rank import Rank, column_lengths
from jaxpanel.core.problem import Problem

# A gap with a smaller share of its moment's own variance is zero by construction.
FITTED_EXACTLY = 1e-10


class Geometry(NamedTuple):
    """A distance near its minimum.

    `basis` spans what the parameters absorb of the residuals. `weight` maps moments to residuals.
    """

    residuals: Float[np.ndarray, " conditions"]
    variance: Float[np.ndarray, "conditions conditions"]
    basis: Float[np.ndarray, "conditions _rank"]
    weight: Float[np.ndarray, "conditions conditions"]

    def in_moments(self, values: np.ndarray) -> np.ndarray:
        """From residuals to moments, each on a scale of its own."""
        return np.linalg.solve(self.weight / column_lengths(self.weight), values)

    def standardised_gaps(self, size: float) -> Float[np.ndarray, " conditions"]:
        """Each sample moment less the fitted one, over that gap's standard error; else NaN."""
        unweighting = self.in_moments(np.eye(len(self.weight)))
        net = unweighting - unweighting @ self.basis @ self.basis.T
        own, left = ((each @ self.variance * each).sum(axis=1) for each in (unweighting, net))
        errors = np.sqrt(np.where(left > FITTED_EXACTLY * own, left, np.nan) / size)
        return unweighting @ self.residuals / errors

    def beyond(self, smaller: "Geometry", difference: float) -> Misfit:
        """The `difference` in N times the criterion from a nested model (Satorra, 2000)."""
        lengths = column_lengths(smaller.weight)
        inside = self.basis.T @ (self.weight / lengths) @ smaller.in_moments(smaller.basis)
        added = self.basis @ np.linalg.svd(inside)[0][:, inside.shape[1] :]
        weights = np.linalg.eigvalsh(added.T @ self.variance @ added)
        trace, squares, cubes = (float((weights**power).sum()) for power in (1, 2, 3))
        cumulants = difference - trace, 2 * squares, 8 * cubes
        return Misfit(difference, len(weights), trace, squares, *cumulants)


def geometry(
    problem: Problem, theta: Float[np.ndarray, " params"], rank: Rank, normal: bool
) -> Geometry:
    """With `normal`, the residuals of an efficient criterion are taken to have unit variance."""
    residuals = of_residuals(problem, theta)
    jacobian = residuals.slopes[:, rank.keep]
    basis = np.linalg.qr(jacobian / column_lengths(jacobian))[0]
    # A summary of one group also has the means, which a covariance structure leaves alone.
    weight = in_moments(problem, theta, residuals)[:, -len(jacobian) :]
    if normal:
        return Geometry(residuals.values, np.eye(len(weight)), basis, weight)
    return Geometry(residuals.values, residuals.influence.variance_by_units(), basis, weight)
