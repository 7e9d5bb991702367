"""Pytrees: nested dicts, tuples and records of arrays."""

from typing import Any

import jax
import numpy as np

PyTree = Any


def take(members: PyTree, index: Any) -> PyTree:
    """Select along the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], members)


def stack(members: list[PyTree]) -> PyTree:
    """Join pytrees along a new leading axis."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *members)


def join(batches: list[PyTree]) -> PyTree:
    """Join pytrees along their leading axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)
