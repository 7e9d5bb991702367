"""Maximum likelihood, for any log-likelihood of one unit."""

from dataclasses import dataclass

import jax
from jax import Array
from jaxtyping import Float

from jaxpanel.core.objectives.unreduced import Unreduced
from jaxpanel.core.shapes import Flag, Scalar, Theta
from jaxpanel.core.solvers.expansion import point_at
from jaxpanel.core.summaries.sample import Sample
from jaxpanel.core.summaries.sums import Scores
from jaxpanel.core.summaries.unit_rows import UnitFunction, mean_of, unit_rows
from jaxpanel.runtime.arrays import namespace
from jaxpanel.runtime.trees import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood(Unreduced):
    """Minus the mean of `loglik`."""

    loglik: UnitFunction

    @property
    def deviance(self) -> float:
        """The likelihood-ratio statistic is twice the difference."""
        return 2.0

    @property
    def portable(self) -> bool:
        """Only the function itself is compiled, with its derivatives."""
        return True

    def compute(self, sample: Sample, guess: PyTree) -> tuple[Sample, Flag]:
        """The summaries are the sample itself."""
        return sample, namespace(sample).asarray(True)

    def value(self, theta: Theta, summaries: Sample) -> Scalar:
        """Minus the mean log-likelihood."""
        return -mean_of(unit_rows(self.loglik, theta, summaries, None, 1).values, summaries)[0]

    def expansion(
        self, theta: Theta, summaries: Sample
    ) -> tuple[Scalar, Theta, Float[Array, "params params"]]:
        """The Hessian's pass gives the other two on its way."""

        def gradient(at: Theta) -> tuple[Theta, tuple[Scalar, Theta]]:
            both = jax.value_and_grad(self.value)(at, summaries)
            return both[1], both

        hessian, both = jax.jacfwd(gradient, has_aux=True)(theta)
        return *both, hessian

    def linearised_equations(
        self, theta: Theta, summaries: Sample
    ) -> tuple[Theta, Float[Array, "params params"], Scores, None]:
        """The solver's own gradient and Hessian, and the centred scores."""
        point = point_at(self, theta, summaries)
        slopes = unit_rows(self.loglik, theta, summaries, None, 1).slopes
        return (
            point.gradient,
            point.curvature,
            lambda index: -slopes(index)[:, :, 0].T - point.gradient,
            None,
        )
