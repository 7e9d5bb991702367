"""What GMM asks of its conditions e(θ): quantities that are zero at the true parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpanel.core.linalg import jacobian_and_value
from jaxpanel.core.shapes import Leaf, Scalar, Theta
from jaxpanel.core.solvers.run import Region
from jaxpanel.core.summaries.influence import hoisted
from jaxpanel.core.summaries.sums import Scores
from jaxpanel.runtime.trees import PyTree


class Staged(NamedTuple):
    """The units, and what GMM makes of them before it sees the parameters.

    Attributes
    ----------
    design
        The model's arrays that do not depend on the weights.
    anchor
        The estimate at which `weight` was evaluated, within `region`; at first, the start.
    offset
        The value that the conditions are to take. Only cross-fitting moves it from zero.
    weight, first_weight, optimal
        Matrices A with W = A'A, in this step and in the first; and whether this W is optimal.
    spread
        N times the variance of a typical condition, for stopping rules.
    stage, tuning
        The conditions' own: sums that do not depend on the parameters, and choices such as a
        bandwidth.
    """

    sample: Any
    design: PyTree
    anchor: Float[Leaf, " params"]
    region: Region
    offset: Float[Leaf, " conditions"]
    weight: Float[Leaf, "conditions conditions"] = None
    first_weight: Float[Leaf, "conditions conditions"] = None
    optimal: Bool[Leaf, ""] = False
    spread: Float[Leaf, ""] = 1.0
    stage: PyTree = None
    tuning: PyTree = None

    @classmethod
    def of(
        cls,
        sample: Any,
        start: Float[Leaf, " params"],
        region: Region,
        count: int,
        design: PyTree = None,
    ) -> "Staged":
        """Before any step, for so many conditions."""
        return cls(sample, design, start, region, np.zeros(count))


class Local(NamedTuple):
    """The conditions near one point: all that a weight and the standard errors need of them.

    Attributes
    ----------
    errors, jacobian
        Their values and their derivatives.
    rows, slopes
        Map a chunk's number to its units' `influences`, and to the derivatives of those.
    bends
        Gives the conditions' second derivatives. Means also take a factor for each unit.
    on_gradient
        Maps a `matrix` and a `tilt` to the influences on `matrix @ errors + tilt @ jacobian`.
    """

    errors: Float[Array, " conditions"]
    jacobian: Float[Array, "conditions params"]
    rows: Scores
    slopes: Callable[[Int[Array, ""]], Float[Array, "params rows conditions"]]
    bends: Callable[..., Float[Array, "conditions params params"]]
    on_gradient: Callable[[Float[Array, "params conditions"], Float[Array, " conditions"]], Scores]


class Conditions(ABC):
    """A frozen record of the functions that give them."""

    @property
    def linear(self) -> bool:
        """Whether they are linear in the parameters."""
        return False

    @property
    def extended(self) -> bool:
        """Whether there are `by_products`."""
        return False

    @property
    def centred(self) -> bool:
        """Whether the `influences` have mean zero. If not, their mean is the `errors`."""
        return True

    @property
    def approximate(self) -> bool:
        """Whether the standard errors leave out terms that vanish in large samples."""
        return False

    @property
    def portable(self) -> bool:
        """Whether `influences`, `near` and `near_by_products` give NumPy's arrays for NumPy's."""
        return False

    def prepared(self, summaries: Staged) -> Staged:
        """The summaries with any `stage`, `tuning` and `first_weight` redone for their sample."""
        return summaries

    @abstractmethod
    def errors(self, theta: Theta, summaries: Staged) -> Float[Array, " conditions"]:
        """The conditions, as a real vector."""

    @abstractmethod
    def influences(self, theta: Theta, summaries: Staged) -> Scores:
        """The units' influences on them. The optimal weight inverts the second moment of these."""

    def linearised(
        self, theta: Theta, summaries: Staged
    ) -> tuple[Float[Array, " conditions"], Float[Array, "conditions params"]]:
        """The `errors` and their derivatives, which are all that the solver needs."""
        jacobian, errors = jacobian_and_value(self.errors, theta, summaries)
        return errors, jacobian

    def near(self, theta: Theta, summaries: Staged) -> Local:
        """By autodiff."""
        errors, jacobian = self.linearised(theta, summaries)
        rows = self.influences(theta, summaries)

        @hoisted
        def slopes(index: Int[Array, ""]) -> Array:
            each = jax.jacfwd(lambda at: self.influences(at, summaries)(index))(theta)
            return jnp.moveaxis(each, -1, 0)

        def bends() -> Array:
            return jax.jacfwd(jax.jacfwd(self.errors))(theta, summaries)

        def on_gradient(matrix: Array, tilt: Array) -> Scores:
            return lambda index: rows(index) @ matrix.T + (slopes(index) @ tilt).T

        return Local(errors, jacobian, rows, slopes, bends, on_gradient)

    def magnitude(self, theta: Theta, summaries: Staged) -> Scalar:
        """That of the criterion under an arbitrary weight, which leaves it in their units."""
        return summaries.spread * (jnp.diag(summaries.weight) ** 2).mean()

    def by_products(self, theta: Theta, summaries: Staged) -> Float[Array, " extras"]:
        """See `Criterion.by_products`."""
        return jnp.zeros(0)

    def near_by_products(
        self, theta: Theta, summaries: Staged
    ) -> tuple[Float[Array, " extras"], Float[Array, "extras params"], Scores]:
        """Their values, their derivatives, and the units' influences on them."""
        raise TypeError(f"{type(self).__name__} is not extended, so it has no by-products.")
