"""How much memory this process may use."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def host_memory() -> int:
    """The machine's memory, or the container's or the process's limit if that is lower."""
    if not hasattr(os, "sysconf"):
        return 8 << 30
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def shortage(floats: float, budget: int, what: str) -> str | None:
    """The message for a computation that would hold more numbers than fit in `budget` bytes."""
    if 8 * floats <= budget:
        return None
    return (
        f"{what} would need about {8 * floats / 2**30:.1f} GB of memory, and the limit on "
        f"this machine is {budget / 2**30:.1f} GB."
    )
