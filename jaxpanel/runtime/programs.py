"""`jax.jit`, with a cache on disk that is keyed before tracing. JAX's own cache saves only the
compiling, and tracing takes a third of a first fit."""

from collections.abc import Callable
from dataclasses import fields
from functools import lru_cache, partial, update_wrapper
from inspect import isfunction
from threading import Lock
from typing import Any

import jax
import numpy as np

from jaxpanel.runtime import cache
from jaxpanel.runtime.devices import chosen
from jaxpanel.runtime.lapack import one_matrix_at_a_time

# Each program takes some hundred of the 65,530 memory maps that Linux allows a process.
MAX_LOADED = 128


def _describe(value: Any) -> Any:
    """A static argument in terms that mean the same in every process; or else a TypeError."""
    if isinstance(value, str | int | float | np.generic | None):
        return value
    if isinstance(value, tuple):
        return tuple(map(_describe, value))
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


def _type(leaf: Any) -> tuple[Any, ...]:
    if hasattr(leaf, "dtype"):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return (), np.dtype(type(leaf)), not isinstance(leaf, bool)


class _Slot:
    def __init__(self) -> None:
        self.lock, self.compiled = Lock(), None


@lru_cache(MAX_LOADED)
def _slot(program: "Program", key: Any) -> Any:
    return _Slot()


class Program:
    """A jitted function whose first `static` arguments are frozen records."""

    def __init__(self, function: Callable[..., Any], static: int) -> None:
        update_wrapper(self, function)
        self.function, self.static = one_matrix_at_a_time(function, static), static
        self.jitted = jax.jit(self.function, static_argnums=range(static))
        self.lower = self.jitted.lower

    def __call__(self, *arguments: Any) -> Any:
        """Run it. Inside a trace, and across devices, it is the plain jitted function."""
        leaves, tree = jax.tree.flatten(arguments[self.static :])
        device, *others = chosen()
        for leaf in leaves:
            if isinstance(leaf, jax.Array) and (
                isinstance(leaf, jax.core.Tracer) or leaf.sharding.device_set != {device}
            ):
                return self.jitted(*arguments)
        if others:
            return self.jitted(*arguments)
        types = tuple(map(_type, leaves))
        key = arguments[: self.static], tree, types, device, cache.settings()
        if (slot := _slot(self, key)).compiled is None:
            with slot.lock:
                slot.compiled = slot.compiled or self._prepare(key, arguments[self.static :])
        return slot.compiled(*arguments[self.static :])

    def _prepare(self, key: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
        static, tree, types, device, settings = key
        options = _options(device.platform)
        try:
            name = _describe((self.function, *static))
            path = cache.entry(repr((name, tree, types, options, settings)), device)
        except TypeError:
            path = None
        if path is not None and (stored := cache.read(path, device)) is not None:
            return stored
        # JAX would keep the machine code for as long as the function that it traced.
        lowered = jax.jit(partial(self.function, *static)).lower(*arguments)
        compiled = lowered.compile(options)
        if path is not None and "callback" not in lowered.as_text():
            cache.write(path, compiled)
        return compiled


def program(static: int = 1) -> Callable[[Callable[..., Any]], Program]:
    """The decorator. Its functions take positional arguments only."""
    return lambda function: Program(function, static)
