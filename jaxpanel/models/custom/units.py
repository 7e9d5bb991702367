"""Trace a user's function of one unit: find the columns that it reads, and their types."""

import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, combinations, islice
from math import comb, prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jax.interpreters.partial_eval import dce_jaxpr
from numpy.typing import DTypeLike

from jaxpanel.core.indices import check_unit_indices
from jaxpanel.core.labels import Labelled
from jaxpanel.core.summaries.sample import Sample, own_rows
from jaxpanel.core.summaries.unit_rows import unit_rows
from jaxpanel.core.tracing import ForEachUnit, available, trace
from jaxpanel.core.user_code import user_errors
from jaxpanel.data.tables import Table, all_units, as_table, complete_units
from jaxpanel.data.usage import Usage
from jaxpanel.errors import ModelError
from jaxpanel.fitting.running import load_sample
from jaxpanel.models.custom.row_memory import bytes_of_function
from jaxpanel.options import Options, check_choice
from jaxpanel.runtime.arrays import map_over, namespace
from jaxpanel.runtime.devices import to_host
from jaxpanel.runtime.frozen import is_key
from jaxpanel.runtime.jaxprs import contains, opened
from jaxpanel.runtime.programs import program
from jaxpanel.runtime.trees import PyTree

# One column may have to be an integer and another a float. So many choices are tried.
MOST_CHOICES = 64


class _Recorder(Mapping[Hashable, Array]):
    """A stand-in for a unit, which notes the columns that are read."""

    def __init__(self, shapes: dict[Hashable, tuple[int, ...]]) -> None:
        self.shapes = shapes
        self.used: dict[Hashable, None] = {}

    def __getitem__(self, name: Hashable) -> Array:
        values = jnp.ones(self.shapes[name])
        self.used[name] = None
        return values

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.shapes)

    def __len__(self) -> int:
        return len(self.shapes)


def _jaxpr(function: Callable[..., PyTree], *arguments: PyTree) -> Jaxpr:
    """Trace a function, and raise any error that the types of its arguments cause."""
    traced = jax.jit(function, keep_unused=True).trace(*arguments)
    # JAX checks that a seed is an integer only when it lowers the function.
    if contains(traced.jaxpr, "random_seed"):
        traced.lower()
    return opened(traced.jaxpr)


@dataclass(frozen=True)
class _Reader:
    """The user's function on a table. `keys` has the generator of each column of random keys."""

    function: Callable[[PyTree, PyTree], PyTree]
    start: Labelled
    table: Table
    keys: dict[Hashable, Any]

    def call(self, params: PyTree, columns: Mapping[Hashable, Array]) -> PyTree:
        """Apply the function. Zeros stand for the columns that it does not use."""
        unit = {
            name: columns[name] if name in columns else jnp.zeros(shape)
            for name, shape in self.table.shapes.items()
        }
        for name, generator in self.keys.items():
            unit[name] = jax.random.wrap_key_data(unit[name].astype(np.uint32), impl=generator)
        return self.function(params, unit.get(None, unit))

    def _looked_up(self) -> list[Hashable]:
        recorder, layout = _Recorder(self.table.shapes), self.start.layout
        _jaxpr(lambda t: self.function(layout.unflatten(t), recorder), self.start.values)
        return list(recorder.used)

    def _needed(self, types: Mapping[Hashable, DTypeLike]) -> list[Hashable]:
        """The columns on which the result depends. It serves where JAX must see a real dict."""
        shapes = self.table.shapes

        def flat(theta: Array, *columns: Array) -> PyTree:
            unit = dict(zip(shapes, columns, strict=True))
            return self.call(self.start.layout.unflatten(theta), unit)

        unit = [jax.ShapeDtypeStruct(shapes[name], types.get(name, float)) for name in shapes]
        jaxpr = _jaxpr(flat, self.start.values, *unit)
        used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-len(shapes) :]
        return [name for name, needed in zip(shapes, used, strict=True) if needed]

    def columns(self) -> tuple[list[Hashable], dict[Hashable, np.dtype]]:
        """The columns that the function reads, and the types of those that must not be floats.

        Floats come first, because in arithmetic they are the safe kind: integers overflow, refuse
        negative powers, and truncate what is stored in an array like them.
        """
        if None not in self.table.shapes and not self.keys:
            with suppress(Exception):
                return self._looked_up(), {}
        try:
            return self._needed({}), {}
        except Exception as error:
            # A bare assertion may be about a type too.
            if str(error) and not re.search("float|int|bool|dtype|key", str(error), re.I):
                raise
        # JAX warns of casts in choices that are only tried.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            types = self._some_types()
            names = self._needed(types)
            for name in list(types):
                others = {other: kind for other, kind in types.items() if other != name}
                if name not in names or self._accepts(others):
                    types = others
        return names, types

    def _accepts(self, types: Mapping[Hashable, DTypeLike]) -> bool:
        try:
            self._needed(types)
        except Exception:
            return False
        return True

    def _some_types(self) -> dict[Hashable, np.dtype]:
        """A choice of columns that keep their kind, with which the function runs; or else all."""
        own = self.table.whole_types()
        sizes = sorted(range(1, len(own) + 1), key=lambda size: comb(len(own), size))
        choices = chain.from_iterable(combinations(own.items(), size) for size in sizes)
        return next(filter(self._accepts, map(dict, islice(choices, MOST_CHOICES))), own)


def _without_keys(data: Any) -> tuple[Any, dict[Hashable, Any]]:
    """The data with the integers behind any typed random keys, and those keys' generators."""
    if is_key(data):
        return jax.random.key_data(data), {None: jax.random.key_impl(data)}
    if not isinstance(data, Mapping):
        return data, {}
    keys = {name: values for name, values in data.items() if is_key(values)}
    plain = {**data, **{name: jax.random.key_data(values) for name, values in keys.items()}}
    return plain, {name: jax.random.key_impl(values) for name, values in keys.items()}


def trace_units(
    role: str,
    function: Callable[..., PyTree],
    start: Labelled,
    data: Any,
    missing: str,
    options: Options,
) -> tuple[ForEachUnit, Sample, Usage]:
    """Trace `function(params, unit)`, and load the columns that it reads."""
    check_choice("missing", missing, ("drop", "keep"))
    data, keys = _without_keys(data)
    table = as_table(data)
    reader, bare = _Reader(function, start, table, keys), None in table.shapes
    with user_errors(role, available(start, () if bare else table.shapes)):
        names, types = reader.columns()
    if not (names := [None] if bare else names):
        raise ModelError(f"Your {role} reads no column of the unit.")
    select = all_units if missing == "keep" else complete_units
    units, usage = select(data, names, options["cluster"], options["unit_weights"], types)

    def on_tuple(params: PyTree, unit: tuple[Array, ...]) -> PyTree:
        return reader.call(params, dict(zip(names, unit, strict=True)))

    example = tuple(np.zeros(table.shapes[name], types.get(name, float)) for name in names)
    traced = ForEachUnit(trace(role, on_tuple, start, example))
    sample = load_sample(units, usage, partial(bytes_of_function, traced, start, example))
    check_unit_indices(role, traced.function, start.values, sample)
    if missing == "keep":
        _check_gaps(role, traced, start, sample, usage)
    undefined = to_host(_undefined_units(traced, start.values, sample)).ravel()
    if undefined.any():
        raise ModelError(
            f"Your {role} is NaN or infinite at the start for {undefined.sum()} of {usage.n_units} "
            f"units; the first is number {undefined.argmax()}, counting from 0. Look for the log "
            "or root of a value that is not positive, or a division by zero, and change the start."
        )
    return traced, sample, usage


def _check_gaps(
    role: str, function: ForEachUnit, start: Labelled, sample: Sample, usage: Usage
) -> None:
    """Refuse a function that lets a missing value reach its result or its gradient."""
    spoiled = _spoiled_units(function, start.values, sample)
    counts, own = to_host(spoiled).sum(axis=(0, 1)), own_rows(spoiled, sample)
    for part, count, flags in zip(["value", "gradient"], counts, own.T, strict=True):
        if count:
            example = f", such as unit {usage.ids[flags.argmax()]}" if flags.any() else ""
            raise ModelError(
                f"The {part} of your {role} is not finite at the start for {count} units that lack "
                f"values{example}. Fill the gaps before any arithmetic, and then mask the terms: "
                "seen = ~jnp.isnan(y); y = jnp.where(seen, y, 1.0); jnp.where(seen, term, 0.0). "
                "A mask alone leaves NaN in the gradient."
            )


@program()
def _spoiled_units(function: ForEachUnit, theta: Array, sample: Sample) -> Array:
    """Whether a unit has NaN and a value that is not finite; and the same for its gradient."""

    def spoiled(theta: Array, unit: tuple[Array, ...]) -> Array:
        # Only the reverse mode, which the solvers use, carries NaN out of a masked branch.
        value, slope = jax.value_and_grad(lambda at: function.function(at, unit).sum())(theta)
        lacks = jnp.array([jnp.isnan(column).any() for column in unit]).any()
        return lacks & ~jnp.array([jnp.isfinite(value), jnp.isfinite(slope).all()])

    def in_chunk(index: Array) -> Array:
        found = jax.vmap(partial(spoiled, theta))(sample.chunk(index))
        return found & (sample.present[index] > 0)[:, None]

    return jax.lax.map(in_chunk, jnp.arange(len(sample.present)))


@program(portable=True)
def _undefined_units(function: ForEachUnit, theta: Array, sample: Sample) -> Array:
    xp = namespace(theta)
    values = unit_rows(function, theta, sample, None, prod(function.function.shape)).values

    def in_chunk(index: Array) -> Array:
        return (sample.present[index] > 0) & ~xp.isfinite(values(index)).all(axis=1)

    return map_over(in_chunk, xp.arange(len(sample.present)))
