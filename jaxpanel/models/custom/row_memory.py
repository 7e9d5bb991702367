"""The memory that a user's function takes for each unit, which sizes an accelerator's chunks.

It is estimated from a trace on one small chunk, with the derivatives that a fit takes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.labels import Labelled
from jaxpanel.core.objectives.conditions import Staged
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.sample import CHUNK_ROWS, Sample
from jaxpanel.core.tracing import ForEachUnit, trace_conditions
from jaxpanel.runtime.footprint import peak_bytes
from jaxpanel.runtime.trees import PyTree

# A fit's programs hold up to so many such computations at once.
COPIES = 2


def _for_each_row(work: Callable[[Array], Array], start: Labelled) -> int:
    return COPIES * peak_bytes(jax.make_jaxpr(work)(start.values)) // CHUNK_ROWS


def bytes_of_function(function: ForEachUnit, start: Labelled, unit: PyTree) -> int:
    """For a function of units like this one, with its second derivatives."""
    units = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (CHUNK_ROWS, *leaf.shape)), unit)
    return _for_each_row(jax.hessian(lambda at: (function(at, units) ** 2).sum()), start)


def bytes_of_conditions(conditions: Callable[..., PyTree], start: Labelled, columns: int) -> int:
    """For conditions on the log characteristic function, with each unit's influence on them."""
    weights: PyTree = np.ones((1, CHUNK_ROWS))
    sample = Sample(np.zeros((1, CHUNK_ROWS, columns)), weights, weights)
    traced = trace_conditions(conditions, start, sample, columns)
    summaries = Staged.of(sample, start.values, Region.unbounded(len(start.names)), 0)

    def influences(at: Array) -> Array:
        staged = summaries._replace(stage=np.zeros(columns))
        return traced.influences(at, jax.tree.map(jnp.asarray, staged))(jnp.asarray(0))

    return _for_each_row(influences, start)
