"""Weight each observation's moments by a matrix that comes from the other observations alone.

Efficient GMM regresses the combinations of the moments that identify the parameters on the surplus
ones, and sets the mean residual to zero. An observation pulls that regression toward itself, which
biases the estimate if the moments are many or skewed (Altonji and Segal, 1996). Its residual from
the regression without it has mean zero, and is the usual residual over 1 - h, where h is its
leverage among the surplus moments. So leaving out each observation in turn takes one more pass
and no folds, and it changes nothing where no moment is surplus.

An observation is a cluster if there are any, and else a unit. All its copies in a bootstrap draw
leave together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxpanel.core.linalg import whitener
from jaxpanel.core.shapes import Scalar
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, sum_over_clusters

# A direction of the scaled Jacobian below this is rounding error, in a model that lacks full rank.
FLAT = 1e-10
# A leverage this near to one means that the others say nothing of some surplus moment.
ALONE = 1e-6


class Split(NamedTuple):
    """Two maps of the moments: to the part that the parameters absorb, and to the whitened rest."""

    absorbed: Float[Array, "conditions conditions"]
    surplus: Float[Array, "conditions conditions"]

    def gains(
        self, rows: Float[Array, "rows conditions"], counts: Float[Array, " rows"], size: Scalar
    ) -> Float[Array, " rows"]:
        """h / (1 - h): the share by which each observation's residual grows if it is left out."""
        leverages = counts * ((rows @ self.surplus.T) ** 2).sum(axis=1) / size
        leverages = jnp.where(leverages < 1 - ALONE, leverages, 0.0)
        return leverages / (1 - leverages)


def split(
    variance: Float[Array, "conditions conditions"],
    slopes: Float[Array, "conditions params"],
    region: Region,
) -> Split:
    """From the moments' variance and their Jacobian. A fixed parameter absorbs nothing."""
    slopes = jnp.where(region.lower < region.upper, slopes, 0.0)
    root = whitener(variance)
    lengths = jnp.linalg.norm(jax.lax.stop_gradient(root @ slopes), axis=0)
    scaled = slopes / jnp.where(lengths > 0, lengths, 1.0)
    absorbed = scaled @ jnp.linalg.pinv(root @ scaled, FLAT) @ root
    return Split(absorbed, root - root @ absorbed)


def correction(parts: Split, terms: Scores, sample: Sample) -> Float[Array, " conditions"]:
    """What leaving out adds to the mean moments. The parameters absorb it, so J does not see it."""
    size = sample.size

    def gained(rows: Array, counts: Array) -> Array:
        return (counts * parts.gains(rows, counts, size)) @ rows

    return parts.absorbed @ sum_over_clusters(gained, terms, sample) / size
