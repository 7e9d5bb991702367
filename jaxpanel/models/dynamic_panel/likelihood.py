"""The Gaussian quasi-likelihood of units that share their periods.

A further regressor changes the number of parameters and of columns. So a fit pads both, and passes
the design as arrays. Its programs then depend only on the periods, the variant, and those sizes.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxpanel.core.criterion import Distance, Hold, Standard
from jaxpanel.core.edge import standard_size
from jaxpanel.core.linalg import diagonal, half_norm_vech, log_determinant, whitener
from jaxpanel.core.objectives.covariance import recolouring
from jaxpanel.core.shapes import Leaf
from jaxpanel.core.summaries.moments import Moments
from jaxpanel.models.dynamic_panel.structure import Structure
from jaxpanel.models.dynamic_panel.variants import serial_mean


class _Padded(NamedTuple):
    """The moments, and a structure's arrays. `variances` picks its last parameters."""

    mean: Leaf
    covariance: Leaf
    design: Leaf
    levels: Leaf
    basis: Leaf
    variances: Leaf


@dataclass(frozen=True, kw_only=True, eq=False)
class _FromArrays(Structure):
    """A structure inside a program. Each padded parameter counts as a coefficient."""

    arrays: _Padded

    @property
    def design(self) -> Any:
        return self.arrays.design

    @property
    def levels(self) -> Any:
        return self.arrays.levels

    @property
    def slopes(self) -> int:
        return len(self.levels) - 1

    def basis(self, second: Array) -> Array:
        """Only a concentrated likelihood needs its derivative in the moments. One step of Newton's
        iteration keeps it orthonormal to first order."""
        basis = self.arrays.basis
        if not self.concentrated:
            return basis
        return 1.5 * basis - 0.5 * basis @ second @ basis.T @ basis


def _padded(values: Any, *shape: int) -> Any:
    result = np.zeros(shape)
    result[*map(slice, values.shape)] = values
    return result


def unrestricted_spread(structure: Structure, second: Leaf) -> Leaf:
    """The log determinant of the outcomes' covariance, given all exogenous columns."""
    free = structure.unexplained(structure.design[0], second)
    return log_determinant(free @ second @ free.T)


def _serial_moment(structure: Structure, theta: Array, second: Array) -> Array:
    """Σ dₜdₜ₋₁ + Σ dₜ²/T less its mean, where d is a unit's residuals less their mean."""
    levels = structure.levels - structure.levels.mean(axis=1, keepdims=True)
    rows = levels[0] - jnp.tensordot(theta[: structure.slopes], levels[1:], 1)
    length = len(rows)
    pairs = np.eye(length, k=1) + np.eye(length) / length
    variances = structure.noise(theta) * np.ones(length)
    return (pairs @ rows @ second * rows).sum() - serial_mean(variances, length)


def _whitened(structure: Structure, theta: Array, white: Array, second: Array) -> Array:
    """From a: `white` times u."""
    rows = white @ structure.rows(theta)
    if not structure.concentrated:
        return rows
    # The projection moves the whitened u in one direction, and explains all that it can there.
    direction = white[:, :1]
    along = direction.T @ rows / (direction**2).sum()
    return rows - direction @ (along - structure.unexplained(along, second))


@dataclass(frozen=True)
class QuasiLikelihood(Distance):
    """Minus twice the mean log-likelihood, less that of the unrestricted regression.

    It fits the data less their period means, so any time effects are by-products. With `serial`,
    the moment that tests serial correlation takes their place.
    """

    structure: Structure
    serial: bool = False

    @property
    def extended(self) -> bool:
        """Whether there are by-products."""
        return self.serial or self.structure.time_effects

    def standardised(self, summaries: Moments) -> Standard:
        """Of the structure, only what sets the errors' covariance stays static."""
        structure, moments = self.structure, jax.device_get(summaries)
        count, size = standard_size(structure.count), standard_size(structure.size)
        equations = structure.design.shape[1]
        arrays = _Padded(
            _padded(moments.mean, size - 1),
            _padded(moments.covariance, size - 1, size - 1),
            _padded(structure.design, 1 + count, equations, size),
            _padded(
                structure.levels, 1 + standard_size(structure.slopes), structure.periods - 1, size
            ),
            _padded(structure.basis(structure.second_moments(moments)), size, size),
            np.eye(count)[structure.coefficients : structure.count],
        )
        bare = replace(
            structure,
            size=size,
            varying=((),) * bool(structure.varying),
            mundlak=((),) * bool(structure.mundlak),
            invariant=(),
            redundant=(),
        )
        conditions = equations * (equations + 1) // 2 + equations * len(structure.exogenous)
        return Standard(replace(self, structure=bare), arrays, conditions)

    def _read(self, theta: Array, summaries: Any) -> tuple[Structure, Array, Array]:
        """The structure, its parameters, and the second moments, from either kind of summaries."""
        structure = self.structure
        if isinstance(summaries, _Padded):
            static = {each.name: getattr(structure, each.name) for each in fields(structure)}
            structure = _FromArrays(**static, arrays=summaries)
            theta = jnp.append(theta, summaries.variances @ theta)
        return structure, theta, structure.second_moments(summaries)

    def by_products(self, theta: Array, summaries: Moments) -> Array:
        """The time effects, or that moment."""
        structure, theta, second = self._read(theta, summaries)
        if self.serial:
            return _serial_moment(structure, theta, second)[None]
        return structure.period_effects(theta, summaries)

    def value(self, theta: Array, summaries: Moments) -> Array:
        """N times this is the likelihood-ratio statistic."""
        structure, theta, second = self._read(theta, summaries)
        white = whitener(structure.covariance(theta))
        rows = _whitened(structure, theta, white, second)
        spread = -2 * jnp.log(diagonal(white)).sum()
        unrestricted = unrestricted_spread(structure, stop_gradient(second)) + len(rows)
        return spread + (rows @ second * rows).sum() - unrestricted

    def residuals(self, theta: Array, summaries: Moments, hold: Hold = stop_gradient) -> Array:
        """The whitened misfit of E[uu'], and the products of u with the exogenous columns."""
        structure, theta, second = self._read(theta, summaries)
        covariance = structure.covariance(theta)
        white = whitener(hold(covariance))
        rows = _whitened(structure, theta, white, second)
        # To first order this is rows @ second @ rows.T, whose Jacobian would take much longer.
        half = (rows - hold(rows) / 2) @ (second @ hold(rows).T)
        misfit = half + half.T - white @ covariance @ white.T
        cross = (structure.basis(hold(second)) @ second) @ rows.T
        return jnp.append(half_norm_vech(misfit), cross)

    def null_shift(self, theta: Array, summaries: Moments) -> Array:
        """The map of a that gives u the fitted covariance, uncorrelated with the regressors."""
        structure = self.structure
        second = structure.second_moments(summaries)
        rows = structure.rows(theta)
        free = structure.unexplained(rows, second)
        fitted = recolouring(free @ second @ free.T, structure.covariance(theta)) @ free
        unchanged = np.r_[: 1 + structure.fixed, 1 + structure.periods : structure.size]
        others = np.eye(structure.size)[unchanged]
        return jnp.linalg.solve(jnp.vstack([others, rows]), jnp.vstack([others, fitted]))

    def impose(self, shift: Array, summaries: Moments) -> tuple[Moments, Array]:
        """Map the moments. Time effects leave the means free."""
        mean, linear = shift[1:] @ jnp.append(1.0, summaries.mean), shift[1:, 1:]
        mean = summaries.mean if self.structure.time_effects else mean
        return Moments(mean, linear @ summaries.covariance @ linear.T), jnp.asarray(True)
