"""The units' influences on any function of weighted means, one chunk at a time.

A unit's influence on an output is N times the output's derivative in the unit's weight. A
sampling weight is a part of that weight, so an influence is not yet multiplied by it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxpanel.core.shapes import Theta
from jaxpanel.core.summaries.summariser import Reduction
from jaxpanel.core.summaries.sums import Scores
from jaxpanel.runtime.trees import PyTree


def sensitivities(
    function: Callable[[Theta, PyTree], Float[Array, " outputs"]],
    summary: Reduction,
    theta: Theta,
    summaries: PyTree,
) -> tuple[Float[Array, " outputs"], Float[Array, "outputs params"], Float[Array, "outputs ..."]]:
    """A function's values, and its derivatives in `theta` and in the summaries' coordinates."""
    values, pull = jax.vjp(
        lambda theta, at: function(theta, summary.moved(summaries, at)),
        theta,
        summary.coordinates(summaries),
    )
    slopes, sensitivity = jax.vmap(pull)(jnp.eye(len(values)))
    return values, slopes, sensitivity


def hoisted(scores: Scores) -> Scores:
    """The same map, with all that does not depend on the chunk computed once, and now.

    JAX splits a function in this way only to linearise it, so the index poses as a tangent.
    """
    carrier = jax.custom_jvp(lambda index: scores(index.astype(int)))

    @carrier.defjvp
    def _(_: PyTree, tangents: tuple[Array]) -> tuple[Array, Array]:
        rows = scores(tangents[0].astype(int))
        return jnp.zeros(rows.shape), rows

    rest = jax.linearize(carrier, jnp.zeros(()))[1]
    return lambda index: rest(jnp.asarray(index).astype(float))
