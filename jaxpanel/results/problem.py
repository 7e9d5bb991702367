"""A fit's criterion and its estimator, handed back as pure functions."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpanel.core.api.objective import residuals_at
from jaxpanel.core.criterion import Distance, value_at
from jaxpanel.core.draw import values_under
from jaxpanel.errors import ModelError
from jaxpanel.results.record import Record
from jaxpanel.runtime.devices import placed, processes


class FitProblem:
    """What `Fit.problem` returns. `jit`, `vmap` and `grad` apply to all of its methods."""

    def __init__(self, record: Record) -> None:
        self._record, self._solved = record, record.solution

    @property
    def theta(self) -> np.ndarray:
        """The solver's vector at the estimate.

        For a user's own model these are its parameters, but for the coordinates that stand for a
        `simplex` or a `covariance_matrix`. A built-in model may solve for its parameters in
        centred and standardised data.
        """
        return self._solved.found.best.theta.copy()

    @property
    def names(self) -> tuple[str, ...]:
        """The parameter that each entry of `theta` stands for."""
        return self._record.original.estimates.names[: len(self.theta)]

    def _vector(self, values: ArrayLike, size: int, what: str) -> Array:
        vector = jnp.asarray(values, float)
        if vector.shape != (size,):
            raise ModelError(f"Expected {size} numbers, {what}, and not the shape {vector.shape}.")
        return vector

    def value(self, theta: ArrayLike) -> Array:
        """The criterion, with first stages and any weight matrix as they are at the estimate."""
        theta, problem = self._vector(theta, len(self.names), "like theta"), self._solved.problem
        # A model that standardises its data may report its likelihood in their own units.
        shift = np.nan_to_num(self._record.criterion - self._solved.found.best.value)
        with placed(self._solved.devices):
            return value_at(problem.criterion, theta, problem.summaries) + shift

    def residuals(self, theta: ArrayLike) -> Array:
        """The weighted moment errors, where the criterion is a distance."""
        theta, problem = self._vector(theta, len(self.names), "like theta"), self._solved.problem
        if not isinstance(problem.criterion, Distance):
            raise ModelError("This fit's criterion is not a distance, so it has no residuals.")
        with placed(self._solved.devices):
            return residuals_at(problem.criterion, theta, problem.summaries)

    def estimate(self, weights: ArrayLike | None = None) -> Array:
        """`params` when each unit counts with its weight, in the order of `Fit.influence`.

        Every stage is done again, from the estimate. The result is NaN if one of them fails, and
        for a parameter that is not identified. The weights count repetitions of a unit, which
        keeps any sampling weight of its own.
        """
        record, solved = self._record, self._solved
        record.check_units("problem.estimate")
        if not record.converged:
            raise ModelError("The fit did not converge, so there is no estimate to move.")
        weights = np.ones(record.n_units) if weights is None else weights
        weights = self._vector(weights, record.n_units, "one for each unit used")
        with placed(solved.devices):
            if processes() > 1:
                raise ModelError("problem.estimate needs all units in one process.")
            values = values_under(solved.pinned, weights, self.theta, solved.max_steps)
        for step in record.derivations:
            values = step.on_vector(values)
        return jnp.where(record.estimates.unidentified, jnp.nan, values)[np.array(record.primary)]

    def __repr__(self) -> str:
        return f"FitProblem({self._record.model}, {len(self.names)} parameters)"
