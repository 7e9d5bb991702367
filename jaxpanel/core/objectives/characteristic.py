"""A user's conditions on the log characteristic function.

They are smooth functions of means, and not means themselves. So a unit's influence is their
derivative in its weight, which autodiff takes in a probe: see `Rows`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.objectives.conditions import Conditions, Local, Staged
from jaxpanel.core.shapes import Theta
from jaxpanel.core.summaries.characteristic import Rows, centre_of
from jaxpanel.core.summaries.influence import hoisted
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.frozen import Traced
from jaxpanel.runtime.programs import fetched, program


@program(static=0, portable=True)
def rows_of(sample: Sample, centre: Float[Array, " columns"]) -> Rows:
    """What the user's function reads, with a blank probe. Its type is the same in every draw."""
    xp = namespace(sample)
    weights = sample.all_weights.astype(float)
    size = weights.shape[1]
    probe = xp.zeros((size, len(centre))), xp.zeros(size)
    return Rows(Sample(sample.units, weights, sample.present), centre, probe)


def _influences(function: Callable[[Rows], Float[Array, " outputs"]], summaries: Staged) -> Scores:
    sample = summaries.sample
    rows = rows_of(sample, summaries.stage)

    def in_probe(index: Int[Array, ""], weights: Array) -> Array:
        return function(rows._replace(probe=(sample.chunk(index), weights)))

    zeros = jnp.zeros(sample.present.shape[1])
    return hoisted(lambda index: jax.jacrev(partial(in_probe, index))(zeros).T * sample.size)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OnCharacteristic(Conditions):
    """The conditions are `function(theta, rows)`. Their stage is the rows' centre."""

    function: Traced

    @property
    def approximate(self) -> bool:
        """The standard errors take a part of an efficient weight as given."""
        return True

    def prepared(self, summaries: Staged) -> Staged:
        """With the centre."""
        return summaries._replace(stage=fetched(centre_of(summaries.sample)))

    def errors(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        """They read the whole sample."""
        return self.function(theta, rows_of(summaries.sample, summaries.stage))

    def influences(self, theta: Theta, summaries: Staged) -> Scores:
        """Through the probe."""
        return _influences(partial(self.function, theta), summaries)

    def near(self, theta: Theta, summaries: Staged) -> Local:
        """A gradient is itself a function of the rows, with fewer outputs than the conditions."""

        def on_gradient(matrix: Array, tilt: Array) -> Scores:
            def gradient(rows: Rows) -> Array:
                errors, pull = jax.vjp(lambda at: self.function(at, rows), theta)
                return matrix @ errors + pull(tilt)[0]

            return _influences(gradient, summaries)

        return super().near(theta, summaries)._replace(on_gradient=on_gradient)
