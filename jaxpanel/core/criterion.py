"""What a solver asks of an estimator: a `Criterion`, which may be a `Distance`.

Implementations are frozen dataclasses. They are static arguments of jitted functions, so equal
instances share compiled code, and they hold no data. Those that call a user's function are pytrees
too, whose leaves include any traced values that the function closes over.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from jaxpanel.core.shapes import Scalar, Theta
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

Hold = Callable[[PyTree], PyTree]


def unchanged(values: PyTree) -> PyTree:
    """The identity."""
    return values


class Standard(NamedTuple):
    """A criterion whose model is arrays in its summaries, so that many share its programs.

    The parameters are padded to their standard size. The summaries' coordinates may be padded at
    the end of each axis, and only so many of the residuals, the first, are `conditions`.
    """

    criterion: "Criterion"
    summaries: PyTree
    conditions: int


class Criterion(ABC):
    """A smooth function of a parameter vector and the summaries, to be minimised."""

    @property
    def efficient(self) -> bool:
        """Whether the curvature alone gives the variance when the model's assumptions hold."""
        return True

    @property
    def deviance(self) -> float:
        """The factor that makes N times a difference in an efficient criterion chi-square."""
        return 1.0

    @property
    def observed_information(self) -> bool:
        """Whether the variance under the model's assumptions comes from the Hessian."""
        return True

    @property
    def quadratic(self) -> bool:
        """Whether the criterion is a quadratic, and so has a `minimiser`."""
        return False

    @property
    def extended(self) -> bool:
        """Whether there are `by_products`."""
        return False

    @property
    def separable(self) -> bool:
        """Whether it reads the parameters only through its field `structure`, and its curvature
        needs no second derivative of that. See `edge.py`."""
        return False

    @property
    def portable(self) -> bool:
        """Whether its methods also run in NumPy. See `runtime/arrays.py`."""
        return False

    @property
    def for_solver(self) -> "Criterion":
        """A criterion with the same expansion, whose program more criteria can share."""
        return self

    def standardised(self, summaries: PyTree) -> Standard | None:
        """An equal criterion for the programs that a fit calls from Python, if there is one."""
        return None

    def minimiser(self, summaries: PyTree) -> Theta:
        """The minimum of a quadratic criterion."""
        raise TypeError(f"{type(self).__name__} is not quadratic, so it has no closed form.")

    def by_products(self, theta: Theta, summaries: PyTree) -> Float[Array, " extras"]:
        """Further estimates that follow from `theta` and the summaries, reported after it."""
        return jnp.zeros(0)

    @abstractmethod
    def value(self, theta: Theta, summaries: PyTree) -> Scalar:
        """The criterion, or NaN where the model is not defined."""

    def curvature(self, theta: Theta, summaries: PyTree) -> Float[Array, "params params"]:
        """The Hessian, or a cheaper matrix that has the same limit in large samples."""
        return jax.hessian(self.value)(theta, summaries)

    def expansion(
        self, theta: Theta, summaries: PyTree
    ) -> tuple[Scalar, Theta, Float[Array, "params params"]]:
        """The value, the gradient and the curvature."""
        value, gradient = jax.value_and_grad(self.value)(theta, summaries)
        return value, gradient, self.curvature(theta, summaries)

    def known_information(self, theta: Theta) -> Float[np.ndarray, "params params"] | float:
        """A matrix that spans the directions which the model has itself shown to be identified.

        Without residuals, the rank comes from the variance of the scores. That misses a
        coefficient which fits one unit exactly, since no unit has a score for it.
        """
        return 0.0

    def magnitude(self, theta: Theta, summaries: PyTree) -> Scalar:
        """The size of a change in the criterion that one unit can make, for stopping rules."""
        return jnp.ones(())

    def equations(self, theta: Theta, summaries: PyTree) -> Float[Array, " estimates"]:
        """The gradient, and then the by-products."""
        gradient = jax.grad(self.value)(theta, summaries)
        return jnp.concatenate([gradient, self.by_products(theta, summaries)])


class Distance(Criterion):
    """A criterion that is, to second order, a weighted sum of squared moment errors."""

    @property
    def centred(self) -> bool:
        """Whether an efficient weight inverts a variance, and not a second moment about zero."""
        return True

    @property
    def observed_information(self) -> bool:
        """It comes from the residuals' Jacobian, which gives the expected information."""
        return False

    @property
    def for_testing(self) -> "Distance":
        """The criterion whose residuals give the robust test of fit."""
        return self

    @abstractmethod
    def residuals(
        self, theta: Theta, summaries: PyTree, hold: Hold = stop_gradient
    ) -> Float[Array, " conditions"]:
        """The weighted moment errors. `hold` is applied to all that sets the weight.

        By default their Jacobian J then gives the expected information, J'J = G'WG. With
        `unchanged`, J is their true derivative.
        """

    def value(self, theta: Theta, summaries: PyTree) -> Scalar:
        """The sum of squares. Override this if the weight moves with the parameters."""
        return (self.residuals(theta, summaries) ** 2).sum()

    def curvature(self, theta: Theta, summaries: PyTree) -> Float[Array, "params params"]:
        """The Gauss-Newton matrix."""
        jacobian = jax.jacfwd(self.residuals)(theta, summaries)
        return 2 * jacobian.T @ jacobian


@program()
def value_at(criterion: Criterion, theta: Theta, summaries: PyTree) -> Scalar:
    """The criterion."""
    return criterion.value(theta, summaries)


@program()
def evaluate(criterion: Criterion, theta: Theta, summaries: PyTree) -> tuple[Scalar, Theta]:
    """The criterion and its gradient."""
    return jax.value_and_grad(criterion.value)(theta, summaries)
