"""Estimators that are a formula in the mean and the covariance."""

from collections.abc import Callable
from dataclasses import dataclass

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.shapes import Scalar, Theta
from jaxpanel.core.summaries.moments import Moments


@dataclass(frozen=True)
class ClosedForm(Criterion):
    """An estimator with a formula, as the criterion that the formula minimises."""

    formula: Callable[[Moments], Theta]

    @property
    def efficient(self) -> bool:
        """Its curvature says nothing of its variance."""
        return False

    @property
    def quadratic(self) -> bool:
        """The minimum has a closed form."""
        return True

    def minimiser(self, summaries: Moments) -> Theta:
        """The formula."""
        return self.formula(summaries)

    def value(self, theta: Theta, summaries: Moments) -> Scalar:
        """The squared distance from the formula."""
        return ((theta - self.formula(summaries)) ** 2).sum()
