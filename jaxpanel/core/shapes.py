"""The shapes in the engine's signatures. `tests/core/test_shapes.py` checks them; a fit does not.

Within one signature or record, an axis has one length. These are the names:

==========  ==========================================================================
params      the flat parameters that a solver moves
extras      a criterion's by-products
estimates   the parameters and then the by-products
conditions  moment conditions, or their residuals
outputs     the values of any other vector function
units       units, before they are cut into `chunks` of `rows`
clusters    independent groups of units
columns     the variables of a unit; `pairs` is the lower triangle of their products
terms       the columns and then their pairs
patterns    patterns of missing values
indices     monomials of the columns, up to some order
points      arguments at which a function is evaluated
equations   a unit's equations in linear GMM; `entries` are its instruments' cells
starts      runs of a solver; `draws` are those of a bootstrap
groups      periods or sets of columns that are estimated one by one
free, flat  directions that no bound fixes, and those that the data cannot see
size        the side of any square matrix
==========  ==========================================================================

A module may add names of its own, such as `regressors`.
A name that begins with an underscore is not checked, and one with a star is any number of axes.
In a portable function, `Array` stands for NumPy's arrays too.
A record shows one member's shapes. Under `vmap` and `batched`, its leaves have one more axis.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

AnyArray = Array | np.ndarray

# A record's field: a JAX array inside a program, and a NumPy array or a number outside. With a
# default of None, it is that until it is computed. Only the tests can tell which, and mypy cannot.
if TYPE_CHECKING:
    Leaf = Any
else:
    Leaf = ArrayLike

Theta = Float[Array, " params"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
# A whole number, which a program sees as an array.
Count = int | Int[Array, ""]
