"""Derivatives of a solution, from the implicit function theorem.

If F(x, a) = 0 defines x, then dx = -(∂F/∂x)⁻¹ (∂F/∂a) da. So a solver's loop runs on inputs that
are `held`, and is never differentiated. The functions here then return its result unchanged, with
that derivative attached. It holds in both modes and to any order, and costs nothing until used.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.shapes import Flag, Scalar, Theta
from jaxpanel.core.solvers.run import Region
from jaxpanel.runtime.lapack import guarded
from jaxpanel.runtime.trees import PyTree, held, split_traced

# An inverse with larger entries, once the diagonal is scaled to one, is that of a singular matrix.
SINGULAR = 1e12

# A function of the unknowns and of the operands. It must close over no traced value.
Equations = Callable[[Float[Array, " size"], PyTree], Float[Array, " size"]]


def _inverse(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    sizes = jax.lax.stop_gradient(jnp.abs(jnp.diag(matrix)))
    scale = jnp.where(sizes > 0, sizes, 1.0) ** -0.5
    inverse = jnp.linalg.inv(scale[:, None] * matrix * scale)
    regular = jnp.abs(inverse).max() < SINGULAR
    return scale[:, None] * inverse * scale * jnp.where(regular, 1.0, jnp.nan)


def root_of(
    equations: Equations,
    root: Float[Array, " size"],
    operands: PyTree,
    slope: Equations | None = None,
) -> Float[Array, " size"]:
    """`root`, as the function of `operands` that solves `equations(root, operands) = 0`.

    `slope` gives ∂F/∂x, if there is a cheaper way than autodiff.
    """
    skeleton, values = split_traced(operands)

    def change(root: Array, values: list[Array], moving: dict[int, Array]) -> Array:
        def in_moving(new: dict[int, Array]) -> Array:
            return equations(root, skeleton.filled(list((dict(enumerate(values)) | new).values())))

        push = jax.jvp(in_moving, ({at: values[at] for at in moving},), (moving,))[1]
        return -_inverse((slope or jax.jacfwd(equations))(root, skeleton.filled(values))) @ push

    def derivative(inputs: PyTree, changes: PyTree) -> tuple[Array, Array]:
        moving = {at: d for at, d in enumerate(changes[1]) if not isinstance(d, SymbolicZero)}
        root = attached(*inputs)
        return root, guarded(change)(root, inputs[1], moving)

    attached = jax.custom_jvp(lambda root, values: root)
    attached.defjvp(derivative, symbolic_zeros=True)
    return attached(held(root), values)


def _bounded(gradient: Equations, theta: Theta, operands: PyTree) -> Theta:
    inner, (lower, upper, _), on_lower, on_upper = operands
    return jnp.select([on_lower, on_upper], [theta - lower, theta - upper], gradient(theta, inner))


def stationary_point(gradient: Equations, theta: Theta, operands: PyTree, region: Region) -> Theta:
    """`theta`, at which `gradient` is zero but for the parameters that stay on their bounds."""
    bounds = region, theta <= region.lower, theta >= region.upper
    return root_of(partial(_bounded, gradient), theta, (operands, *bounds))


def _gradient(theta: Theta, operands: tuple[Criterion, PyTree]) -> Theta:
    return jax.grad(operands[0].value)(theta, operands[1])


def minimum_of(criterion: Criterion, summaries: PyTree, theta: Theta, region: Region) -> Theta:
    """`theta`, as the minimum of `criterion` within `region`."""
    return stationary_point(_gradient, theta, (criterion, summaries), region)


@jax.custom_jvp
def _masked(values: Float[Array, "*shape"], factor: Scalar) -> Float[Array, "*shape"]:
    return values


@_masked.defjvp
def _masked_jvp(
    inputs: tuple[Float[Array, "*shape"], Scalar], changes: tuple[Float[Array, "*shape"], Scalar]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    return _masked(*inputs), changes[0] * inputs[1]


def differentiable_if(found: Flag, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`values`, whose derivative is NaN unless they were `found`."""
    return _masked(values, jnp.where(found, 1.0, jnp.nan))
