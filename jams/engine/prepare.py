"""From a plan to a compiled loop's setup, refusing what cannot fit in memory."""

import math
import os
from pathlib import Path

import jax

from jams.engine.chain import Chain, n_bytes
from jams.engine.plan import Plan, check_addressable
from jams.engine.pool import Setup
from jams.engine.tuning import tune

_UNITS = ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than the device has."""


def prepare(
    plan: Plan, n_runs: int, pool_size: int | None, *, n_results: int | None = None, copies: int = 1
) -> Setup:
    """Check the user's functions and size the pool.

    Memory must hold `copies` such pools and `n_results` results, by default `n_runs`.
    """
    chain = Chain(plan.problem, plan.observables)
    point_bytes = n_bytes(chain.point_like)
    records = _record_bytes(plan, chain)
    run_bytes = plan.capacity * ((1 + plan.redraw_crossing) * point_bytes + 16) + records
    result_bytes = 20 + 2 * n_bytes(jax.eval_shape(chain.values, chain.point_like)) + records
    tuning = tune(plan, chain, run_bytes, n_runs, pool_size)

    # Starting and finishing runs each take a second copy of the pool.
    pool = 3 * copies * tuning.pool * run_bytes
    results = (n_runs if n_results is None else n_results) * result_bytes
    if pool + results > (available := _device_memory()):
        raise TooLargeError(
            f"This request needs about {_size(pool + results)} of memory, and the device has "
            f"{_size(available)}. The replicas take {_size(pool)}: lower n_rep or pool_size. "
            f"The results take {_size(results)}: lower n_runs, record less, or store a study."
        )
    check_addressable(plan)
    if tuning.pool * (plan.capacity + 32) >= 2**31:
        raise ValueError("pool_size times n_rep must be below 2**31; lower pool_size.")
    return Setup(plan, chain, tuning)


def _record_bytes(plan: Plan, chain: Chain) -> int:
    record = plan.record
    path = 0 if record.paths is None else (record.paths + 1) * n_bytes(chain.point_like.state)
    return plan.capacity * path + 12 * (record.genealogy or 0) + 8 * (record.history or 0)


def _device_memory() -> float:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue  # No container, or one without a limit.
    return min(limits)


def _size(n: float) -> str:
    power = min(int(math.log2(max(n, 1)) // 10), len(_UNITS) - 1)
    return f"{n / 1024**power:,.1f} {_UNITS[power]}"
