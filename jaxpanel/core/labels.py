"""Flatten a user's pytree of numbers, and name each entry."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxpanel.core.layout import Layout
from jaxpanel.core.shapes import Leaf
from jaxpanel.errors import ModelError, not_among
from jaxpanel.runtime.trees import PyTree, any_traced, is_traced


class Labelled(NamedTuple):
    """A pytree as a vector, in the order in which the user wrote it."""

    names: tuple[str, ...]
    values: Float[Leaf, " params"]
    layout: Layout

    def as_pytree(self) -> PyTree:
        """The values in the pytree's shape."""
        return self.layout.unflatten(self.values)

    def entries_of(self, key: str) -> Bool[np.ndarray, " params"]:
        """Which parameters a name covers: itself, or all entries below it."""
        chosen = np.array([n == key or n.startswith((f"{key}[", f"{key}.")) for n in self.names])
        if not chosen.any():
            raise ModelError(not_among(key, self.names, "parameter"))
        return chosen


def _is_plain(item: Any) -> bool:
    """Whether an item is a number or a NumPy array, or a number that JAX has traced."""
    if is_traced(item):
        return bool(item.ndim == 0)
    return isinstance(item, int | float | np.number | np.ndarray)


def _normalise(tree: PyTree, mapping: type) -> PyTree:
    """Turn lists of numbers into arrays, and all dicts and Series into `mapping`."""
    if isinstance(tree, Mapping) or (hasattr(tree, "items") and np.ndim(tree) == 1):
        return mapping((key, _normalise(value, mapping)) for key, value in tree.items())
    if isinstance(tree, list) and tree:
        items = [_normalise(item, mapping) for item in tree]
        if not all(map(_is_plain, items)) or len(set(map(np.shape, items))) > 1:
            return items
        return jnp.array(items) if any_traced(items) else np.array(items)
    if isinstance(tree, tuple):
        items = [_normalise(item, mapping) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)
    return tree


def _stem(path: tuple[Any, ...], default: str) -> str:
    parts = [
        f"[{key.idx}]"
        if hasattr(key, "idx")
        else f".{getattr(key, 'name', getattr(key, 'key', key))}"
        for key in path
    ]
    text = "".join(parts)
    return text[1:] if text.startswith(".") else default + text


def label(tree: PyTree, default: str) -> Labelled:
    """Name the entries like ``rho``, ``variance[2]`` or ``group.mean``.

    Entries that have no key take the name `default`. The leaves may be traced.
    """
    written = jax.tree.flatten_with_path(_normalise(tree, OrderedDict))[0]
    names: list[str] = []
    offsets, parts = {}, []
    for path, leaf in written:
        stem = _stem(path, default)
        if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "iufb":
            raise ModelError(f"{stem} must be a real number or an array of them, not {leaf!r}.")
        offsets[stem] = len(names)
        names += [
            stem + (f"[{','.join(map(str, at))}]" if at else "")
            for at in np.ndindex(np.shape(leaf))
        ]
        parts.append(leaf)
    if not names or len(set(names)) < len(names):
        raise ModelError(
            f"Expected numbers with distinct names, such as {{'rho': 0.5}}, not {tree!r}."
        )

    # JAX sorts a dict's keys, so its order of leaves differs from the user's.
    leaves, structure = jax.tree.flatten_with_path(_normalise(tree, dict))
    layout = Layout(
        structure,
        tuple(np.shape(leaf) for _, leaf in leaves),
        tuple(offsets[_stem(path, default)] for path, _ in leaves),
    )
    xp: Any = jnp if any_traced(parts) else np
    return Labelled(
        tuple(names), xp.concatenate([xp.ravel(part) for part in parts]).astype(float), layout
    )
