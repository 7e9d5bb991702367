"""Remove the unit effect. Arrays are (units, periods, ...), and a gap is never bridged."""

import numpy as np


def differences(values: np.ndarray) -> np.ndarray:
    """Each period less the one before, with NaN in the first."""
    result = np.empty_like(values)
    result[:, 0] = np.nan
    np.subtract(values[:, 1:], values[:, :-1], out=result[:, 1:])
    return result


def orthogonal_deviations(values: np.ndarray) -> np.ndarray:
    """Each period less the mean of all later ones that are present, scaled to equal variance.

    As in xtabond2, the result stands one period late, so that the same lags are valid
    instruments as for differences.
    """
    present = ~np.isnan(values)
    # Measured from the unit's own maximum, a constant becomes exactly zero.
    values = values - np.fmax.reduce(values, axis=1, keepdims=True)
    later = np.cumsum(present[:, :0:-1], axis=1)[:, ::-1]
    totals = np.cumsum(np.where(present, values, 0.0)[:, :0:-1], axis=1)[:, ::-1]
    count = np.where(later > 0, later, np.nan)
    result = np.full_like(values, np.nan)
    result[:, 1:] = np.sqrt(count / (count + 1)) * (values[:, :-1] - totals / count)
    return result


TRANSFORMS = {"difference": differences, "orthogonal": orthogonal_deviations}


def error_covariance(transform: str, periods: int, system: bool, first_step: str) -> np.ndarray:
    """H: the equations' covariance for a complete unit with unit white noise and no effect.

    "blocks" leaves out that between the two sets of equations, and "2sls" all of it.
    """
    loadings = np.nan_to_num(TRANSFORMS[transform](np.eye(periods)))
    loadings = np.hstack([loadings, np.eye(periods)]) if system else loadings
    covariance = loadings.T @ loadings
    if first_step == "blocks":
        covariance[periods:, :periods] = covariance[:periods, periods:] = 0.0
    return np.eye(len(covariance)) if first_step == "2sls" else covariance
