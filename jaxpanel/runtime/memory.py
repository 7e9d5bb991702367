"""How much memory this process may use."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from jaxpanel.errors import ModelError

SETTING = "JAXPANEL_MEMORY"
_UNITS = {"M": 2**20, "G": 2**30, "T": 2**40}


def _given_memory() -> int | None:
    """The bytes that the user's setting allows, if there is one."""
    if not (text := os.environ.get(SETTING, "").strip()):
        return None
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([MGT])(?:I?B)?", text.upper())
    if not match or not (size := int(float(match[1]) * _UNITS[match[2]])):
        raise ModelError(
            f"{SETTING} must be a positive size with its unit, such as 16GB or 512MB, not {text!r}."
        )
    return size


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits of Linux's control groups that hold this process, from the innermost outwards.

    Every one binds. SLURM sets its limit on the job, some levels above the process's own group.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        lines = ["0::/", "1:memory:/"]
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount, name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        for level in (own, *own.parents):
            # A container hides the outer levels, and "max" stands for no limit.
            with suppress(OSError, ValueError):
                yield int((root / mount / level / name).read_text())


@cache
def system_memory() -> int:
    """The machine's memory, or the job's, the container's or the process's limit if it is lower."""
    if sys.platform == "win32":
        import psutil

        return psutil.virtual_memory().total
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *cgroup_limits()]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def host_memory() -> int:
    """The user's setting, or else what the system allows."""
    return _given_memory() or system_memory()


def device_memory(own: int | None) -> int:
    """An accelerator's `own` memory, which the setting can only lower; for a CPU, the host's."""
    return host_memory() if own is None else min(own, _given_memory() or own)


def _in_words(size: float) -> str:
    return f"{size / 2**30:.1f} GB" if size >= 2**30 / 10 else f"{size / 2**20:.1f} MB"


def shortage(floats: float, budget: int, what: str) -> str | None:
    """The message for a computation that would hold more numbers than fit in `budget` bytes."""
    if 8 * floats <= budget:
        return None
    return (
        f"{what} would need about {_in_words(8 * floats)} of memory, and the limit on "
        f"this machine is {_in_words(budget)}."
    )
