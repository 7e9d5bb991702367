"""The statistical model: a mean and a covariance structure for `fit_covariance`.

A unit's row holds the given columns w, which are its regressors and initial outcomes, and then its
outcomes y. The equations say that

    row = paths @ row + shocks,    shocks = (w, intercept + effect + error).
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxpanel.core.tracing import Unchanging

Params = dict[str, Array]


def _placed(values: Array, free: np.ndarray) -> Array:
    """The values where `free` is true, and zeros elsewhere."""
    return jnp.append(0.0, values)[free * np.cumsum(free).reshape(free.shape)]


@dataclass(frozen=True, eq=False)
class Model(Unchanging):
    """Which columns enter which equation, and which covariances are free.

    Attributes
    ----------
    design
        (regressors, equations, columns): each regressor as a combination of the columns.
    correlated
        (given columns): those that may be correlated with the effect.
    feedback
        (equations, given columns): the errors that each may be correlated with.
    """

    design: np.ndarray
    correlated: np.ndarray
    feedback: np.ndarray

    def _solved(self, p: Params) -> Array:
        """The matrix that turns the shocks into the row."""
        one = np.eye(self.design.shape[2])
        paths = jnp.pad(
            jnp.tensordot(p["slope"], self.design, 1), ((len(self.correlated), 0), (0, 0))
        )
        return solve_triangular(one - paths, one, lower=True)

    def mean(self, p: Params) -> Array:
        """Each given column has a mean of its own, and each equation an intercept."""
        return self._solved(p) @ jnp.append(p["mean"], p["intercept"])

    def structure(self, p: Params) -> Array:
        """The covariance of a row."""
        lower = _placed(p["given"], np.tri(len(self.correlated), dtype=bool))
        given = lower + lower.T * (1 - np.eye(len(lower)))
        cross = _placed(p["effect"], self.correlated) + _placed(p["feedback"], self.feedback)
        errors = p["effect_variance"] + p["error_variance"] * np.eye(len(cross))
        shocks, solved = jnp.block([[given, cross.T], [cross, errors]]), self._solved(p)
        return solved @ shocks @ solved.T
