"""Joint cumulants from joint moments. An index is a sorted tuple of variables: (0, 0, 2) is x²z."""

from collections import Counter
from functools import cache, partial
from itertools import combinations, combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact, Int

from jaxpanel.core.linalg import pick
from jaxpanel.core.summaries.sums import View, weighted_mean

Index = tuple[int, ...]


def of_degree(variables: int, degree: int) -> list[Index]:
    """All indices of one degree."""
    return list(combinations_with_replacement(range(variables), degree))


@cache
def positions(variables: int, order: int) -> dict[Index, int]:
    """Where each index of degree 0 to `order` stands in a vector of moments or cumulants."""
    indices = [index for degree in range(order + 1) for index in of_degree(variables, degree)]
    return {index: at for at, index in enumerate(indices)}


def locate(indices: list[Index], variables: int, order: int) -> Int[np.ndarray, " indices"]:
    """The positions of indices, which need not be sorted."""
    return np.array([positions(variables, order)[tuple(sorted(i))] for i in indices], int)


def monomials(columns: Float[Array, "columns rows"], order: int) -> Float[Array, "indices rows"]:
    """Every product of up to `order` rows of `columns`, (indices, units)."""
    blocks, variables = [jnp.ones_like(columns[:1]), columns], len(columns)
    for degree in range(2, order + 1):
        # The indices that begin with a variable continue with a tail of the previous block.
        tails = [len(of_degree(variables - first, degree - 1)) for first in range(variables)]
        blocks.append(jnp.vstack([columns[j] * blocks[-1][-n:] for j, n in enumerate(tails)]))
    return jnp.vstack(blocks[: order + 1])


@cache
def _recursion(variables: int, degree: int) -> tuple[np.ndarray, ...]:
    """A moment is the sum, over the subsets with its first variable, of κ(subset) m(the rest)."""
    at, terms = positions(variables, degree), Counter[tuple[int, int, int]]()
    for row, (first, *others) in enumerate(of_degree(variables, degree)):
        for size in range(degree - 1):
            for chosen in combinations(range(degree - 1), size):
                inside = (first, *(others[i] for i in chosen))
                outside = tuple(v for i, v in enumerate(others) if i not in chosen)
                terms[row, at[inside], at[outside]] += 1
    return *np.array(list(terms)).T, np.array(list(terms.values()), float)


def to_cumulants(
    moments: Inexact[Array, " indices *points"], variables: int, order: int
) -> Inexact[Array, " indices *points"]:
    """Convert along the first axis. Moments may be complex. The entry of degree 0 is kept."""
    cumulants = moments[: 1 + variables]
    for degree in range(2, order + 1):
        row, inside, outside, count = _recursion(variables, degree)
        own = moments[len(cumulants) : len(positions(variables, degree))]
        terms = ((pick(cumulants, inside) * pick(moments, outside)).T * count).T
        (totals,) = jax.linear_transpose(partial(pick, positions=row), own)(terms)
        cumulants = jnp.concatenate([cumulants, own - totals])
    return cumulants


def sample_cumulants(sample: View, variables: int, order: int) -> Float[Array, " indices"]:
    """The cumulants of rows that are centred, or nearly so."""
    moments = weighted_mean(lambda rows, weights: monomials(rows.T, order) @ weights, sample)
    return to_cumulants(moments, variables, order)
