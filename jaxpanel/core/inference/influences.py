"""How an estimate moves with each unit, and with each moment."""

import numpy as np
from jaxtyping import Bool, Float

from jaxpanel.core.inference.derivatives import in_moments, of_residuals
from jaxpanel.core.inference.rank import column_lengths
from jaxpanel.core.problem import Problem


def moment_sensitivity(
    problem: Problem, theta: Float[np.ndarray, " params"], moving: Bool[np.ndarray, " params"]
) -> Float[np.ndarray, "params _moments"]:
    """Λ = -(G'WG)⁻¹G'W of Andrews, Gentzkow and Shapiro (2017), for the `moving` parameters."""
    residuals = of_residuals(problem, theta)
    slopes = in_moments(problem, theta, residuals)
    jacobian = residuals.slopes[:, moving]
    lengths = column_lengths(jacobian)
    result = np.zeros((len(theta), slopes.shape[1]))
    result[moving] = -np.linalg.lstsq(jacobian / lengths, slopes)[0] / lengths[:, None]
    return result
