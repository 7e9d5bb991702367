"""The covariance as a pure function, for `core.estimate` and for batches of draws.

It starts from the derivatives of `sandwich.py` and follows the same rules. There they branch in
NumPy, which needs no compiling; here they are masks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from jaxpanel.core.criterion import Criterion, Distance, evaluate
from jaxpanel.core.inference.misfit import residual_variance
from jaxpanel.core.inference.rank import NEGLIGIBLE, SQUARED_TOLERANCE, TOLERANCE, equilibrated
from jaxpanel.core.inference.sandwich import (
    BEND,
    REMAINING_STEP,
    combined_variance,
    differentiate,
    is_resolved,
    with_by_products,
)
from jaxpanel.core.linalg import restrict, whitener
from jaxpanel.core.shapes import Flag, Theta
from jaxpanel.core.solvers.run import Region, Status, first_status
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.summariser import Summariser
from jaxpanel.runtime.trees import PyTree, held

# Simpson's rule on so many panels predicts the criterion's change over one standard error. A miss
# by more than this share of the change is a jump.
PANELS, MISSED = 8, 0.1


class Robust(NamedTuple):
    """The covariance, which is valid for the `identified` parameters if the status is CONVERGED."""

    covariance: Float[Array, "params params"]
    identified: Bool[Array, " params"]
    status: Int[Array, ""]


def _flat_directions(
    witness: Float[Array, "_ _"], free: Bool[Array, " params"], distance: bool
) -> tuple[Float[Array, "params params"], Theta]:
    """The projection on the directions that the data cannot see, and its coordinates' scales."""
    size, witness = len(free), jnp.nan_to_num(witness)
    if distance:
        scaled, lengths = equilibrated(witness * free)
        square = jnp.linalg.qr(jnp.vstack([scaled, jnp.diag(1.0 - free)]), mode="r")
        _, values, vectors = jnp.linalg.svd(square)
        null = vectors.T * (values <= TOLERANCE * values.max())
    else:
        information = restrict(witness[:size, :size], free)
        lengths = jnp.sqrt(jnp.where(jnp.diag(information) > 0, jnp.diag(information), 1.0))
        values, vectors = jnp.linalg.eigh(information / jnp.outer(lengths, lengths))
        null = vectors * (values <= SQUARED_TOLERANCE * values.max())
    return null @ null.T, lengths


def _pivots(projection: Float[Array, "params params"]) -> Bool[Array, " params"]:
    """One parameter for each flat direction. Holding these identifies the rest."""

    def pin(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, pivots = state
        at = jnp.diag(left).argmax()
        return left - jnp.outer(left[at], left[at]) / left[at, at], pivots.at[at].set(True)

    first = projection, jnp.zeros(len(projection), bool)
    return jax.lax.while_loop(lambda state: jnp.trace(state[0]) > 0.5, pin, first)[1]


def _inverse(
    matrix: Float[Array, "params params"], keep: Bool[Array, " params"]
) -> Float[Array, "params params"]:
    """Invert the kept block and put zeros elsewhere. NaN if it is not positive definite."""
    white = whitener(restrict(matrix, keep)) * keep
    return white.T @ white


def _released(
    hessian: Float[Array, "params params"],
    keep: Bool[Array, " params"],
    on_bound: Bool[Array, " params"],
) -> Bool[Array, " params"]:
    """The interior parameters, and those on a bound that leave the Hessian positive definite."""

    def release(state: tuple[Array, Array]) -> tuple[Array, Array]:
        released, waiting = state
        chosen = jnp.arange(len(keep)) == waiting.argmax()
        regular = jnp.isfinite(_inverse(hessian, released | chosen)).all()
        return released | (chosen & regular), waiting & ~chosen

    first = keep & ~on_bound, keep & on_bound
    return jax.lax.while_loop(lambda state: state[1].any(), release, first)[0]


def _curves_down(
    hessian: Float[Array, "params params"], null: Float[Array, "params params"]
) -> Flag:
    """Whether the criterion falls along a mixture of directions that are flat to first order."""
    bends = jnp.linalg.eigvalsh(
        null.T @ (hessian + BEND * jnp.diag(jnp.abs(jnp.diag(hessian)))) @ null
    )
    return bends[0] < -NEGLIGIBLE * jnp.abs(bends).max()


class _Curvature(NamedTuple):
    """The parameters to `keep` identify the rest. The two inverses are those of the Hessian in
    them: with those on a bound as far as they can be released, and without them."""

    hessian: Float[Array, "params params"]
    inverse: Float[Array, "params params"]
    interior: Float[Array, "params params"]
    keep: Bool[Array, " params"]
    identified: Bool[Array, " params"]
    saddle: Flag


def _curvature(
    criterion: Criterion,
    theta: Theta,
    slopes: Float[Array, "params params"],
    witness: Float[Array, "_ _"],
    region: Region,
) -> _Curvature:
    hessian, free = (slopes + slopes.T) / 2, region.lower < region.upper
    on_bound = free & ((theta <= region.lower) | (theta >= region.upper))
    flat, lengths = _flat_directions(held(witness), free, isinstance(criterion, Distance))
    keep, identified = free & ~_pivots(flat), jnp.diag(flat) < NEGLIGIBLE**2
    inverse = _inverse(hessian, _released(held(hessian), keep, on_bound))
    interior = _inverse(stop_gradient(hessian), keep & ~on_bound)
    null = jnp.where(identified[:, None] | identified, 0.0, flat) / lengths[:, None]
    saddle = _curves_down(held(hessian), null * (on_bound @ jnp.abs(null) == 0))
    return _Curvature(hessian, inverse, interior, keep, identified, saddle)


def robust_inference(
    summary: Summariser,
    criterion: Criterion,
    theta: Theta,
    sample: Sample,
    summaries: PyTree,
    region: Region,
) -> Robust:
    """Check the rank and the curvature at `theta`, and take the sandwich."""
    gradient, slopes, _, size, witness = differentiate(summary, criterion, theta, sample, summaries)
    hessian, inverse, interior, keep, identified, saddle = _curvature(
        criterion, theta, slopes, witness, region
    )
    covariance = combined_variance(summary, criterion, theta, sample, summaries, inverse) / size
    nothing_matters = (region.lower < region.upper).any() & ~keep.any()
    errors = jnp.sqrt(jnp.abs(jnp.diag(held(covariance)))) + 1e-9 * jnp.abs(theta)
    short = (jnp.abs(interior @ gradient) > REMAINING_STEP * errors).any()
    rules = {
        Status.NOT_A_MINIMUM: ~jnp.isfinite(covariance).all() | saddle | nothing_matters,
        Status.BADLY_CONDITIONED: short | ~is_resolved(held(hessian), interior),
    }
    return Robust(covariance, identified, first_status(rules, Status.CONVERGED))


def covariance_of(
    summary: Summariser,
    criterion: Criterion,
    cov_type: str,
    theta: Theta,
    sample: Sample,
    summaries: PyTree,
    region: Region,
) -> Float[Array, "_estimates _estimates"]:
    """The covariance that `infer` gives a fit, by-products included; NaN if this is no minimum."""
    _, slopes, meat, size, witness = differentiate(summary, criterion, theta, sample, summaries)
    count, witness = len(theta), jnp.nan_to_num(witness)
    found = _curvature(criterion, theta, slopes[:count], witness, region)
    bread = found.inverse
    if cov_type != "robust":
        information = found.hessian if criterion.observed_information else 2 * witness.T @ witness
        expected = _inverse(information, found.keep)
        bread = jnp.where(jnp.isfinite(expected).all(), expected, bread)
    if cov_type == "unadjusted":
        covariance = with_by_products(
            2 * bread / criterion.deviance, bread, slopes[count:], meat, True
        )
    elif cov_type == "expected":
        mapping = 2 * bread @ witness.T
        spread = residual_variance(summary, criterion, theta, sample, summaries)
        own = mapping @ spread @ mapping.T
        covariance = with_by_products(own, bread, slopes[count:], meat, False)
    else:
        moves = -jnp.vstack([bread, slopes[count:] @ bread])
        response = jnp.hstack([moves, jnp.eye(len(moves))[:, count:]])
        covariance = combined_variance(summary, criterion, theta, sample, summaries, response)
    if sample.clusters is not None and cov_type != "unadjusted":
        covariance *= sample.groups / (sample.groups - 1)
    minimum = jnp.isfinite(found.interior).all() & ~found.saddle
    return jnp.where(minimum, covariance / size, jnp.nan)


def misses_a_jump(
    criterion: Criterion,
    summaries: PyTree,
    theta: Theta,
    covariance: Float[Array, "params params"],
    region: Region,
) -> Flag:
    """Whether, within one standard error, the criterion changes by more than its slopes explain."""
    criterion, summaries, theta, covariance, region = held(
        (criterion, summaries, theta, covariance, region)
    )
    moves = jnp.nan_to_num(covariance / jnp.sqrt(jnp.diag(covariance))[:, None])
    steps = jnp.clip(theta + jnp.vstack([moves, -moves]), region.lower, region.upper) - theta
    simpson = jnp.array([1, *[4, 2] * (PANELS // 2 - 1), 4, 1]) / (3 * PANELS)
    rounding = NEGLIGIBLE**2 * criterion.magnitude(theta, summaries)

    def missed(step: Array) -> Array:
        points = theta + jnp.outer(jnp.linspace(0, 1, PANELS + 1), step)
        values, gradients = jax.lax.map(lambda at: evaluate(criterion, at, summaries), points)
        gap = values[-1] - values[0] - simpson @ gradients @ step
        return jnp.abs(gap) > MISSED * simpson @ jnp.abs(gradients @ step) + rounding

    return jax.lax.map(missed, steps).any()
