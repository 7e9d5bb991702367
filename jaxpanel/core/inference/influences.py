"""How an estimate moves with each unit, and with each moment."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.inference.derivatives import in_moments, of_residuals
from jaxpanel.core.inference.rank import column_lengths
from jaxpanel.core.problem import Problem, solve_again
from jaxpanel.core.summaries.sample import Sample, own_rows
from jaxpanel.core.summaries.summariser import Summariser
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree


@program(static=2)
def _weight_slopes(
    summary: Summariser,
    criterion: Criterion,
    sample: Sample,
    matrix: Float[Array, "outputs estimates"],
    *rest: PyTree,
) -> Float[Array, "chunks rows outputs"]:
    def outputs(weights: Array) -> Array:
        return matrix @ solve_again(summary, criterion, sample._replace(weights=weights), *rest)

    values, pull = jax.vjp(outputs, sample.all_counts.astype(float))
    return jnp.moveaxis(jax.lax.map(pull, jnp.eye(len(values)))[0], 0, -1)


def weight_derivatives(
    problem: Problem,
    theta: Float[np.ndarray, " params"],
    matrix: Float[np.ndarray, "outputs estimates"],
    max_steps: int,
) -> Float[np.ndarray, "units outputs"]:
    """The derivatives of `matrix` times the parameters and by-products in each unit's weight.

    Unlike an `Influence`, they leave out no term.
    """
    summary, criterion, sample, summaries, region = problem[:5]
    rows = _weight_slopes(summary, criterion, sample, matrix, summaries, theta, region, max_steps)
    return own_rows(rows, sample)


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
