"""The summaries of spells: the products of b for each pattern, and two views of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import weighted_mean
from jaxpanel.models.dynamic_panel.spell_structure import Layout
from jaxpanel.models.dynamic_panel.spells import Spell
from jaxpanel.runtime.programs import program


class Sums(NamedTuple):
    """Each pattern's part of a mean over units. They serve every model of these spells.

    Attributes
    ----------
    products
        Those of b.
    changes, sources
        Those of the layout's `changes` in each period, and of its `sources`.
    """

    products: Array
    changes: Array
    sources: Array
    sample: Sample

    @property
    def shares(self) -> Array:
        """The patterns' shares of the units."""
        return self.products[:, 0, 0]


def spell_sums(layout: Layout, sample: Sample) -> Sums:
    """One pass."""
    products, changes, sources = _means(layout, sample)
    return Sums(products, changes, sources, sample)


@program()
def _means(layout: Layout, sample: Sample) -> tuple[Array, Array, Array]:
    def sums(spells: Spell, weights: Array) -> Array:
        patterns, vectors = jax.vmap(layout.read)(spells)
        squares = (weights[:, None] * vectors)[:, :, None] * vectors[:, None]
        return jax.ops.segment_sum(squares, patterns, len(layout.patterns))

    products = weighted_mean(sums, sample)
    changes = jnp.einsum("tja,gab,tkb->gtjk", layout.changes, products, layout.changes)
    sources = jax.vmap(layout.combine, (None, 0))(np.eye(layout.sources), jnp.array(layout.lengths))
    return products, changes, sources @ products @ sources.mT
