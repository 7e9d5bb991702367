"""What the engine asks of the step from units to summaries."""

from abc import ABC, abstractmethod

from jax import Array
from jaxtyping import Float

from jaxpanel.core.shapes import Flag
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores, second_moment
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree


class Summariser(ABC):
    """The step from weighted units to what a criterion needs, first stages included."""

    @property
    def portable(self) -> bool:
        """Whether its methods also run in NumPy. See `runtime/arrays.py`."""
        return False

    @abstractmethod
    def compute(self, sample: Sample, guess: PyTree) -> tuple[PyTree, Flag]:
        """Return the summaries, and whether their first stages converged.

        `guess` starts any iteration. Summaries of other weights are always a valid guess.
        """

    def sharing(self, summaries: PyTree) -> PyTree | None:
        """The `design` of `linear_sums` for draws around these summaries, or None for no such sums.

        They are a part of `compute` that is linear in the weights. Under `vmap` they take one pass,
        in which the weights of all draws meet each chunk in a matrix product.
        """
        return None

    def linear_sums(self, sample: Sample, design: PyTree) -> PyTree:
        """That part."""
        raise TypeError(f"{type(self).__name__} has no sums that draws share.")

    def from_sums(self, sums: PyTree, sample: Sample, guess: PyTree) -> tuple[PyTree, Flag]:
        """The rest of `compute`."""
        return self.compute(sample, guess)

    def omits_terms(self, sample: Sample) -> bool:
        """Whether the standard errors take as given something that moves with the units.

        By convention they do so for some weights, whose effect vanishes in large samples.
        """
        return False


class Source(ABC):
    """What gives the units' influences on some outputs, from those outputs' `sensitivity`."""

    @property
    def portable(self) -> bool:
        """Whether its methods also run in NumPy."""
        return False

    @abstractmethod
    def influence(
        self, sensitivity: Float[Array, "outputs ..."], sample: Sample, summaries: PyTree
    ) -> Scores:
        """They are linear in `sensitivity`, which has a row for each output."""

    def influence_variance(
        self, sensitivity: Float[Array, "outputs ..."], sample: Sample, summaries: PyTree
    ) -> Float[Array, "outputs outputs"]:
        """Their `second_moment`."""
        return second_moment(self.influence(sensitivity, sample, summaries), sample)


class Reduction(Summariser, Source):
    """A summary through which the units act by a few numbers, in which a sensitivity is taken.

    The summary of a distance that is `quadratic` and `portable` also has `residual_slopes(theta,
    summaries)`: the residuals, and their derivatives in the parameters and in those numbers.
    """

    @abstractmethod
    def coordinates(self, summaries: PyTree) -> Float[Array, "..."]:
        """Those numbers."""

    @abstractmethod
    def moved(self, summaries: PyTree, coordinates: Float[Array, "..."]) -> PyTree:
        """The summaries at nearby coordinates, correct to first order."""

    def in_moments(
        self, sensitivity: Float[Array, "outputs ..."], summaries: PyTree
    ) -> Float[Array, "outputs _moments"]:
        """Restate derivatives in the coordinates as derivatives in each distinct moment."""
        return sensitivity


@program(portable=True)
def summarise(summary: Summariser, sample: Sample, guess: PyTree) -> tuple[PyTree, Flag]:
    """Compute the summaries, and whether their first stages converged."""
    return summary.compute(sample, guess)
