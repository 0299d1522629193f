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
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [*_numbers("", "cpu.max"), *_numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([visible or 1, *(math.ceil(quota / period) for quota, period in quotas)])


@functools.cache
def device_memory() -> float:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [[math.inf], *_numbers("", "memory.max"), *_numbers("memory", "memory.limit_in_bytes")]
    if hasattr(os, "sysconf"):
        limits.append([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")])
    return min(limits)[0]


def as_size(n_bytes: float) -> str:
    power = min(int(math.log2(max(n_bytes, 1)) // 10), len(_UNITS) - 1)
    return f"{n_bytes / 1024**power:,.1f} {_UNITS[power]}"


def _numbers(controller: str, *names: str) -> Iterator[list[float]]:
    """The limits in these files, for this process's cgroup and each one above it.

    Version 2 of cgroups has no controller in its paths. "max" and -1 stand for no limit.
    """
    own = Path()
    with contextlib.suppress(OSError, ValueError):
        for _, controllers, path in (
            x.split(":", 2) for x in _OWN_CGROUPS.read_text().splitlines()
        ):
            own = Path(path.lstrip("/")) if controller in controllers.split(",") else own
    for folder in (own, *own.parents):
        with contextlib.suppress(OSError, ValueError):
            texts = [(_CGROUPS / controller / folder / name).read_text() for name in names]
            numbers = [float(word) for text in texts for word in text.split()]
            if min(numbers) > 0:
                yield numbers
