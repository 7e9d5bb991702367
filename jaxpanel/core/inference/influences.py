"""How an estimate moves with each unit, and with each moment."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpanel.core.criterion import Criterion, Distance
from jaxpanel.core.inference.rank import column_lengths
from jaxpanel.core.inference.sandwich import Inference, equation_scores
from jaxpanel.core.linalg import jacobian_and_value
from jaxpanel.core.objectives.unreduced import UnreducedDistance
from jaxpanel.core.problem import Problem, solve_again
from jaxpanel.core.shapes import Theta
from jaxpanel.core.summaries.influence import sensitivities
from jaxpanel.core.summaries.sample import Sample, own_rows
from jaxpanel.core.summaries.summariser import Reduction, Summariser
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree


@program(static=2)
def _combined_scores(
    summary: Summariser,
    criterion: Criterion,
    theta: Theta,
    sample: Sample,
    summaries: PyTree,
    matrix: Float[Array, "outputs estimates"],
) -> Float[Array, "chunks rows outputs"]:
    scores = equation_scores(summary, criterion, theta, sample, summaries)
    chunks = jnp.arange(len(sample.weights))
    rows = jax.lax.map(lambda index: sample.scaled(index, scores(index) @ matrix.T), chunks)
    return rows / sample.size


def variance_terms(
    problem: Problem,
    theta: Float[np.ndarray, " params"],
    response: Float[np.ndarray, "outputs estimates"],
) -> Float[np.ndarray, "units outputs"]:
    """Each unit's term in outputs that have this `response` to the equations, (units, outputs)."""
    summary, criterion, sample, summaries, _ = problem[:5]
    rows = _combined_scores(summary, criterion, theta, sample, summaries, response)
    return own_rows(rows, sample)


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
    """The same with no term left out, for `matrix` times the parameters and by-products."""
    summary, criterion, sample, summaries, region = problem[:5]
    rows = _weight_slopes(summary, criterion, sample, matrix, summaries, theta, region, max_steps)
    return own_rows(rows, sample)


@program(static=2)
def residual_slopes(
    summary: Summariser, criterion: Distance, theta: Theta, summaries: PyTree
) -> tuple[
    Float[Array, " conditions"],
    Float[Array, "conditions params"],
    Float[Array, "conditions _moments"],
]:
    """The residuals, and their derivatives in the parameters and in the moments."""
    if isinstance(criterion, UnreducedDistance):
        jacobian, values = jacobian_and_value(criterion.residuals, theta, summaries)
        return values, jacobian, criterion.weight_at(theta, summaries)
    assert isinstance(summary, Reduction)
    values, jacobian, slopes = sensitivities(criterion.residuals, summary, theta, summaries)
    return values, jacobian, summary.in_moments(slopes, summaries)


def moment_sensitivity(
    problem: Problem, theta: Float[np.ndarray, " params"], inference: Inference
) -> Float[np.ndarray, "estimates _moments"]:
    """Λ = -(G'WG)⁻¹G'W of Andrews, Gentzkow and Shapiro (2017), (parameters and more, moments).

    Parameters that are fixed or on a bound stay there. By-products follow the parameters.
    """
    summary, criterion, _, summaries, region = problem[:5]
    _, jacobian, slopes = jax.device_get(residual_slopes(summary, criterion, theta, summaries))
    moving = (region.lower < region.upper) & ~inference.on_bound
    moving[inference.rank.pivots] = False
    lengths = column_lengths(jacobian)[moving]
    result = np.zeros((len(theta), slopes.shape[1]))
    result[moving] = -np.linalg.lstsq(jacobian[:, moving] / lengths, slopes)[0] / lengths[:, None]
    return np.vstack([result, inference.following @ result])
