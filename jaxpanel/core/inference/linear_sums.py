"""The part of a summary that is linear in the weights, in the form that a batch of draws shares.

Under `vmap`, each function here is one pass over the units, in which the weights of all draws meet
each chunk in a matrix product.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.objectives.linear_gmm import LinearGmm, Products, Steps
from jaxpanel.core.shapes import Flag
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.core.summaries.pairs import Pairs
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import weighted_mean
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

# So many products take 64 MB in a CPU's chunk.
MAX_PAIRS = 8192
# A variance that is a smaller share of the mean square about the origin has lost too many digits.
LEAST_SHARE = 1e-4


def moment_pairs(guess: Moments) -> Pairs | None:
    """The `pairs` for `shared_moments`, or None if there are too many."""
    size = 1 + len(guess.mean)
    return Pairs.where(np.ones((size, size), bool)) if size**2 <= 2 * MAX_PAIRS else None


@program()
def shared_moments(_: None, sample: Sample, guess: Moments, pairs: Pairs) -> tuple[Moments, Flag]:
    """The moments of complete rows, from sums about the guess's mean, and whether they are precise.

    They are not if a column hardly varies in the draw, as when it misses a rare dummy's ones.
    """

    def sums(rows: Array, weights: Array) -> Array:
        return pairs.sums(jnp.hstack([jnp.ones((len(rows), 1)), rows - guess.mean]), weights)

    means = pairs.square(weighted_mean(sums, sample))
    gap, squares = means[0, 1:], means[1:, 1:]
    covariance = squares - jnp.outer(gap, gap)
    precise = (jnp.diag(covariance) >= LEAST_SHARE * jnp.diag(squares)).all()
    return Moments(guess.mean + gap, covariance), precise


def product_design(gmm: LinearGmm, guess: Steps) -> PyTree:
    """The `design` for `shared_products`, or None if it has too many pairs."""
    design = gmm.model.paired(guess.design)
    nodes = jax.tree.leaves(design, is_leaf=lambda node: isinstance(node, Pairs))
    count = sum(len(node.first) for node in nodes if isinstance(node, Pairs))
    return design if 0 < count <= MAX_PAIRS else None


@program()
def shared_products(gmm: LinearGmm, sample: Sample, design: PyTree) -> Products:
    """The products of the instruments."""
    return gmm.model.products(sample, design)
