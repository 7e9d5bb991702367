"""Damp an iteration x ← T(x) that overshoots its fixed point, as iterated GMM can.

Where T has a slope below -1, plain updates end in a cycle around the fixed point. Taking only a
share of each move, x ← x + share (T(x) - x), has the same fixed points and reaches them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.shapes import Scalar, Theta

LEAST_SHARE = 1e-3


class Damping(NamedTuple):
    """The last whole move T(x) - x, the share of it that was taken, and the number of updates."""

    move: Theta
    share: Scalar
    updates: Int[Array, ""]

    @classmethod
    def before(cls, start: Theta) -> "Damping":
        """The state before any update."""
        return cls(jnp.zeros_like(start), jnp.ones(()), jnp.zeros((), int))

    def advance(
        self, point: Theta, image: Theta, metric: Float[Array, "params params"]
    ) -> tuple[Theta, "Damping"]:
        """The next point, given `image` = T(`point`). A move's squared length is m' `metric` m.

        The share is Aitken's: the one that would end the moves if they went on changing as they
        did in the last update. It is a half for a cycle, and never more than one.
        """
        move = image - point
        change = move - self.move
        share = -self.share * (self.move @ metric @ change) / (change @ metric @ change)
        share = jnp.clip(jnp.where(share > 0, share, 2 * self.share), LEAST_SHARE, 1.0)
        return image - (1 - share) * move, Damping(move, share, self.updates + 1)
