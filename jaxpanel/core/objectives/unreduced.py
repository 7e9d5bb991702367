"""What the engine asks of an estimator that cannot reduce the units to a few sums."""

from abc import abstractmethod

from jax import Array
from jaxtyping import Float

from jaxpanel.core.criterion import Criterion, Distance
from jaxpanel.core.shapes import Theta
from jaxpanel.core.summaries.summariser import Summariser
from jaxpanel.core.summaries.sums import Scores
from jaxpanel.runtime.trees import PyTree


class Unreduced(Summariser, Criterion):
    """An estimator that keeps the units, because its parameters act inside the sums over them."""

    def only_at(self, theta: Theta, summaries: PyTree) -> PyTree:
        """Summaries that hold at `theta` alone, where they save passes over the units."""
        return summaries

    @abstractmethod
    def on_equations(self, theta: Theta, summaries: PyTree) -> Scores:
        """The units' influences on the `equations`."""


class UnreducedDistance(Distance, Unreduced):
    """Such an estimator with residuals."""

    @abstractmethod
    def weight_at(self, theta: Theta, summaries: PyTree) -> Float[Array, "conditions conditions"]:
        """The root of the weight: the residuals' derivative in the moments."""

    @abstractmethod
    def on_residuals(self, theta: Theta, summaries: PyTree) -> Scores:
        """The units' influences on the residuals."""
