"""Where a computation runs, and what passes between the processes of a cluster."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpanel.errors import ModelError
from jaxpanel.runtime.forks import refuse_if_forked
from jaxpanel.runtime.memory import device_memory

Result = TypeVar("Result")

AXIS = "devices"
Devices = tuple[jax.Device, ...]
# What a user may give as `device`.
DeviceChoice: TypeAlias = str | jax.Device | Sequence[jax.Device] | None
NEEDS_CPU = "JAX was started without its CPU backend. Unset JAX_PLATFORMS, or add ,cpu to it."
_chosen: ContextVar[Devices] = ContextVar("devices", default=())


def chosen() -> Devices:
    """The devices in use; by default JAX's default device."""
    refuse_if_forked()
    if devices := _chosen.get():
        return devices
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None or isinstance(default, str):
        return (jax.local_devices(backend=default)[0],)
    return (default,)


def cpus() -> list[jax.Device]:
    """This process's CPU devices. It has none if JAX_PLATFORMS names only an accelerator."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return []


def _named(device: str | jax.Device | Sequence[jax.Device]) -> Devices:
    """Empty if there is no such device."""
    try:
        if isinstance(device, str):
            kind, _, number = device.partition(":")
            return (jax.local_devices(backend=kind)[int(number or 0)],)
        if isinstance(device, jax.Device):
            return (device,)
        return tuple(device)
    except (RuntimeError, LookupError, ValueError, TypeError):
        return ()


def requested(device: DeviceChoice, on_disk: bool) -> Devices:
    """What an estimator's option `device` stands for, with data in memory or `on_disk`."""
    refuse_if_forked()
    if on_disk and not cpus():
        raise ModelError(f"Files reach an accelerator through the CPU, but {NEEDS_CPU}")
    if on_disk and jax.process_count() > 1:
        if device not in (None, "all"):
            raise ModelError(
                'Under jax.distributed, files are fitted on all devices: device="all".'
            )
        return tuple(jax.devices())
    if device is None:
        return chosen()
    if device == "all":
        return tuple(jax.local_devices())
    found = _named(device)
    if not found and str(device).startswith("cpu") and not cpus():
        raise ModelError(f"device={device!r} is not available: {NEEDS_CPU}")
    if not found or not set(found) <= {*jax.local_devices(), *cpus()}:
        raise ModelError(
            f'device={device!r} is not available. Give "cpu", "gpu", "gpu:1", "all", or devices '
            f"of this process, which has {jax.local_devices()}."
        )
    return found


def vectorised() -> bool:
    """Whether to work as an accelerator does: under `vmap`, in large chunks, and never in NumPy."""
    return chosen()[0].platform != "cpu"


def own_device() -> jax.Device:
    """The first of the devices in use that belongs to this process."""
    return next(d for d in chosen() if d.process_index == jax.process_index())


@contextmanager
def placed(devices: Devices) -> Iterator[None]:
    """Use these devices within the block."""
    token = _chosen.set(devices)
    try:
        with jax.default_device(own_device()):
            yield
    finally:
        _chosen.reset(token)


def on_host() -> AbstractContextManager[None]:
    """Use this process's CPU within the block, for work too small for an accelerator."""
    own = own_device()
    return placed((own if own.platform == "cpu" else next(iter(cpus()), own),))


def keeping_devices(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, run on the present devices whenever it is called."""
    return placed(chosen())(function)


def mesh() -> Mesh | None:
    """One axis over the devices, if there are several."""
    return Mesh(np.array(devices), (AXIS,)) if len(devices := chosen()) > 1 else None


def divided() -> bool:
    """Whether `share_out` divides an array."""
    return len(chosen()) > 1


def own_shares() -> int:
    """Into how many equal shares it divides this process's part."""
    return len(chosen()) // processes()


def processes() -> int:
    """The number of processes that share the work."""
    # Reading data asks this, and must not start JAX: the user may yet fork their workers.
    return len({device.process_index for device in _chosen.get()}) or 1


def process() -> int:
    """This process's number among them."""
    return jax.process_index() if processes() > 1 else 0


def share_out(own: np.ndarray, axis: int) -> jax.Array:
    """Move an array to the devices, which divide `axis`. Each process gives its own part."""
    if (shared := mesh()) is None:
        return jax.device_put(own)
    sharding = NamedSharding(shared, PartitionSpec(*[None] * axis, AXIS))
    return jax.make_array_from_process_local_data(sharding, own)


def to_host(array: jax.Array | np.ndarray) -> np.ndarray:
    """The whole array, also if other processes hold parts of it."""
    if getattr(array, "is_fully_addressable", True):
        return np.asarray(array)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(array, tiled=True)


def exchange(arrays: Sequence[Any]) -> list[list[np.ndarray]]:
    """Every process's arrays, in the processes' order. Their shapes may differ."""
    if processes() == 1:
        return [list(map(np.asarray, arrays))]
    from jax.experimental.multihost_utils import process_allgather

    np.savez(buffer := io.BytesIO(), *arrays)
    own = np.frombuffer(buffer.getvalue(), np.uint8)
    sizes = process_allgather(np.array(len(own)))
    # A power of two, so that few shapes compile.
    parts = process_allgather(np.pad(own, (0, (1 << int(sizes.max()).bit_length()) - len(own))))
    archives = (io.BytesIO(part[:size].tobytes()) for part, size in zip(parts, sizes, strict=True))
    return [list(np.load(archive, allow_pickle=False).values()) for archive in archives]


def free_memory() -> int:
    """`memory_budget`, of the memory that is not in use. All processes get the lowest."""
    held = (own_device().memory_stats() or {}).get("bytes_in_use", 0)
    return min(int(each) for (each,) in exchange([max(memory_budget() - held // 2, 0)]))


def memory_budget() -> int:
    """The bytes that one computation may take: half of the device's or the host's memory."""
    return device_memory((own_device().memory_stats() or {}).get("bytes_limit")) // 2
