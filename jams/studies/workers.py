"""Pools that keep running between calls, one on each local device.

A compiled call cannot be interrupted, so each lasts a fraction of a second. A
pool outlives the call, so a slow run delays nothing but itself.
"""

import os
import time
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PRNGKeyArray
from numpy.typing import NDArray

from jams._rows import rows
from jams.engine import noise, scheduler
from jams.engine.arrays import count_before, put
from jams.engine.chain import Chain
from jams.engine.compiling import compiled
from jams.engine.plan import Plan
from jams.engine.pool import VACANT, Setup
from jams.engine.prepare import prepare
from jams.engine.scheduler import Work
from jams.engine.tuning import Tuning
from jams.result import Result

Indices = NDArray[np.int64]

_SECONDS_PER_CALL = 0.25
_QUEUE_PER_RUN = 8
_EACH, _ALL = PartitionSpec("device"), PartitionSpec()


class Layout(NamedTuple):
    """How a study is spread over this process: each worker has a pool on every device."""

    mesh: Mesh
    n_workers: int
    setup: Setup


def lay_out(
    plan: Plan, n_runs: int, n_results: int, n_workers: int | None, pool_size: int | None
) -> Layout:
    """JAX shows a CPU as one device, so its other cores get a worker thread each."""
    devices, on_cpu = jax.local_devices()[:n_runs], jax.default_backend() == "cpu"
    if n_workers is None:
        n_workers = _n_cores() // len(devices) if on_cpu else 1
    n_workers = max(1, min(n_workers, n_runs // len(devices)))
    n_pools = n_workers * len(devices)
    copies = n_pools if on_cpu else n_workers
    setup = prepare(plan, -(-n_runs // n_pools), pool_size, n_results=n_results, copies=copies)
    return Layout(Mesh(np.array(devices), ("device",)), n_workers, setup)


class Worker:
    def __init__(self, key: PRNGKeyArray, layout: Layout) -> None:
        self._layout, setup = layout, layout.setup
        self._key = np.asarray(jnp.stack(noise.words_of(key)))
        self._n_devices, self._length = layout.mesh.size, _QUEUE_PER_RUN * setup.tuning.pool
        self._budget = 1
        empty = eqx.filter_eval_shape(_no_work, setup.plan, setup.tuning)
        work = jax.tree.map(lambda x: np.zeros((self._n_devices, *x.shape), x.dtype), empty)
        self._work = jax.device_put(scheduler.vacated(work), NamedSharding(layout.mesh, _EACH))
        self.busy = False
        self._n_places = self._n_devices * setup.tuning.pool
        # How many runs to offer next. A worker that hoards them leaves gaps in the counted range.
        self.appetite = self._n_places

    def work(self, offered: Indices, more: bool) -> tuple[Indices, Indices, Result]:
        """Work for a moment. Returns the runs not started, those finished, and their results.

        With `more`, it returns as soon as it has started them all, to be given others.
        """
        room = self._n_devices * self._length
        padded = np.pad(offered, (0, room - len(offered)), constant_values=VACANT)
        queue = padded.astype(np.int32).reshape(-1, self._n_devices).T
        began = time.monotonic()
        self._work, report = _work(
            self._layout.setup.plan,
            self._layout.setup.tuning,
            self._layout.mesh,
            self._work,
            queue,
            (self._key, np.asarray(self._budget, np.int32), np.asarray(more)),
        )
        index, results, n_started, busy, left = jax.device_get(report)
        seconds = time.monotonic() - began
        if (spent := self._budget - left.min()) > 0:
            pace = spent * _SECONDS_PER_CALL / max(seconds, 1e-6)
            self._budget = int(np.clip(pace, 1, min(8 * max(self._budget, spent), 2**30)))
        self.busy = bool(busy.any())
        if len(offered):
            self.appetite = min(2 * int(n_started.sum()) + -(-self._n_places // 8), room)
        waiting = (np.arange(self._length) >= n_started[:, None]) & (queue != VACANT)
        return queue[waiting], index[index != VACANT], rows(results, index != VACANT)


@eqx.filter_jit  # Never compiled, but traced only once for all workers and studies.
def _no_work(plan: Plan, tuning: Tuning) -> Work:
    return scheduler.no_work(Setup(plan, Chain(plan.problem, plan.observables), tuning))


class _Report(NamedTuple):
    numbers: Int[Array, " outbox"]
    results: Result
    n_started: Int[Array, ""]
    busy: Bool[Array, ""]
    budget: Int[Array, ""]


@compiled
def _work(
    plan: Plan, tuning: Tuning, mesh: Mesh, work: Work, queue: Any, shared: tuple[Any, ...]
) -> tuple[Work, _Report]:
    setup = Setup(plan, Chain(plan.problem, plan.observables), tuning)

    def on_device(work: Work, queue: Array, shared: tuple[Array, ...]) -> tuple[Work, _Report]:
        work, queue = jax.tree.map(lambda x: x[0], (work, queue))
        words, budget, more = shared
        done = _work_for_a_while(setup, noise.Words(*words), work, queue, budget, more)
        return jax.tree.map(lambda x: x[None], done)

    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(_EACH, _EACH, _ALL), out_specs=_EACH, check_vma=False
    )(work, queue, shared)


def _work_for_a_while(
    setup: Setup, base: noise.Words, work: Work, queue: Array, budget: Array, more: Array
) -> tuple[Work, _Report]:
    """`scheduler.run_all` in instalments. Results are listed in the order of finishing."""
    size = len(queue) + setup.tuning.pool

    def cycle(carry: tuple[Work, _Report, Array]) -> tuple[Work, _Report, Array]:
        work, report, _ = carry
        work, index, finished = scheduler.refill(setup, base, work, queue)
        place = jnp.sum(report.numbers != VACANT, dtype=jnp.int32) + count_before(index != VACANT)
        numbers, results = put(report[:2], place, index != VACANT, (index, finished))
        hungry = more & (work.next == work.stop)
        work, budget = scheduler.advance(setup, work, jnp.where(hungry, 0, report.budget))
        budget = jnp.where(hungry, report.budget, budget)
        report = _Report(
            numbers, results, work.next, jnp.any(work.pool.runs.number != VACANT), budget
        )
        return work, report, ~hungry & (budget > 0) & work.in_progress

    work = work._replace(next=jnp.int32(0), stop=jnp.sum(queue != VACANT, dtype=jnp.int32))
    outbox = (jnp.full(size, VACANT, jnp.int32), scheduler.blank_results(setup, work.pool, size))
    report = _Report(*outbox, work.next, jnp.bool(False), budget)
    return lax.while_loop(lambda carry: carry[2], cycle, (work, report, jnp.bool(True)))[:2]


def _n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
