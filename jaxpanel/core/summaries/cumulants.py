"""Joint cumulants from joint moments. An index is a sorted tuple of variables: (0, 0, 2) is x²z.

A vector of moments holds the derivatives of their generating function M at zero, and the cumulants
are those of log M. All that is needed of such series is to divide them. The functions are portable.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import combinations_with_replacement, product
from math import comb, prod

import numpy as np
from jax import Array
from jaxtyping import Float, Inexact, Int

from jaxpanel.core.linalg import pick
from jaxpanel.runtime.arrays import namespace

Index = tuple[int, ...]
Series = Inexact[Array, " indices *points"]


def of_degree(variables: int, degree: int) -> list[Index]:
    """All indices of one degree."""
    return list(combinations_with_replacement(range(variables), degree))


@cache
def positions(variables: int, order: int) -> dict[Index, int]:
    """Where each index of degree 0 to `order` stands in a vector of moments or cumulants."""
    indices = [index for degree in range(order + 1) for index in of_degree(variables, degree)]
    return {index: at for at, index in enumerate(indices)}


def locate(indices: Iterable[Index], variables: int) -> Int[np.ndarray, " indices"]:
    """The positions of indices, which need not be sorted."""
    return np.array([positions(variables, len(i))[tuple(sorted(i))] for i in indices], int)


def monomials(
    columns: Float[Array, "*groups columns rows"], order: int
) -> Float[Array, "*groups indices rows"]:
    """Every product of up to `order` of the columns."""
    xp = namespace(columns)
    variables = columns.shape[-2]
    blocks = [xp.ones_like(columns[..., :1, :]), columns]
    for degree in range(2, order + 1):
        parts = []
        for first in range(variables):
            # The indices that begin with a variable continue with a tail of the previous block.
            tail = len(of_degree(variables - first, degree - 1))
            parts.append(columns[..., first : first + 1, :] * blocks[-1][..., -tail:, :])
        blocks.append(xp.concatenate(parts, axis=-2))
    return xp.concatenate(blocks[: order + 1], axis=-2)


def _splits(index: Index, variables: int) -> Iterator[tuple[int, int, int]]:
    """The terms of Leibniz's rule: the positions of a part and of the rest, and their factor."""
    powers = Counter(index)
    at = positions(variables, len(index))
    for taken in product(*(range(power + 1) for power in powers.values())):
        part = Counter(dict(zip(powers, taken, strict=True)))
        factor = prod(map(comb, powers.values(), taken))
        yield at[tuple(part.elements())], at[tuple((powers - part).elements())], factor


@cache
def _proper_splits(variables: int, degree: int) -> Int[np.ndarray, "3 indices terms"]:
    """Those terms for each index of a degree, but the last, whose part is the whole."""
    rows = [list(_splits(index, variables))[:-1] for index in of_degree(variables, degree)]
    table = np.zeros((3, len(rows), max(map(len, rows))), int)
    for row, terms in enumerate(rows):
        table[:, row, : len(terms)] = np.transpose(terms)
    return table


def _quotient(top: Series, moments: Series, variables: int, order: int) -> Series:
    """The series whose product with that of the `moments` is `top`, degree by degree."""
    xp = namespace(top, moments)
    result = top[:1]
    for degree in range(1, order + 1):
        part, rest, factor = _proper_splits(variables, degree)
        known = ((pick(result, part) * pick(moments, rest)).T * factor.T).T.sum(axis=1)
        own = top[len(result) : len(result) + len(known)]
        result = xp.concatenate([result, own - known])
    return result


def to_cumulants(moments: Series, variables: int, order: int) -> Series:
    """Convert along the first axis. The moments may be complex, and that of degree 0 must be one.

    Multiplying each entry by its degree is a derivative, so it maps log M to its own image over M.
    """
    degrees = np.array([len(index) for index in positions(variables, order)], float)
    scaled = _quotient((moments.T * degrees).T, moments, variables, order)
    return (scaled.T / np.maximum(degrees, 1)).T


@cache
def _product_table(
    cells: tuple[int, ...], variables: int, order: int
) -> Int[np.ndarray, "2 cells indices"]:
    """For some entries of a product: what each entry of one series meets, and with what factor."""
    indices = list(positions(variables, order))
    table = np.zeros((2, len(cells), len(indices)), int)
    for row, cell in enumerate(cells):
        for part, rest, factor in _splits(indices[cell], variables):
            table[:, row, part] = rest, factor
    return table


def reciprocal_of(moments: Series, variables: int, order: int) -> Series:
    """The series of 1 / M."""
    one = namespace(moments).concatenate([moments[:1], 0 * moments[1:]])
    return _quotient(one, moments, variables, order)


def cumulant_slopes(
    reciprocal: Series, cells: Int[np.ndarray, " cells"], variables: int, order: int
) -> Inexact[Array, "cells indices *points"]:
    """The derivatives of the cumulants at these positions in the moments: d log M = dM / M."""
    rest, factor = _product_table(tuple(cells.tolist()), variables, order)
    return (reciprocal[rest].T * factor.T).T


@cache
def derivatives_of_monomials(
    variables: int, order: int
) -> tuple[Int[np.ndarray, "indices variables"], Int[np.ndarray, "indices variables"]]:
    """Each monomial's derivative in each variable: the position of a lower one, and its factor."""
    indices = positions(variables, order)
    lower, powers = np.zeros((2, len(indices), variables), int)
    for index, row in indices.items():
        for at, variable in enumerate(index):
            lower[row, variable] = indices[index[:at] + index[at + 1 :]]
            powers[row, variable] += 1
    return lower, powers
