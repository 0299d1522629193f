"""How many workers to use, for one call of `jams.run` and for a study."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jams.backends.threads import ThreadCoordinator, with_settings
from jams.backends.watch import Watch
from jams.backends.worker import Layout, Worker
from jams.common.progress import Progress
from jams.compiler import uncollected
from jams.engine import (
    Plan,
    Sizes,
    choose_sizes,
    finished,
    in_one_loop,
    is_traced,
    n_cores,
    pools_that_fit,
    takes_long_to_finish,
)
from jams.result import Result

# Fewer replicas than this are seldom worth another thread.
_REPLICAS_PER_WORKER = 500


def make_runs(plan: Plan, sizes: Sizes, key: PRNGKeyArray, n_runs: int) -> Result:
    """Runs 0 to `n_runs - 1`, on the default device. Under `jit` or `vmap` they are one loop.

    All workers keep the sizes of one loop under `jit`, since rounding may depend on them.
    """
    if is_traced((plan, key)):
        return in_one_loop(plan, sizes, key, n_runs)
    wanted = min(n_runs, n_runs * plan.n_rep // _REPLICAS_PER_WORKER)
    n_workers = max(1, min(n_threads(), wanted, pools_that_fit(sizes)))
    layout = Layout(plan, sizes, n_workers, min(sizes.n_open, -(-n_runs // n_workers)))
    workers = [Worker(key, layout) for _ in range(n_workers)]
    return jax.device_put(
        gathered(ThreadCoordinator(workers, iter([range(n_runs)])).finish(), workers, n_runs)
    )


def finished_while_compiling(draft: Plan, sizes: Sizes, key: PRNGKeyArray) -> Plan:
    """`finished`, which takes a second for a new program. XLA compiles for `make_runs` meanwhile.

    If the plan turns out otherwise than its draft, that code is never called.
    """
    if not takes_long_to_finish(draft) or is_traced((draft, key)) or n_cores() == 1:
        return finished(draft)
    with ThreadPoolExecutor(1) as thread:
        # If this fails, a faster form is at fault, or else `make_runs` will fail in the same way.
        with contextlib.suppress(Exception), uncollected():
            lowered = Worker(key, Layout(draft, sizes, 1, sizes.n_open)).lowered()
            thread.submit(with_settings(type(lowered).compile), lowered)
        return finished(draft)


def gathered(reports: Iterator[tuple[Any, Result]], watched: Sequence[Any], n_runs: int) -> Result:
    """The reports in the order of their runs, with progress shown meanwhile."""
    whole: Any = None
    with Progress() as progress:
        progress.describe = watch = Watch(watched, n_runs)
        for index, part in reports:
            watch.count(part)
            if whole is None:
                whole = jax.tree.map(lambda x: np.empty((n_runs, *x.shape[1:]), x.dtype), part)
            for into, found in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                into[index] = found
    return whole


def map_on_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`map`, on a thread for each core. Ctrl-C drops the items that have not begun."""
    threads = ThreadPoolExecutor(n_threads())
    try:
        return list(threads.map(with_settings(function), items))
    finally:
        threads.shutdown(cancel_futures=True)


def lay_out(
    plan: Plan, n_runs: int, n_results: int, n_workers: int | None, pool_size: int | None
) -> Layout:
    """A study's workers, each with a pool on every local device."""
    devices = jax.local_devices()[:n_runs]
    n_workers = n_threads() // len(devices) if n_workers is None else n_workers
    n_workers = max(1, min(n_workers, n_runs // len(devices)))
    n_pools = n_workers * len(devices)
    copies = n_pools if jax.default_backend() == "cpu" else n_workers
    sizes = choose_sizes(plan, -(-n_runs // n_pools), pool_size, n_results=n_results, copies=copies)
    mesh = Mesh(np.array(devices), ("device",)) if len(devices) > 1 else None
    return Layout(plan, sizes, n_workers, sizes.n_open, mesh)


def n_threads() -> int:
    """JAX shows a CPU as one device, so its other cores need a thread each."""
    return n_cores() if jax.default_backend() == "cpu" else 1
