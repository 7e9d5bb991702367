"""`jax.jit`, with a cache on disk that is keyed before tracing. JAX's own cache saves only the
compiling, and tracing takes a third of a first fit."""

from collections.abc import Callable, Hashable
from dataclasses import fields
from functools import lru_cache, partial, update_wrapper, wraps
from inspect import isfunction
from pathlib import Path
from threading import Lock
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jax.stages import Compiled, Lowered, Traced

from jaxpanel.runtime import admission, cache, devices, effort
from jaxpanel.runtime.devices import chosen, own_device
from jaxpanel.runtime.footprint import peak_bytes
from jaxpanel.runtime.forwarding import completed, forwarding
from jaxpanel.runtime.lapack import guarded
from jaxpanel.runtime.trees import (
    PyTree,
    Skeleton,
    any_on_disk,
    is_traced,
    resident_bytes,
    split_arrays,
)

# Each program takes some hundred of the 65,530 memory maps that Linux allows a process.
MAX_LOADED = 128
# The `repeats` of a program that runs for each draw or replication.
MANY = 1000
# A portable program runs in NumPy on arguments of up to so many bytes. For one fit, compiling pays
# from about 50 MB in `fit_moments`, and from ten times as much in linear GMM.
NUMPY_BYTES = 1 << 25
with jax.core.eval_context():
    _AT_TOP = jax.extend.core.get_opaque_trace_state()


def _describe(value: Any) -> Hashable:
    """A static argument in terms that mean the same in every process; or else a TypeError.

    One that is `private` would bring a user's data into the program, which then stays off the disk.
    """
    if isinstance(value, str | int | float | np.generic | None):
        return value
    if isinstance(value, tuple):
        return tuple(map(_describe, value))
    if isinstance(value, Program):
        return _describe(value.function)
    named: Any = value if isfunction(value) else type(value)
    name = f"{named.__module__}.{named.__qualname__}"
    if not name.startswith("jaxpanel.") or "<" in name or getattr(value, "private", False):
        raise TypeError
    if isfunction(value):
        return name
    return name, *(_describe(getattr(value, each.name)) for each in fields(value) if each.compare)


def _type(leaf: Any) -> tuple[tuple[int, ...], np.dtype, bool]:
    if hasattr(leaf, "dtype"):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return (), np.dtype(type(leaf)), not isinstance(leaf, bool)


def inside_trace() -> bool:
    """Whether the call comes from under `jit`, `vmap` or `grad`, even with constant inputs."""
    return jax.extend.core.get_opaque_trace_state() != _AT_TOP


def fetched(results: PyTree) -> PyTree:
    """Small results of a program: in NumPy, unless they are traced."""
    if inside_trace():
        return results
    return jax.device_get(results)


def _elsewhere(leaf: object, device: jax.Device) -> bool:
    return isinstance(leaf, jax.Array) and (is_traced(leaf) or leaf.sharding.device_set != {device})


def _suits_numpy(static: tuple[Any, ...], arguments: PyTree) -> bool:
    if not all(getattr(each, "portable", True) for each in static) or any_on_disk(arguments):
        return False
    return resident_bytes(arguments) <= NUMPY_BYTES


def _in_numpy(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """As compiled code does, it answers an invalid operation with NaN and no warning."""
    with np.errstate(all="ignore"):
        return function(*jax.tree.map(np.asarray, arguments))


class _Slot:
    def __init__(self) -> None:
        self.lock = Lock()
        self.compiled: Compiled | None = None


@lru_cache(MAX_LOADED)
def _slot(program: "Program", key: Hashable) -> _Slot:
    return _Slot()


@lru_cache(8 * MAX_LOADED)
def _footprint(program: "Program", skeleton: Skeleton, tree: Any, types: Any) -> int:
    path = _entry((program, *skeleton.blank), ("footprint", tree, types), own_device())
    if path is not None and (stored := cache.read_number(path)) is not None:
        return stored
    shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    size = peak_bytes(program.jitted.trace(skeleton, *tree.unflatten(shapes)).jaxpr)
    if path is not None:
        cache.write_number(path, size)
    return size


def _entry(static: tuple[Any, ...], details: tuple[Any, ...], device: jax.Device) -> Path | None:
    try:
        return cache.entry(repr((_describe(static), *details)), device)
    except TypeError:
        return None


class Program:
    """A jitted function whose first `static` arguments are frozen records.

    If it is `portable`, a CPU runs it in NumPy on small arguments, where compiling would not pay.
    A static argument can forbid that with its own attribute `portable`. `repeats` is about how
    often one task calls it, for the compiler to weigh its effort.
    """

    def __init__(
        self, function: Callable[..., PyTree], static: int, portable: bool = False, repeats: int = 1
    ) -> None:
        update_wrapper(self, function)
        self.function, self.static = function, static
        self._portable, self.repeats = portable, repeats
        self.jitted = jax.jit(self._guarded, static_argnums=0)

    def _whole(self, static: Skeleton, values: list[jax.Array], *rest: PyTree) -> PyTree:
        return self.function(*static.filled(values), *rest)

    def _guarded(self, static: Skeleton, *arguments: PyTree) -> PyTree:
        return guarded(partial(self._whole, static))(*arguments)

    def _split(self, arguments: tuple[PyTree, ...]) -> tuple[Skeleton, tuple[PyTree, ...]]:
        """The arrays that a user's function closes over pass from the static part to the rest."""
        skeleton, values = split_arrays(arguments[: self.static])
        return skeleton, (values, *arguments[self.static :])

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Run it."""
        return self.bound(*arguments)(*arguments[self.static :])

    def bound(self, *arguments: PyTree) -> Callable[..., PyTree]:
        """The function of the arguments that are not static, for any that are like these.

        Inside a trace, and across devices, it is the plain jitted function.
        """
        static = arguments[: self.static]
        skeleton, rest = self._split(arguments)
        values = rest[0]
        leaves, tree = jax.tree.flatten(rest)
        device, *others = chosen()
        if others or inside_trace() or any(_elsewhere(leaf, device) for leaf in leaves):
            return partial(self.jitted, skeleton, values)
        if self._portable and not devices.vectorised() and _suits_numpy(static, rest):
            return partial(_in_numpy, partial(self.function, *static))
        key = skeleton, tree, tuple(map(_type, leaves)), device, cache.settings()
        if (slot := _slot(self, key)).compiled is None:
            with slot.lock:
                slot.compiled = slot.compiled or admission.admitted(
                    self._prepare(key, rest), resident_bytes(rest)
                )
        return partial(completed, slot.compiled, values)

    def footprint(self, *arguments: PyTree) -> int:
        """About how many bytes a call needs beside its arguments. Nothing is compiled."""
        skeleton, rest = self._split(arguments)
        leaves, tree = jax.tree.flatten(rest)
        return _footprint(self, skeleton, tree, tuple(map(_type, leaves)))

    def lower(self, *arguments: PyTree) -> Lowered:
        """As `jax.jit`'s."""
        skeleton, rest = self._split(arguments)
        return self.jitted.lower(skeleton, *rest)

    def _prepare(self, key: tuple[Any, ...], arguments: tuple[PyTree, ...]) -> Compiled:
        skeleton, tree, types, device, settings = key
        static = skeleton.blank
        path = _entry((self, *static), (tree, types, settings), device)
        if path is not None and (stored := cache.read(path, device)) is not None:
            return stored
        # JAX would keep the machine code for as long as the function that it traced.
        function = guarded(forwarding(partial(self._whole, skeleton)))
        # Profiles and JAX's logs show the name, and that of a program which this one maps.
        named = [each for each in (self, *static) if isinstance(each, Program)]
        function.__name__ = named[-1].function.__name__
        traced = jax.jit(function).trace(*arguments)
        lowered = traced.lower()
        code = lowered.compile(_options(traced, max(each.repeats for each in named)))
        if path is not None and "callback" not in lowered.as_text():
            cache.write(path, code)
        return code


def _options(traced: Traced, repeats: int) -> dict[str, Any]:
    return effort.compiler_options(chosen()[0].platform, repeats * effort.work(traced.jaxpr))


def program(
    static: int = 1, portable: bool = False, repeats: int = 1
) -> Callable[[Callable[..., PyTree]], Program]:
    """The decorator. Its functions take positional arguments only."""
    return lambda function: Program(function, static, portable, repeats)


def program_if_traced(static: int = 1) -> Callable[[Callable[..., PyTree]], Callable[..., PyTree]]:
    """For plain code over other programs, such as the solver's: only a trace makes it one."""

    def decorate(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        whole = Program(function, static)

        @wraps(function)
        def call(*arguments: PyTree) -> PyTree:
            if inside_trace():
                return whole(*arguments)
            with np.errstate(all="ignore"):
                return function(*arguments)

        return call

    return decorate


def compiled(function: Callable[..., PyTree], *arguments: PyTree) -> Any:
    """Any function that is to run many times, compiled in the way that programs are."""
    traced = jax.jit(guarded(function)).trace(*arguments)
    return traced.lower().compile(_options(traced, MANY))
