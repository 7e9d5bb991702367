"""Check the rank condition of any function of the parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.inference.rank import jacobian_rank
from jaxpanel.core.tracing import trace
from jaxpanel.errors import ModelError, listing
from jaxpanel.models.custom import functions
from jaxpanel.results.identification import Identification, describe_rank
from jaxpanel.runtime.frozen import Traced
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree


@program()
def _linearise(function: Traced, theta: Array) -> tuple[Array, Array]:
    return function(theta), jax.jacfwd(function)(theta)


def identification(function: Callable[[PyTree], PyTree], params: PyTree) -> Identification:
    """Find which parameters the outputs of `function` determine, near `params`.

    Parameters
    ----------
    function
        Maps parameters to what can be observed, such as a covariance matrix: any pytree of arrays.
    params
        A pytree of numbers. Avoid special values such as zero, where the rank may drop.

    Examples
    --------
    >>> import jaxpanel as jp
    >>> result = jp.identification(lambda p: [p["a"] + p["b"], p["c"]], dict(a=1, b=2, c=3))
    >>> result.rank, result.unidentified
    (2, ('a', 'b'))
    """
    point = functions.read_start(params, constraints=False)

    def outputs(params: PyTree) -> Array:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(function(params))])

    traced = trace("function", outputs, point)
    values, jacobian = jax.device_get(_linearise(traced, point.values))
    if not np.isfinite(values).all():
        raise ModelError("Your function is NaN or infinite at these parameters.")
    if (bad := ~np.isfinite(jacobian).all(axis=0)).any():
        names = listing(np.array(point.names)[bad])
        raise ModelError(f"Your function has no finite derivative in {names} at these parameters.")
    rank = jacobian_rank(jacobian)
    return describe_rank(rank, point.names, rank.null)
