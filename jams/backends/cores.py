"""One call of `jams.run` on every core, with the same rounding as under `jit`."""

import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jams.backends.threads import ThreadCoordinator, n_threads, with_settings
from jams.backends.watch import gathered
from jams.backends.worker import Layout, Worker
from jams.compiler import uncollected
from jams.engine import (
    Plan,
    Sizes,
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
    coordinator = ThreadCoordinator(workers, iter([range(n_runs)]))
    return jax.device_put(gathered(coordinator.finish(), coordinator.outlooks, n_runs))


def finished_while_compiling(draft: Plan, sizes: Sizes, key: PRNGKeyArray) -> Plan:
    """Return `finished(draft)`, and compile the draft in the second that this takes.

    If the finished plan differs from its draft, the compiled code is never called.
    """
    if not takes_long_to_finish(draft) or is_traced((draft, key)) or n_cores() == 1:
        return finished(draft)
    with ThreadPoolExecutor(1) as thread:
        # If this fails, a faster form is at fault, or else `make_runs` will fail in the same way.
        with contextlib.suppress(Exception), uncollected():
            lowered = Worker(key, Layout(draft, sizes, 1, sizes.n_open)).lowered()
            thread.submit(with_settings(type(lowered).compile), lowered)
        return finished(draft)


def map_on_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`map`, on a thread for each core. Ctrl-C drops the items that have not begun."""
    threads = ThreadPoolExecutor(n_threads())
    try:
        return list(threads.map(with_settings(function), items))
    finally:
        threads.shutdown(cancel_futures=True)
