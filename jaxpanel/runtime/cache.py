"""Compiled programs on disk. Whatever goes wrong here costs only the time to compile again."""

import hashlib
import os
import pickle
import platform
import re
import tempfile
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

MAX_BYTES = 1 << 29
SUFFIX = ".program"
_DIGEST_BYTES = 32
# Read at import, so that an upgrade during a session does not file old code under the new source.
_SOURCE = hashlib.sha256(
    b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
).digest()
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_debug_nans")


def folder() -> Path | None:
    """The cache, unless it is off, JAX's own is set, or another user could write to it."""
    setting = os.environ.get("JAXPANEL_CACHE", "")
    config: Any = jax.config
    if setting == "off" or not config.jax_enable_compilation_cache:
        return None
    # A program that JAX has read from its own cache cannot be stored again whole.
    if config.jax_compilation_cache_dir:
        return None
    with suppress(OSError):
        path = Path(setting) if setting else platformdirs.user_cache_path("jaxpanel", False)
        path.mkdir(0o700, parents=True, exist_ok=True)
        status = path.stat()
        if not hasattr(os, "getuid") or (
            status.st_uid == os.getuid() and not status.st_mode & 0o22
        ):
            return path
    return None


@cache
def _installation() -> bytes:
    """What fixes the machine code: our source, the libraries, and the processor's features."""
    digest = hashlib.sha256(_SOURCE)
    features = [platform.machine(), platform.node()]
    with suppress(OSError):
        features = re.findall(r"^(?:flags|Features).*", Path("/proc/cpuinfo").read_text(), re.M)[:1]
    versions = (
        jax.__version__,
        jaxlib.version.__version__,
        np.__version__,
        platform.python_version(),
    )
    digest.update(repr((features, versions, os.environ.get("XLA_FLAGS"))).encode())
    return digest.digest()


def settings() -> tuple[Hashable, ...]:
    """JAX's options that change a program."""
    return tuple(getattr(jax.config, name) for name in _SETTINGS)


def entry(description: str, device: jax.Device) -> Path | None:
    """The file for a program on a device."""
    if (path := folder()) is None:
        return None
    key = repr((description, str(device), device.device_kind, device.client.platform_version))
    return path / (hashlib.sha256(_installation() + key.encode()).hexdigest() + SUFFIX)


@cache
def _load_lapack() -> None:
    """JAX binds its LAPACK routines when it first lowers one, which a stored program skips.

    The CPU is named, because the default device may be a GPU. An unbound routine ends the process.
    """
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))


def _load(path: Path) -> Any:
    content = path.read_bytes()
    checksum, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    if hashlib.sha256(payload).digest() != checksum:
        raise ValueError
    with suppress(OSError):
        path.touch()
    return pickle.loads(payload)


def _store(path: Path, value: object) -> None:
    """Also remove the least recently used files beyond the size limit."""
    payload = pickle.dumps(value)
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=SUFFIX, delete=False) as draft:
        draft.write(hashlib.sha256(payload).digest() + payload)
    os.replace(draft.name, path)
    with os.scandir(path.parent) as entries:
        files = [(each.stat(), each) for each in entries if each.name.endswith(SUFFIX)]
    used = 0
    for status, each in sorted(files, key=lambda pair: -pair[0].st_mtime):
        if (used := used + status.st_size) > MAX_BYTES:
            os.unlink(each)


def read(path: Path, device: jax.Device) -> Compiled | None:
    """The program, or None if it is absent or damaged."""
    with suppress(Exception):
        code, inputs, outputs = _load(path)
        if device.platform == "cpu":
            _load_lapack()
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, [device]
        )
    return None


def write(path: Path, compiled: Compiled) -> None:
    """Store the program."""
    with suppress(Exception):
        _store(path, serialize_executable.serialize(compiled))


def read_number(path: Path) -> int | None:
    """A fact about a program that would take tracing to find; None if it is absent or damaged."""
    with suppress(Exception):
        return int(_load(path))
    return None


def write_number(path: Path, number: int) -> None:
    """Store it."""
    with suppress(Exception):
        _store(path, number)
