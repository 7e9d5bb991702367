"""The sequential step of Jin, Lee and Yu (2019): project nuisance parameters out of moments."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpanel.core.shapes import AnyArray


def projection(
    slopes: Float[AnyArray, "conditions nuisance"], own: Bool[np.ndarray, " conditions"]
) -> Float[Array, "conditions-nuisance conditions"]:
    """The matrix that maps all moments to g₁ - Cg₂, where C = ∂g₁ (∂g₂)⁻¹.

    `slopes` is the moments' Jacobian in the nuisance parameters, and `own` marks g₂, which has one
    moment for each of them. The result does not move with those parameters, to first order, so any
    consistent estimate of them will do.
    """
    identity = np.eye(len(own))
    return identity[~own] - slopes[~own] @ jnp.linalg.solve(slopes[own], identity[own])
