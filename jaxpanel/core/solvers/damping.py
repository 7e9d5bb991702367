"""Damp an iteration x ← T(x) that overshoots its fixed point, as iterated GMM can.

Where T has a slope below -1, plain updates end in a cycle around the fixed point. Taking only a
share of each move, x ← x + share (T(x) - x), has the same fixed points and reaches them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpanel.core.shapes import Scalar, Theta
from jaxpanel.runtime.arrays import chosen_if, namespace, while_loop

LEAST_SHARE = 1e-3


class Damping(NamedTuple):
    """The last whole move T(x) - x, the share of it that was taken, and the number of updates."""

    move: Theta
    share: Scalar
    updates: Int[Array, ""]

    @classmethod
    def before(cls, start: Theta) -> "Damping":
        """The state before any update."""
        xp = namespace(start)
        return cls(xp.zeros_like(start), xp.ones(()), xp.zeros((), int))

    def advance(
        self, point: Theta, image: Theta, metric: Float[Array, "params params"]
    ) -> tuple[Theta, "Damping"]:
        """The next point, given `image` = T(`point`). A move's squared length is m' `metric` m.

        The share is Aitken's: the one that would end the moves if they went on changing as they
        did in the last update. It is a half for a cycle, and never more than one.
        """
        xp = namespace(point, image)
        move = image - point
        change = move - self.move
        with np.errstate(all="ignore"):
            share = -self.share * (self.move @ metric @ change) / (change @ metric @ change)
        share = xp.clip(xp.where(share > 0, share, 2 * self.share), LEAST_SHARE, 1.0)
        return image - (1 - share) * move, Damping(move, share, self.updates + 1)


class _Iterate(NamedTuple):
    """A point, the length of the whole move from it, and the point to try next."""

    point: Theta
    length: Scalar
    following: Theta
    damping: Damping


def settle(
    update: Callable[[Theta], tuple[Theta, Float[Array, "params params"]]],
    start: Theta,
    tolerance: float,
    most: int,
) -> tuple[Theta, Scalar]:
    """The fixed point after at `most` so many updates, and the length of the move that remains.

    `update` gives T(x), and the metric for that move. The loop is portable.
    """
    xp = namespace(start)

    def advance(last: _Iterate) -> _Iterate:
        point = last.following
        image, metric = update(point)
        length = xp.sqrt(abs((image - point) @ metric @ (image - point)))
        return _Iterate(point, length, *last.damping.advance(point, image, metric))

    def going_on(last: _Iterate) -> Array:
        return (last.length > tolerance) & (last.damping.updates < most)

    first = _Iterate(start, xp.asarray(np.inf), start, Damping.before(start))
    last = while_loop(going_on, advance, first)
    return chosen_if(last.length <= tolerance, last.following, last.point), last.length
