"""What inference asks of an estimator that cannot reduce the units to a few sums."""

import jax
from jax import Array
from jaxtyping import Float

from jaxpanel.core.criterion import Criterion, Distance
from jaxpanel.core.linalg import jacobian_and_value
from jaxpanel.core.shapes import Theta
from jaxpanel.core.summaries.summariser import Summariser
from jaxpanel.core.summaries.sums import Scores
from jaxpanel.runtime.trees import PyTree


class Unreduced(Summariser, Criterion):
    """An estimator that keeps the units, because its parameters act inside the sums over them.

    It gives `on_equations`, and if it is a `Distance` also `on_residuals` and `weight_at`. One that
    is `portable` cannot use autodiff, and so replaces the two `linearised` methods instead.
    """

    def on_equations(self, theta: Theta, summaries: PyTree) -> Scores:
        """The units' influences on the `equations`."""
        raise NotImplementedError

    def on_residuals(self, theta: Theta, summaries: PyTree) -> Scores:
        """The units' influences on the residuals."""
        raise NotImplementedError

    def weight_at(self, theta: Theta, summaries: PyTree) -> Float[Array, "conditions conditions"]:
        """The root of the weight: the residuals' derivative in the moments."""
        raise NotImplementedError

    def linearised_equations(
        self, theta: Theta, summaries: PyTree
    ) -> tuple[
        Float[Array, " estimates"],
        Float[Array, "estimates params"],
        Scores,
        Float[Array, "conditions params"] | None,
    ]:
        """The equations, their slopes, the influences on them, and any residuals' Jacobian."""
        slopes, values = jacobian_and_value(self.equations, theta, summaries)
        jacobian = None
        if isinstance(self, Distance):
            jacobian = jax.jacfwd(self.residuals)(theta, summaries)
        return values, slopes, self.on_equations(theta, summaries), jacobian

    def linearised_residuals(
        self, theta: Theta, summaries: PyTree
    ) -> tuple[Float[Array, " conditions"], Float[Array, "conditions params"], Scores]:
        """The residuals, their Jacobian, and the influences on them."""
        assert isinstance(self, Distance)
        jacobian, values = jacobian_and_value(self.residuals, theta, summaries)
        return values, jacobian, self.on_residuals(theta, summaries)
