"""The cores and the memory that this process may use, within a container's limits."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_UNITS = ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")


def n_cores() -> int:
    import loky  # Imported here, since it would slow `import jams`.

    return loky.cpu_count()


@functools.cache
def device_memory() -> float:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [math.inf, *_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def as_size(n_bytes: float) -> str:
    power = min(int(math.log2(max(n_bytes, 1)) // 10), len(_UNITS) - 1)
    return f"{n_bytes / 1024**power:,.1f} {_UNITS[power]}"


def _limits(controller: str, name: str) -> Iterator[float]:
    """Those in this file, for this process's cgroup and each one above it.

    Version 2 of cgroups has no controller in its paths, and writes "max" for no limit.
    """
    own = Path()
    with contextlib.suppress(OSError, ValueError):
        for _, controllers, path in (
            x.split(":", 2) for x in _OWN_CGROUPS.read_text().splitlines()
        ):
            own = Path(path.lstrip("/")) if controller in controllers.split(",") else own
    for folder in (own, *own.parents):
        with contextlib.suppress(OSError, ValueError):
            yield float((_CGROUPS / controller / folder / name).read_text())
