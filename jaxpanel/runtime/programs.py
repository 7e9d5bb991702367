"""`jax.jit`, with a cache on disk that is keyed before tracing. JAX's own cache saves only the
compiling, and tracing takes a third of a first fit."""

from collections.abc import Callable, Hashable
from dataclasses import fields
from functools import lru_cache, partial, update_wrapper
from inspect import isfunction
from pathlib import Path
from threading import Lock
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jax.stages import Compiled

from jaxpanel.runtime import admission, cache, devices
from jaxpanel.runtime.devices import chosen, own_device
from jaxpanel.runtime.footprint import peak_bytes
from jaxpanel.runtime.forwarding import completed, forwarding
from jaxpanel.runtime.lapack import guarded
from jaxpanel.runtime.trees import (
    PyTree,
    Skeleton,
    any_on_disk,
    any_traced,
    is_traced,
    resident_bytes,
    split_traced,
)

# Each program takes some hundred of the 65,530 memory maps that Linux allows a process.
MAX_LOADED = 128
# A portable program runs in NumPy on arguments of up to so many bytes.
NUMPY_BYTES = 1 << 25
with jax.core.eval_context():
    _AT_TOP = jax.extend.core.get_opaque_trace_state()


def _describe(value: Any) -> Hashable:
    """A static argument in terms that mean the same in every process; or else a TypeError."""
    if isinstance(value, str | int | float | np.generic | None):
        return value
    if isinstance(value, tuple):
        return tuple(map(_describe, value))
    if isinstance(value, Program):
        return _describe(value.function)
    named: Any = value if isfunction(value) else type(value)
    name = f"{named.__module__}.{named.__qualname__}"
    if not name.startswith("jaxpanel.") or "<" in name:
        raise TypeError
    if isfunction(value):
        return name
    return name, *(_describe(getattr(value, each.name)) for each in fields(value) if each.compare)


def _options(platform: str) -> dict[str, Any]:
    """On a CPU, the older code generator compiles twice as fast, and its code is no slower.

    The operations are too small to gain from a schedule that runs them side by side.
    """
    if platform == "cpu" and jax.__version__.startswith("0.10."):
        return {
            "xla_cpu_use_fusion_emitters": False,
            "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        }
    return {}


def _type(leaf: Any) -> tuple[tuple[int, ...], np.dtype, bool]:
    if hasattr(leaf, "dtype"):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return (), np.dtype(type(leaf)), not isinstance(leaf, bool)


def inside_trace() -> bool:
    """Whether the call comes from under `jit`, `vmap` or `grad`, even with constant inputs."""
    return jax.extend.core.get_opaque_trace_state() != _AT_TOP


def _with_room(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that recurses deeply, as tracing does.

    CPython keeps frames in small blocks, and maps a new one each time that the stack crosses an
    edge. A frame this large gets a large block, and the calls below it use what is left.
    """
    return function(*arguments)


_with_room.__code__ = _with_room.__code__.replace(co_stacksize=1 << 16)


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
def _footprint(program: "Program", static: tuple[Hashable, ...], tree: Any, types: Any) -> int:
    path = _entry((program, *static), ("footprint", tree, types), own_device())
    if path is not None and (stored := cache.read_number(path)) is not None:
        return stored
    shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    size = peak_bytes(program.jitted.trace(*static, *tree.unflatten(shapes)).jaxpr)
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
    A static argument can forbid that with its own attribute `portable`.
    """

    def __init__(
        self, function: Callable[..., PyTree], static: int, portable: bool = False
    ) -> None:
        update_wrapper(self, function)
        self.function, self.static, self._portable = function, static, portable
        self.jitted = jax.jit(self._guarded, static_argnums=range(static))
        self.lower = self.jitted.lower
        self._reopened = jax.jit(self._closing_over, static_argnums=0)

    def _guarded(self, *arguments: PyTree) -> PyTree:
        return guarded(partial(self.function, *arguments[: self.static]))(*arguments[self.static :])

    def _closing_over(self, static: Skeleton, values: list[jax.Array], *rest: PyTree) -> PyTree:
        return self._guarded(*static.filled(values), *rest)

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Run it."""
        return self.bound(*arguments)(*arguments[self.static :])

    def bound(self, *arguments: PyTree) -> Callable[..., PyTree]:
        """The function of the arguments that are not static, for any that are like these.

        Inside a trace, and across devices, it is the plain jitted function. Traced values that a
        user's function closes over pass from the static arguments to the rest.
        """
        static, rest = arguments[: self.static], arguments[self.static :]
        if any_traced(static):
            return partial(self._reopened, *split_traced(static))
        leaves, tree = jax.tree.flatten(rest)
        device, *others = chosen()
        if others or inside_trace() or any(_elsewhere(leaf, device) for leaf in leaves):
            return partial(self.jitted, *static)
        if self._portable and not devices.vectorised() and _suits_numpy(static, rest):
            return partial(_in_numpy, partial(self.function, *static))
        key = static, tree, tuple(map(_type, leaves)), device, cache.settings()
        if (slot := _slot(self, key)).compiled is None:
            with slot.lock:
                slot.compiled = slot.compiled or admission.admitted(
                    self._prepare(key, rest), resident_bytes(rest)
                )
        return partial(completed, slot.compiled)

    def footprint(self, *arguments: PyTree) -> int:
        """About how many bytes a call needs beside its arguments. Nothing is compiled."""
        leaves, tree = jax.tree.flatten(arguments[self.static :])
        return _footprint(self, arguments[: self.static], tree, tuple(map(_type, leaves)))

    def _prepare(self, key: tuple[Any, ...], arguments: tuple[PyTree, ...]) -> Compiled:
        static, tree, types, device, settings = key
        options = _options(device.platform)
        path = _entry((self, *static), (tree, types, options, settings), device)
        if path is not None and (stored := cache.read(path, device)) is not None:
            return stored
        # JAX would keep the machine code for as long as the function that it traced.
        function = guarded(forwarding(partial(self.function, *static)))
        # Profiles and JAX's logs show the name, and that of a program which this one maps.
        named = [each for each in (self, *static) if isinstance(each, Program)]
        function.__name__ = named[-1].function.__name__
        lowered = _with_room(jax.jit(function).lower, *arguments)
        code = lowered.compile(options)
        if path is not None and "callback" not in lowered.as_text():
            cache.write(path, code)
        return code


def program(static: int = 1, portable: bool = False) -> Callable[[Callable[..., PyTree]], Program]:
    """The decorator. Its functions take positional arguments only."""
    return lambda function: Program(function, static, portable)


def compiled(function: Callable[..., PyTree], *arguments: PyTree) -> Any:
    """Any function, compiled for arguments like these in the way that programs are."""
    lowered = jax.jit(guarded(function)).lower(*arguments)
    return lowered.compile(_options(chosen()[0].platform))
