"""Flatten a user's pytree of numbers, and name each entry."""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxpanel.core.charts import Chart, Charts
from jaxpanel.core.constraints import Constrained
from jaxpanel.core.layout import Layout
from jaxpanel.core.shapes import Leaf
from jaxpanel.errors import ModelError, not_among
from jaxpanel.runtime.trees import PyTree, any_traced, is_traced


class Labelled(NamedTuple):
    """A pytree as a vector, in the order in which the user wrote it.

    The `values` are the solver's. `constrained` has the offset of each leaf with a constraint,
    and `keys` the path to each leaf.
    """

    names: tuple[str, ...]
    values: Float[Leaf, " params"]
    layout: Layout
    constrained: tuple[tuple[int, Constrained], ...]
    keys: tuple[str, ...]

    def entries_of(self, key: str, option: str = "bounds") -> Bool[np.ndarray, " params"]:
        """Which parameters a name in an `option` covers: itself, or all entries below it."""
        chosen = np.array([n == key or n.startswith((f"{key}[", f"{key}.")) for n in self.names])
        if not chosen.any():
            raise ModelError(not_among(key, self.names, "parameter"))
        if (chosen & self.layout.charts.covers(len(chosen))).any():
            raise ModelError(
                f"{option}= cannot apply to {key!r}, because the entries of a simplex() or a "
                "covariance_matrix() are tied together. Give that leaf as plain numbers, or build "
                "it in your function from positive() and unit_interval() leaves."
            )
        return chosen


@dataclass(frozen=True, eq=False)
class Named:
    """A leaf whose entries have labels of their own, in place of ``key[0]``, ``key[1]``, ..."""

    value: Float[np.ndarray, "..."]
    names: tuple[str, ...]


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


def in_jax_order(tree: PyTree) -> PyTree:
    """The same parameters with sorted keys, as they are inside `jit`."""
    return jax.tree.map(lambda leaf: leaf, _normalise(tree, dict))


def constrained_leaves(tree: PyTree) -> list[Constrained]:
    """Those of a start, in the user's order."""
    leaves = jax.tree.leaves(_normalise(tree, OrderedDict))
    return [leaf for leaf in leaves if isinstance(leaf, Constrained)]


def with_charts(tree: PyTree, charts: Iterable[Chart]) -> PyTree:
    """The same start with other charts, one for each leaf that has one."""
    left = iter(charts)

    def swap(leaf: Any) -> Any:
        charted = isinstance(leaf, Constrained) and leaf.chart
        return replace(leaf, chart=next(left)) if charted else leaf

    return jax.tree.map(swap, _normalise(tree, OrderedDict))


def _shape(leaf: Any) -> tuple[int, ...]:
    return np.shape(leaf.value if isinstance(leaf, Constrained | Named) else leaf)


def _names(stem: str, leaf: Any) -> list[str]:
    if isinstance(leaf, Named):
        return list(leaf.names)
    symmetric = isinstance(leaf, Constrained) and leaf.symmetric
    places = (at for at in np.ndindex(_shape(leaf)) if not symmetric or at[0] >= at[1])
    return [stem + (f"[{','.join(map(str, at))}]" if at else "") for at in places]


def _values(stem: str, leaf: Any, constraints: bool) -> Any:
    if isinstance(leaf, Named):
        return leaf.value
    if isinstance(leaf, Constrained):
        if constraints:
            return leaf.coordinates()
        raise ModelError(
            f"{stem} is given as {leaf.kind}(), which works only in the start of fit_covariance, "
            "fit_moments, fit_likelihood, fit_characteristic and jaxpanel.core. Here, give plain "
            "numbers, with bounds= where that is an option."
        )
    if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "iufb":
        raise ModelError(f"{stem} must be a real number or an array of them, not {leaf!r}.")
    return leaf


def label(tree: PyTree, default: str, constraints: bool = False) -> Labelled:
    """Name the entries like ``rho``, ``variance[2]`` or ``group.mean``.

    Entries that have no key take the name `default`. The leaves may be traced, and with
    `constraints` they may be `Constrained`.
    """
    written = jax.tree.flatten_with_path(_normalise(tree, OrderedDict))[0]
    names: list[str] = []
    offsets, parts, constrained = {}, [], []
    for path, leaf in written:
        stem = _stem(path, default)
        parts.append(_values(stem, leaf, constraints))
        offsets[stem] = len(names)
        if isinstance(leaf, Constrained):
            constrained.append((len(names), leaf))
        names += _names(stem, leaf)
    if not names:
        raise ModelError(f"Expected numbers with names, such as {{'rho': 0.5}}, not {tree!r}.")
    if len(set(names)) < len(names):
        repeated = Counter(names).most_common(1)[0][0]
        raise ModelError(f"Parameters need distinct names, but two are called {repeated!r}.")

    # JAX sorts a dict's keys, so its order of leaves differs from the user's.
    leaves, structure = jax.tree.flatten_with_path(_normalise(tree, dict))
    layout = Layout(
        structure,
        tuple(_shape(leaf) for _, leaf in leaves),
        tuple(offsets[_stem(path, default)] for path, _ in leaves),
        tuple(offset for offset, leaf in constrained if leaf.symmetric),
        Charts(tuple((offset, leaf.chart) for offset, leaf in constrained if leaf.chart)),
    )
    xp: Any = jnp if any_traced(parts) else np
    values = xp.concatenate([xp.ravel(part) for part in parts]).astype(float)
    return Labelled(tuple(names), values, layout, tuple(constrained), tuple(offsets))
