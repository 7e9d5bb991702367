"""What inference asks of an estimator that cannot reduce the units to a few sums."""

from abc import abstractmethod

from jax import Array
from jaxtyping import Float

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.shapes import Theta
from jaxpanel.core.summaries.summariser import Summariser
from jaxpanel.core.summaries.sums import Scores
from jaxpanel.runtime.trees import PyTree


class Unreduced(Summariser, Criterion):
    """An estimator that keeps the units, because its parameters act inside the sums over them.

    One that is also a `Distance` has the last two methods.
    """

    @abstractmethod
    def linearised_equations(
        self, theta: Theta, summaries: PyTree
    ) -> tuple[
        Float[Array, " estimates"],
        Float[Array, "estimates params"],
        Scores,
        Float[Array, "conditions params"] | None,
    ]:
        """The equations, their slopes, the influences on them, and any residuals' Jacobian."""

    def linearised_residuals(
        self, theta: Theta, summaries: PyTree
    ) -> tuple[Float[Array, " conditions"], Float[Array, "conditions params"], Scores]:
        """The residuals, their Jacobian, and the influences on them."""
        raise TypeError(f"{type(self).__name__} has no residuals.")

    def weight_at(self, theta: Theta, summaries: PyTree) -> Float[Array, "conditions conditions"]:
        """The root of the weight: the residuals' derivative in the moments."""
        raise TypeError(f"{type(self).__name__} has no residuals.")
